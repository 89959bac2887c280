"""The commands, in processes of their own, with a Contec oximeter on a pseudo-terminal."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import urllib.request

import pytest
from click.testing import CliRunner

from replay.errors import InputError
from stream.cli import COMMANDS
from stream.cli import cli as commands
from stream.core.health import Health
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.settings import MqttSettings
from tests import transport_support
from tests.stream.sources.devices import frames
from tests.stream.sources.devices.pty_device import START, PtyDevice
from tests.stream.sources.devices.support import conditions, records_in, write_capture
from tests.support import APNEASTREAM, free_port, wait_until

KEEP_ALIVE, STOP = (bytes.fromhex(f"7d81{command}808080808080") for command in ("af", "a2"))


def stream_of(kind, readings):
    return b"".join(frames.second_of(kind, *each) for each in readings)


def test_a_live_night_needs_no_broker_and_its_capture_replays_exactly(tmp_path, spawn, cli):
    live, capture, port = tmp_path / "live.jsonl", tmp_path / "night.capture.jsonl", free_port()
    options = [
        "--capture",
        capture,
        "--jsonl",
        live,
        "--state",
        tmp_path,
        "--http",
        port,
        "--profile",
        "child",
    ]

    def count(text):
        return live.read_text().count(text)

    with PtyDevice() as device:
        run = spawn(*APNEASTREAM, "run", "--device", device.option, *options)
        wait_until(device.started, 300)
        device.send_all(stream_of("cms50", frames.dipping(300)))
        # It falls silent for so long that the watchdog speaks, and that the port is opened anew.
        wait_until(lambda: '"silence"' in capture.read_text() and '"lost"' in capture.read_text())
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/ward") as ward:
            assert '"home"' in ward.read().decode()
        starts, events = device.listen().count(START), count('"desaturation","')
        wait_until(lambda: device.listen().count(START) > starts)
        device.send_all(stream_of("cms50", frames.dipping(300)))
        wait_until(lambda: count('"desaturation","') >= events + 3)
        run.send_signal(signal.SIGINT)
        assert run.wait(120) == 0
        sent = device.listen()
    assert {sent[at : at + 9] for at in range(0, len(sent), 9)} == {START, KEEP_ALIVE, STOP}
    assert sent.endswith(STOP)
    records = records_in(live.read_text())
    assert records[-1]["final"] and records[-1]["counts"]["desaturation"] >= 7
    replay = cli("replay", capture, "--jsonl", "-", "--state", tmp_path / "history")
    assert records_in(replay.stdout) == records and replay.stderr.count("stored as night") == 1


def test_publish_forwards_a_device_of_the_config_with_the_cause_of_a_loss(tmp_path, spawn, broker):
    async def ward(device):
        async with transport_support.listening(MqttLink(broker.url, MqttSettings(), Health())) as inbox:
            publish = spawn(*APNEASTREAM, "publish", "--config", config, "--mqtt", broker.url)
            await transport_support.until(device.started, 300)
            device.send_all(stream_of("cms50-old", [(97, 130)] * 3 + [(0, 0)] * 3))
            await transport_support.until(lambda: conditions(inbox, "loss"))
            publish.terminate()
            assert await asyncio.to_thread(publish.wait, 60) == 0
        return inbox

    with PtyDevice("cms50-old") as device:
        (config := tmp_path / "bed.toml").write_text(f'[devices]\n"room 4" = "{device.option}"\n')
        inbox = asyncio.run(ward(device))
    assert inbox.values("room 4", "spo2")[:3] == [97] * 3 and inbox.values("room 4", "pulse")[:3] == [130] * 3
    assert conditions(inbox, "loss")[0].endswith("off the finger")


def test_run_starts_a_broker_and_scores_what_is_sent_to_it(tmp_path, spawn):
    async def esp32():
        async with transport_support.device(f"mqtt://127.0.0.1:{port}") as send:
            values = [spo2 for spo2, _ in frames.dipping(200)]
            await send("apneastream/esp/samples", transport_support.spo2_packet(0, *values))

    port, out, said = free_port(), tmp_path / "out.jsonl", tmp_path / "said"
    with said.open("w") as errors:
        run = spawn(*APNEASTREAM, "run", "--broker", port, "--state", tmp_path, "--jsonl", out, stderr=errors)
    wait_until(lambda: "ready for samples" in said.read_text(), 300)
    wait_until(lambda: asyncio.run(esp32()) or '"desaturation"' in out.read_text())
    run.terminate()
    assert run.wait(60) == 0 and records_in(out.read_text())[-1]["bed"] == "esp"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --broker 0.0.0.0:1883", "(?i)password"),
        ("run --broker 1883 --mqtt mqtt://127.0.0.1:1", "Leave out --mqtt"),
        ("run --lsl --capture a.capture.jsonl", "Add --device"),
        ("run --lsl --bed anna", "Add --device"),
        ("run --device auto --cluster 127.0.0.1:1", "from MQTT only"),
        ("run --device auto --capture a --jsonl a", "the same file"),
        ("run", "--device auto"),
    ],
)
def test_options_that_do_not_go_together(arguments, message, monkeypatch):
    for reaching_out in ("bind", "connect"):
        monkeypatch.setattr(f"socket.socket.{reaching_out}", lambda *_: pytest.fail("it was not refused"))
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(commands, arguments.split(), catch_exceptions=False)


@pytest.mark.parametrize("arguments", ["", "a.edf --device auto", "--device auto", "--device auto --lsl"])
def test_publish_needs_one_thing_to_send_and_a_broker_for_a_device(arguments):
    result = CliRunner().invoke(commands, ["publish", *arguments.split()])
    assert result.exit_code == 2 and ("--device" in result.output or "--mqtt URL" in result.output)


def test_output_survives_a_cp1252_terminal(tmp_path):
    """Every command goes through `main`. One process runs them all, as each start costs seconds."""
    messages = [(i, frames.plx(*each)) for i, each in enumerate(frames.dipping(100))]
    night, state = (
        str(write_capture(tmp_path / "Жанна.capture.jsonl", "plx", messages)),
        str(tmp_path / "state"),
    )
    runs = [[name, "--help"] for name in COMMANDS]
    runs += [["replay", night, "--state", state], ["nights", "list", "--state", state], ["replay", "нет.edf"]]
    script = """if True:
        import json, sys, stream.cli
        for sys.argv[1:] in json.loads(sys.argv[1]):
            try:
                stream.cli.main()
            except SystemExit as end:
                print("exit", end.code or 0)
    """
    done = subprocess.run(
        [sys.executable, "-c", script, json.dumps(runs)],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        encoding="cp1252",
    )
    ends = [line for line in done.stdout.splitlines() if line.startswith("exit ")]
    assert ends == ["exit 0"] * (len(runs) - 1) + ["exit 2"], done.stderr
    assert done.stdout.count(r"\u0416\u0430") >= 2 and r"\u043d\u0435\u0442.edf" in done.stderr
