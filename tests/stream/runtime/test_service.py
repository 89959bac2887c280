import asyncio
import json
import signal

import pytest

from replay.errors import InputError
from stream.core.frame import Frame
from stream.core.health import Health
from stream.core.messages import SILENT, EndNight, Night, Output, Shed, Silence
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.runtime import service as service_module
from stream.runtime import watchdog
from stream.runtime.app import build_service
from stream.runtime.queues import InputQueue
from stream.runtime.watchdog import LoadGuard, Watchdog
from stream.sinks.base import Sink
from tests.stream.feeds import Bedside, Collector, Script, by_bed, night, side_by_side, unbroken, until
from tests.support import APNEASTREAM, wait_until

RULES_ONLY = {"models": {"enabled": False}}
CONFIG = Config(RULES_ONLY)


class Stuck(Sink):
    name = "stuck"

    async def write(self, outputs):
        await asyncio.Future()


class Broken(Sink):
    name = "broken"

    async def write(self, outputs):
        raise OSError("no space")


class Slow(Collector):
    async def write(self, outputs):
        await asyncio.sleep(0.002)
        await super().write(outputs)


@pytest.fixture(scope="module")
def messages():
    return side_by_side(night("a", 900, 1), night("b", 900, 2))


def test_a_replay_waits_for_a_slow_sink_and_ends_every_night(messages):
    source, sink = Script(messages, live=False), Slow()
    asyncio.run(build_service(CONFIG, [source], sinks=[sink]).run())
    assert by_bed(sink.records) == unbroken(messages, CONFIG)
    assert source.acknowledged == list(range(len(messages)))


def test_a_replay_fails_with_its_sink(messages):
    with pytest.raises(OSError, match="no space"):
        asyncio.run(build_service(CONFIG, [Script(messages, live=False)], sinks=[Broken()]).run())


def test_a_failing_source_ends_the_service_with_its_error():
    class Unreadable(Script):
        async def run(self, inbox):
            raise InputError("unreadable")

    with pytest.raises(InputError, match="unreadable"):
        asyncio.run(build_service(CONFIG, [Unreadable([])]).run())


def test_a_stuck_or_failing_sink_does_not_stall_live_scoring(messages, monkeypatch):
    monkeypatch.setattr(service_module, "SINK_LIVE", 200)
    monkeypatch.setattr(service_module, "STOP_WAIT_S", 0.1)
    sink = Collector()
    service = build_service(CONFIG, [Script(messages)], sinks=[Stuck(), Broken(), sink])
    monkeypatch.setattr(service_module, "BATCH_MESSAGES", 2)
    asyncio.run(service.run())
    assert by_bed(sink.records) == unbroken(messages, CONFIG)
    assert service.health.problems["stuck_dropped"] > 0
    assert "no space" in service.health.faults["broken output"]


def test_refused_input_is_acknowledged_in_its_turn(messages):
    source = Script([messages[0], None, messages[1], None])
    asyncio.run(build_service(CONFIG, [source]).run())
    assert source.acknowledged == [0, 1, 2, 3]


def test_a_full_or_closed_inbox_makes_the_source_wait():
    async def main():
        inbox = InputQueue(1)
        await inbox.put(EndNight("a"))
        second = asyncio.create_task(inbox.put(EndNight("b")))
        await asyncio.sleep(0)
        assert not second.done()
        assert [entry[0] for entry in inbox.take(5)] == [EndNight("a")]
        await second
        inbox.take(5)
        inbox.close()
        third = asyncio.create_task(inbox.put(EndNight("c")))
        await asyncio.sleep(0)
        assert not third.done() and not inbox.entries

    asyncio.run(main())


def test_the_watchdog_tells_of_silence_every_five_seconds_and_then_ends_the_night():
    dog, engine, told = Watchdog(end_after_s=30), Engine(CONFIG), {}
    busy = night("busy", 40, chunk_s=1)
    for now in range(31):
        engine.process(
            [busy[now], busy[0]._replace(bed="quiet")]
        )  # The same packet again is no sign of life.
        told.update((now, message) for message in dog.check(engine, now))
    assert told == {n: Silence("quiet", n) for n in (15, 20, 25)} | {30: EndNight("quiet", SILENT)}


def test_a_silent_bed_is_dropped_and_its_next_night_has_a_new_id(monkeypatch):
    monkeypatch.setattr(watchdog, "SILENT_AFTER_S", 0.05)
    monkeypatch.setattr(service_module, "TICK_S", 0.02)
    monkeypatch.setattr(service_module, "CHECK_EVERY_S", 0.02)
    config = Config(RULES_ONLY | {"service": {"end_after_silence_s": 0.5}})
    packets, sink = night("a", 120), Collector()

    async def main():
        service = build_service(config, [Script([], hold=True)], sinks=[sink])
        for packet in packets:  # All at once, so that a slow machine makes no silence between them.
            await service.inbox.put(packet)
        running = asyncio.create_task(service.run())
        await until(lambda: any(record.get("final") for record in sink.records))
        assert not service.engine.beds
        for packet in packets:
            await service.inbox.put(packet)
        service.stop()
        await running

    asyncio.run(main())
    first, second = (record for record in sink.records if record.get("final"))
    assert second["night"] == first["night"] + "-2"
    assert first["decided_at"] == second["decided_at"] == 120


