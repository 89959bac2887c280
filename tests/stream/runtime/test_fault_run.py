"""Kills and broker restarts at random moments, against the unbroken run.

FAULT_COUNT sets their number (50; up to 2,000), and FAULT_SEED picks other moments.
"""

import contextlib
import itertools
import json
import math
import os
import random
import signal
import time

import pytest

from stream.core.messages import EndNight
from stream.sinks.store.archive import Archive
from tests.stream.feeds import Bedside, by_bed, logged, night, side_by_side, stored, unbroken
from tests.stream.forked import Forked
from tests.support import APNEASTREAM, Mosquitto, find_program, wait_until

FAULTS = ["kill"] * 24 + ["kill while starting"] * 6 + ["broker"] * 14 + ["broker and kill"] * 6
FAULT_COUNT = int(os.environ.get("FAULT_COUNT", len(FAULTS)))
# The rest are forked, which is quicker, but gives them all the same hash seed and memory layout.
COLD_START_EVERY = 8
# Snapshots are frequent, so that kills also fall between a snapshot and the trimming of the journal.
CONFIG = "[state]\nsnapshot_s = 0.2\n"
# A bed between two of its packets may wait for many restarts, which must not count as its silence.
CONFIG += "[alerts]\nsilent_s = 3600\n" if len(FAULTS) < FAULT_COUNT else ""


def ward():
    # This device's clock starts again each night, so only the store can keep its night ids apart.
    nights = [[*night("strap", 600, seed, ("spo2", "rr")), EndNight("strap")] for seed in range(4)]
    return side_by_side(
        [*night("full", 2400, 1, ("spo2", "pulse", "ecg", "flow", "thorax", "abdomen"), 2), EndNight("full")],
        [*night("oximeter", 2400, 2, chunk_s=1), EndNight("oximeter")],
        [message for messages in nights for message in messages],
    )


@pytest.mark.skipif(not find_program("mosquitto"), reason="needs Mosquitto")
def test_no_record_is_lost_or_changed(tmp_path, spawn):
    rng = random.Random(int(os.environ.get("FAULT_SEED", 5)))
    messages = ward()
    expected = unbroken(messages)
    faults = rng.sample(FAULTS * math.ceil(FAULT_COUNT / len(FAULTS)), FAULT_COUNT)
    cuts = sorted(rng.sample(range(1, len(messages)), 2 * len(faults)))
    parts = (messages[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True))
    state, lines, log, config = (tmp_path / name for name in ("state", "out.jsonl", "log", "config.toml"))
    config.write_text(CONFIG)

    with (
        Mosquitto(tmp_path / "broker", "max_queued_messages 100000") as broker,
        Bedside(broker) as bedside,
        log.open("ab") as errors,
        contextlib.ExitStack() as engines,
    ):
        starts = itertools.count()
        command = ["run", "--mqtt", broker.url, "--state", state, "--jsonl", lines, "--config", config]

        def start(ready=True):
            before = len(logged(log, "ready"))
            cold = next(starts) % COLD_START_EVERY == 0
            engine = spawn(*APNEASTREAM, *command, stderr=errors) if cold else Forked(command, log)
            engines.close()  # The one before has been killed. A thousand would use up the file descriptors.
            engines.callback(engine.kill)
            if ready:
                wait_until(lambda: len(logged(log, "ready")) > before or engine.poll() is not None, 180)
            return engine

        def kill(engine):
            engine.kill()
            assert engine.wait() == -signal.SIGKILL, log.read_text()

        engine = start()
        for fault in faults:
            # Nothing is waited for here: the pauses are what make the moments random.
            bedside.send(next(parts), wait=False)
            time.sleep(rng.uniform(0, 0.1) if rng.random() < 0.7 else rng.uniform(0.1, 0.7))
            if "broker" in fault:
                broker.stop()
                time.sleep(rng.uniform(0, 0.3))
            if fault != "broker":
                kill(engine)
            if "broker" in fault:
                broker.start()
            bedside.send(next(parts))
            if fault == "kill while starting":
                before, deadline = len(logged(log, "keeping state")), time.monotonic() + 180
                engine = start(ready=False)
                while len(logged(log, "keeping state")) == before:  # Recovery is too short for `wait_until`.
                    assert time.monotonic() < deadline, log.read_text()
                    time.sleep(0.002)
                time.sleep(rng.uniform(0, 0.02))
                kill(engine)
            if fault != "broker":
                engine = start()
        bedside.send(next(parts))
        bedside.wait_for(expected)
        engine.terminate()
        assert engine.wait(90) == 0, log.read_text()

    assert len({record["night"] for record in expected["strap"]}) == 4
    assert sum(record["type"] == "event" for record in expected["full"]) > 20
    assert by_bed(bedside.records) == expected
    assert stored(Archive(state)) == expected
    assert by_bed(map(json.loads, lines.read_text().splitlines())) == expected
    total = sum(map(len, expected.values()))
    print(f"{total} records, none lost; {len(bedside.records) - total} came twice with the same id")
    print(len(logged(log, "keeping state")) - len(logged(log, "ready")), "kills fell within a recovery")
