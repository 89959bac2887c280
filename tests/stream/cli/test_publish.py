import json
import signal
import subprocess

import pytest

from replay.edf.writer import write_edf
from replay.recording import merge, open_recording
from replay.simulator.sensors import simulate
from stream import score
from tests.support import APNEASTREAM, free_port, wait_until
from tests.transport_support import events_of


def lines(path):
    return path.read_text().split("\n")[:-1] if path.exists() else []


def records(path):
    return [json.loads(line) for line in lines(path) if line.startswith("{")]


@pytest.fixture
def play(broker, spawn, cli, tmp_path):
    """Publishes files to a running engine, once for each named list of options, and gives its records."""
    heard, scored = tmp_path / "heard", tmp_path / "scored.jsonl"

    def run(files, ways, *engine_options, done=lambda: True):
        topics = ("-t", "apneastream/status", "-t", "apneastream/+/events")
        with heard.open("w") as out:
            spawn("mosquitto_sub", "-h", "127.0.0.1", "-p", broker.port, "-q", 1, *topics, stdout=out)
        options = ("--mqtt", broker.url, "--lsl", "--state", tmp_path / "state", "--jsonl", scored)
        engine = spawn(*APNEASTREAM, "run", *options, *engine_options, stderr=subprocess.PIPE, text=True)
        wait_until(lambda: "online" in lines(heard), 300)
        for bed, way in ways.items():
            sent = cli("publish", *files, *way, "--speed", "max", "--bed", bed, "--end-night")
            assert sent.returncode == 0, sent.stderr
        wait_until(lambda: scored.read_text().count('"final":true') == len(ways), 300)
        wait_until(lambda: len(records(heard)) >= len(events_of(records(scored))))
        wait_until(done)
        engine.send_signal(signal.SIGKILL)
        wait_until(lambda: "offline" in lines(heard), what="the last will")
        assert "Traceback" not in engine.stderr.read()
        assert records(heard) == [record for record in records(scored) if record["type"] == "event"]
        return records(scored)

    return run


def test_a_real_night_gives_the_same_events_by_replay_mqtt_and_lsl(nights, broker, play, tmp_path):
    path = nights / "full" / "a01.edf"

    def recordings():
        return [open_recording(kept) for kept in (tmp_path / "kept").glob("mqtt_*.edf")]

    def recorded_to_the_end():
        return [kept.duration_s for kept in recordings()] == [open_recording(path).duration_s]

    ways = {"mqtt": ["--mqtt", broker.url], "lsl": ["--lsl"]}
    live = play([path], ways, "--record", tmp_path / "kept", done=recorded_to_the_end)
    replayed = events_of(score(path))
    assert len(replayed) > 300
    assert events_of(live, "mqtt") == replayed
    assert events_of(live, "lsl") == replayed
    assert events_of(score(recordings()[0])) == replayed


def test_beats_gaps_and_the_simulated_mark_survive_every_transport(broker, play, tmp_path):
    night = simulate("a", 3, 1500, 40, ("spo2", "flow", "thorax", "rr"), [("lead_off", 500, 300)])
    files = write_edf(night, tmp_path / "a.edf")
    ways = {"json": ["--mqtt", broker.url], "binary": ["--mqtt", broker.url, "--binary"], "lsl": ["--lsl"]}
    live = play(files, ways)
    replayed = events_of(score(merge(map(open_recording, files))))
    assert len(replayed) > 20 and all(event["simulated"] for event in replayed)
    for bed in ways:
        assert events_of(live, bed) == replayed, bed


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ([], "either --mqtt URL or --lsl"),
        (["--mqtt", "CLOSED", "--bed", "a/b"], "cannot name a bed"),
        (["--mqtt", "CLOSED"], "start the broker"),
    ],
)
def test_unusable_options(cli, tmp_path, options, said):
    (path,) = write_edf(simulate(duration_s=10, roles=["spo2"]), tmp_path / "a.edf")
    closed = f"mqtt://127.0.0.1:{free_port()}"
    result = cli("publish", path, *(closed if option == "CLOSED" else option for option in options))
    assert result.returncode == 2 and said in result.stderr and result.stderr.count("\n") == 1