def load_messages(lags_s, speed):
    """What the guard says, by second, of two beds scored at `speed` times real time."""
    health = Health()
    guard, said = LoadGuard(2.0, health), {}
    for now, lag_s in enumerate(lags_s):
        guard.count([Output(Night(bed, "n", 0, "adult", False), Frame(0, speed, {}), []) for bed in "ab"])
        said.update((now, message) for message in guard.check(lag_s, now, 2))
    return said, health


def test_models_are_shed_under_lasting_overload_and_resume_after_calm():
    said, health = load_messages([5] * 10, speed=1)
    assert said == {4: Shed(True)}
    assert health.gauges["shedding"] == 1 and "past capacity" in health.faults["capacity"]
    said, health = load_messages([5] * 10 + [0] * 40, speed=1)
    assert said == {4: Shed(True), 40: Shed(False)}
    assert health.gauges["shedding"] == 0 and not health.faults


def test_an_engine_that_cannot_keep_up_sheds_and_drops_no_sample(monkeypatch):
    for name in ("TICK_S", "CHECK_EVERY_S"):
        monkeypatch.setattr(service_module, name, 0.02)
    monkeypatch.setattr(watchdog, "OVERLOADED_FOR_S", 0.05)
    packets, sink, seen = night("a", 300), Collector(), []

    async def main():
        config = Config(RULES_ONLY | {"service": {"shed_lag_s": 0.05}})
        service = build_service(config, [Script(packets)], sinks=[sink])
        process = service.engine.process_async

        async def far_behind(messages):
            await until(lambda: service.health.gauges["shedding"])
            seen.extend(messages)
            return await process(messages)

        service.engine.process_async = far_behind
        monkeypatch.setattr(service_module, "BATCH_MESSAGES", 5)
        await service.run()
        assert service.health.problems["overloaded"] == 1

    asyncio.run(main())
    assert seen.index(Shed(True)) <= 5  # It goes ahead of the backlog.
    (alert,) = (record for record in sink.records if record.get("name") == "overloaded")
    assert alert["state"] == "firing" and "alerts may be late" in alert["message"]
    assert by_bed(record for record in sink.records if record is not alert) == unbroken(packets, CONFIG)


def test_a_brief_lag_or_a_backlog_that_is_clearing_sheds_nothing():
    assert load_messages([5, 5, 5, 0] * 10, speed=1)[0] == {}
    assert load_messages([5] * 40, speed=3)[0] == {}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_each_bed_a_final_index(number, broker, spawn, cli, tmp_path, messages):
    state, lines = tmp_path / "state", tmp_path / "out.jsonl"
    more = ["--record", tmp_path / "kept", "--report", tmp_path / "kept"] if number == signal.SIGTERM else []
    (config := tmp_path / "patient.toml").write_text("[alerts]\nsilent_s = 3600")
    with Bedside(broker) as bedside:
        options = ["--config", config, "--state", state, "--jsonl", lines, *more]
        engine = spawn(*APNEASTREAM, "run", "--mqtt", broker.url, *options)
        bedside.wait_online()
        bedside.send(messages)
        bedside.wait_for(unbroken(messages, end=False))  # The last packets decide the index at 900 s.
        second = cli("run", "--mqtt", broker.url, "--state", state)
        assert second.returncode == 2 and "in use by another" in second.stderr
        engine.send_signal(number)
        assert engine.wait(90) == 0
        wait_until(lambda: bedside.statuses[-1] == "offline")
        bedside.wait_for(expected := unbroken(messages))
    assert by_bed(bedside.records) == by_bed(map(json.loads, lines.read_text().splitlines())) == expected
    assert all(records[-1]["final"] for records in expected.values())
    for pattern in ("*.edf", "*.html"):
        assert len(list(tmp_path.glob(f"kept/**/{pattern}"))) == (2 if more else 0)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ((), "--mqtt"),
        (("--lsl", "--workers", "2"), "--cluster"),
        (("--mqtt", "mqtt://127.0.0.1:1", "--jsonl", "no/such/folder/out.jsonl"), "--jsonl"),
        (("--lsl", "--cluster", "auto"), "MQTT only"),
        (("--mqtt", "mqtt://127.0.0.1:1", "--cluster", "local"), "HOST:PORT"),
    ],
)
def test_unusable_options_get_one_message(cli, arguments, remedy):
    result = cli("run", *arguments)
    assert result.returncode == 2 and remedy in result.stderr and len(result.stderr.splitlines()) == 1
