"""The two ends of the scale: an engine at twice its capacity, and one bed at home."""

import contextlib
import multiprocessing
import queue
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import numpy as np

from bench import load
from bench.measure import APNEASTREAM, OTHER_CORES, Row, cpu_seconds, memory_mb
from bench.servers import broker, free_port, running, scrape, wait_for
from replay.chunk import Chunk
from stream.transport.mqtt.payloads import write_json

CALM_S, STRAINED_S, ALERT_S = 45, 60, 2.0
#: The watched sleeper's oxygen falls this long into the overload.
FALL_AFTER_S = 20
HOME_S, HOME_SHARE, HOME_MB = 120, 0.02, 215


def overload(scratch: Path, beds: int) -> list[Row]:
    """Busy loops on the engine's core leave it half of the time that it was measured to need."""
    _, packets = load.payloads(CALM_S + STRAINED_S, 0, binary=False)
    address, fork = f"127.0.0.1:{free_port()}", multiprocessing.get_context("fork")
    alerts: queue.SimpleQueue[tuple[str, float]] = queue.SimpleQueue()
    with contextlib.ExitStack() as stack:
        port = stack.enter_context(broker(scratch))
        options = ["--mqtt", f"mqtt://127.0.0.1:{port}", "--http", address, "--state", scratch / "overload"]
        engine = stack.enter_context(running([*APNEASTREAM, "run", *options]))
        wait_for(lambda: scrape(address), "the engine")
        time.sleep(2)
        sender = fork.Process(target=load.send, args=(port, beds, packets, fork.Queue()), daemon=True)
        sender.start()
        stack.callback(sender.terminate)
        client = load.connect(port)
        client.on_message = lambda _c, _d, m: alerts.put(
            (msgspec.json.decode(m.payload)["name"], time.monotonic())
        )
        client.subscribe("apneastream/watched/alerts")
        client.loop_start()
        stack.callback(client.loop_stop)
        began, fell_at = time.monotonic(), None
        for second in range(CALM_S + STRAINED_S):
            time.sleep(max(began + second - time.monotonic(), 0))
            if second == CALM_S - 30:
                cpu_s = cpu_seconds(engine.pid)
            elif second == CALM_S:
                needed = (cpu_seconds(engine.pid) - cpu_s) / 30
                for _ in range(loops := int(np.ceil(2 / needed)) - 1):
                    stack.enter_context(running([sys.executable, "-c", "while True: pass"]))
                strained_at = time.monotonic()
            spo2 = max(96 - 6 * max(second - CALM_S - FALL_AFTER_S, 0), 60) + second % 2
            if spo2 < 80 and fell_at is None:
                fell_at = time.monotonic()
            chunk = Chunk("spo2", load.START + second, 1.0, np.array([spo2], np.float32))
            client.publish("apneastream/watched/samples", write_json([chunk]), qos=1)
        engine.kill()  # A clean stop would first score the backlog.
    heard = dict(reversed([alerts.get() for _ in range(alerts.qsize())]))
    assert fell_at is not None
    parts = [
        f"{name} {heard[name] - since:.1f} s after {what}" if name in heard else f"no {name}"
        for name, since, what in (
            ("overloaded", strained_at, "the overload began"),
            ("spo2_critical", fell_at, "the first reading under 80%"),
        )
    ]
    return [
        Row(
            f"A critical alert with the engine at {needed * (loops + 1):.1f} times its capacity",
            "; ".join(parts),
            f"within {ALERT_S:g} s, or the overload is alerted",
            min(heard.get(name, np.inf) for name in ("overloaded", "spo2_critical")) <= fell_at + ALERT_S,
        )
    ]


def home(scratch: Path) -> list[Row]:
    """A virtual oximeter on a serial port, which sends 60 frames a second."""
    device = [sys.executable, "-m", "tests.stream.sources.devices.pty_device"]
    address = f"127.0.0.1:{free_port()}"
    with running(device, cores=OTHER_CORES, stdout=subprocess.PIPE, text=True) as oximeter:
        assert oximeter.stdout is not None
        options = [
            "--device",
            oximeter.stdout.readline().strip(),
            "--http",
            address,
            "--state",
            scratch / "home",
        ]
        with running([*APNEASTREAM, "run", *options], stdout=subprocess.DEVNULL) as engine:
            wait_for(lambda: "apneastream_beds 1" in scrape(address), "the bed")
            time.sleep(5)
            cpu_s = cpu_seconds(engine.pid)
            time.sleep(HOME_S)
            share, used_mb = (cpu_seconds(engine.pid) - cpu_s) / HOME_S, memory_mb(engine.pid)
    return [
        Row(
            "One bed at home, from a device, with the dashboard",
            f"{share:.1%} of a core, {used_mb:.0f} MB",
            f"{HOME_SHARE:.0%} and {HOME_MB} MB",
            share < HOME_SHARE and used_mb <= HOME_MB,
        )
    ]
