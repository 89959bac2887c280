"""A full ward through Mosquitto with storage on, and memory over a day."""

import asyncio
import contextlib
import getpass
import multiprocessing
import os
import shutil
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench import load
from bench.measure import APNEASTREAM, OTHER_CORES, Row, cpu_seconds, memory_mb, start
from stream import Config, Packet
from stream.core.inbox import Inbox
from stream.runtime.app import build_service
from stream.sources.base import Source

#: Oximetry sent ahead, so that the models of long windows also fall due in a ten-minute run.
HISTORY_S = 900
SCRAPE_EVERY_S = 15
LATENCY_S = 0.25
BED_MB = 1.5


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 180
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if condition():
                return
        time.sleep(0.25)
    raise SystemExit(f"timed out waiting for {what}")


@contextlib.contextmanager
def _running(command: list[Any], **options: Any) -> Iterator["subprocess.Popen[Any]"]:
    with start(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def _broker(scratch: Path) -> Iterator[int]:
    port, config = _free_port(), scratch / "mosquitto.conf"
    config.write_text(
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n"
        "max_queued_messages 1000000\nmax_inflight_messages 10000\nset_tcp_nodelay true\n"
    )
    with _running([shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", config], cores=OTHER_CORES):
        _wait_for(lambda: load.connect(port).disconnect() is not None, "Mosquitto")
        yield port


def _scrape(address: str) -> str:
    with urllib.request.urlopen(f"http://{address}/metrics", timeout=30) as response:
        return str(response.read().decode())


def _total(metrics: str, name: str) -> float:
    lines = (line for line in metrics.splitlines() if line.startswith(f"apneastream_{name}"))
    return sum(float(line.rpartition(" ")[2]) for line in lines)


def ward(scratch: Path, beds: int, seconds: int, binary: bool) -> list[Row]:
    history, packets = load.payloads(seconds, HISTORY_S, binary)
    address, state = f"127.0.0.1:{_free_port()}", scratch / "ward"
    fork = multiprocessing.get_context("fork")
    sent, heard, listening, done = fork.Queue(), fork.Queue(), fork.Event(), fork.Event()
    with (
        _broker(scratch) as port,
        _running(
            [*APNEASTREAM, "run", "--mqtt", f"mqtt://127.0.0.1:{port}", "--http", address, "--state", state]
        ) as engine,
    ):
        _wait_for(lambda: _scrape(address), "the engine")
        time.sleep(2)
        empty_mb = memory_mb(engine.pid)
        # One step at a time, so that the history is no backlog that would shed the models.
        for step in range(len(history[0])):
            load.send_at_once(port, beds, [each[step : step + 1] for each in history])
            due = beds * (step + 1)
            _wait_for(lambda due=due: _total(_scrape(address), "packets_total") >= due, "the history")  # type: ignore[misc]
        time.sleep(5)
        fork.Process(target=load.listen, args=(port, listening, done, heard), daemon=True).start()
        listening.wait()
        fork.Process(target=load.send, args=(port, beds, packets, sent), daemon=True).start()
        cpu_s, bytes_before, scrapes_s, shed, peak_mb = cpu_seconds(engine.pid), _size(state), [], 0.0, 0.0
        began = time.monotonic()
        while (left_s := began + seconds - time.monotonic()) > 0:
            time.sleep(min(SCRAPE_EVERY_S, left_s))
            asked = time.monotonic()
            shed += _total(_scrape(address), "shedding")
            scrapes_s.append(time.monotonic() - asked)
            peak_mb = max(peak_mb, memory_mb(engine.pid))
        busy = (cpu_seconds(engine.pid) - cpu_s) / (time.monotonic() - began)
        sent_at = sent.get()
        time.sleep(3)
        metrics, stored_bytes = _scrape(address), _size(state) - bytes_before
        done.set()
        bed, decided_at, arrival = heard.get().T

    timed = decided_at > HISTORY_S
    # A record decided at second n + 1 was decided by the packet for second n.
    latency_s = (
        arrival[timed] - sent_at[decided_at[timed].astype(int) - HISTORY_S - 1, bed[timed].astype(int)]
    )
    middle_ms, p99_ms = np.percentile(latency_s, [50, 99]) * 1000
    dropped = (
        sent_at.size + beds * len(history[0]) - _total(metrics, "packets_total") + _total(metrics, "dropped")
    )
    kind, bed_mb = "binary" if binary else "JSON", (peak_mb - empty_mb) / beds
    return [
        Row(
            f"{beds:,} live beds on one core for {seconds} s, {kind}",
            f"{dropped:.0f} drops, models {'shed' if shed else 'on'}, core {busy:.0%} busy",
            "1,000 beds, no drops",
            beds >= 1000 and not dropped and not shed,
        ),
        Row(
            "From a packet to its records at a subscriber",
            f"median {middle_ms:.0f} ms, 99% in {p99_ms:.0f} ms ({len(latency_s):,} records)",
            "99% in 250 ms",
            p99_ms <= LATENCY_S * 1000,
        ),
        Row(
            "Memory per live bed",
            f"{bed_mb:.2f} MB, above {empty_mb:.0f} MB with none",
            "1.5 MB",
            bed_mb <= BED_MB,
        ),
        Row(
            f"A scrape, every {SCRAPE_EVERY_S} s of that run",
            f"{np.median(scrapes_s) * 1000:.0f} ms, between packets",
            "",
            None,
        ),
        Row(
            "Per bed and second of that run",
            f"{len(packets[0][0])} B in, {len(latency_s) / sent_at.size:.2f} records out, "
            f"{stored_bytes / sent_at.size:.0f} B stored",
            "",
            None,
        ),
    ]


def _size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.iterdir())


class _Day(Source):
    """A few beds for 24 h, as fast as they are scored. Notes this process's memory at each hour."""

    live = False
    beds = 10

    def __init__(self) -> None:
        self.memory_mb: list[float] = []

    async def run(self, inbox: Inbox) -> None:
        for piece in load.night(10, 24 * 3600).slices(30):
            for bed in range(self.beds):
                await inbox.put(Packet(str(bed), piece.chunks))
            if (piece.until - load.START) % 3600 == 0:
                self.memory_mb.append(memory_mb(os.getpid()))


def day(scratch: Path) -> list[Row]:
    source = _Day()
    asyncio.run(
        build_service(Config(), [source], state=scratch / "day", http=f"127.0.0.1:{_free_port()}").run()
    )
    early_mb, late_mb = source.memory_mb[3], source.memory_mb[-1]
    text = f"{early_mb:.1f} MB after 4 h, {late_mb:.1f} MB after 24 h"
    return [Row(f"Memory of a process with {source.beds} beds", text, "flat", late_mb <= 1.02 * early_mb)]
