"""A full ward through Mosquitto with storage on, and memory over a day."""

import asyncio
import multiprocessing
import os
import time
from pathlib import Path

import numpy as np

from apneastream import Config, Packet
from bench import load
from bench.measure import APNEASTREAM, Row, cpu_seconds, memory_mb
from bench.servers import broker, free_port, running, scrape, total, wait_for
from stream.core.inbox import Inbox
from stream.runtime.app import build_service
from stream.sources.base import Source

#: Oximetry sent ahead, so that the models of long windows also fall due in a ten-minute run.
HISTORY_S = 900
SCRAPE_EVERY_S = 15
WARD_BEDS = 2500
LATENCY_S, SCRAPE_S = 0.25, 2.0
BED_MB = 1.5


def ward(scratch: Path, beds: int, seconds: int, binary: bool) -> list[Row]:
    history, packets = load.payloads(seconds, HISTORY_S, binary)
    address, state = f"127.0.0.1:{free_port()}", scratch / f"ward-{beds}"
    fork = multiprocessing.get_context("fork")
    sent, heard, listening, done = fork.Queue(), fork.Queue(), fork.Event(), fork.Event()
    with (
        broker(scratch) as port,
        running(
            [*APNEASTREAM, "run", "--mqtt", f"mqtt://127.0.0.1:{port}", "--http", address, "--state", state]
        ) as engine,
    ):
        wait_for(lambda: scrape(address), "the engine")
        time.sleep(2)
        empty_mb = memory_mb(engine.pid)
        # One step at a time, so that the history is no backlog that would shed the models.
        for step in range(len(history[0])):
            load.send_at_once(port, beds, [each[step : step + 1] for each in history])
            due = beds * (step + 1)
            wait_for(lambda due=due: total(scrape(address), "packets_total") >= due, "the history")  # type: ignore[misc]
        time.sleep(5)
        fork.Process(target=load.listen, args=(port, listening, done, heard), daemon=True).start()
        listening.wait()
        fork.Process(target=load.send, args=(port, beds, packets, sent), daemon=True).start()
        cpu_s, bytes_before, scrapes_s, shed, peak_mb = cpu_seconds(engine.pid), _size(state), [], 0.0, 0.0
        began = time.monotonic()
        while (left_s := began + seconds - time.monotonic()) > 0:
            time.sleep(min(SCRAPE_EVERY_S, left_s))
            asked = time.monotonic()
            shed += total(scrape(address), "shedding")
            scrapes_s.append(time.monotonic() - asked)
            peak_mb = max(peak_mb, memory_mb(engine.pid))
        busy = (cpu_seconds(engine.pid) - cpu_s) / (time.monotonic() - began)
        sent_at = sent.get()
        time.sleep(3)
        metrics, stored_bytes = scrape(address), _size(state) - bytes_before
        done.set()
        bed, decided_at, arrival = heard.get().T

    timed = decided_at > HISTORY_S
    # A record decided at second n + 1 was decided by the packet for second n.
    latency_s = (
        arrival[timed] - sent_at[decided_at[timed].astype(int) - HISTORY_S - 1, bed[timed].astype(int)]
    )
    middle_ms, p99_ms = np.percentile(latency_s, [50, 99]) * 1000
    dropped = (
        sent_at.size + beds * len(history[0]) - total(metrics, "packets_total") + total(metrics, "dropped")
    )
    kind, bed_mb = "binary" if binary else "JSON", (peak_mb - empty_mb) / beds
    return [
        Row(
            f"{beds:,} live beds on one core for {seconds} s, {kind}",
            f"{dropped:.0f} drops, models {'shed' if shed else 'on'}, core {busy:.0%} busy",
            f"{WARD_BEDS:,} beds, no drops",
            beds >= WARD_BEDS and not dropped and not shed,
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
            f"median {np.median(scrapes_s):.2f} s, longest {max(scrapes_s):.2f} s",
            f"{SCRAPE_S:g} s",
            max(scrapes_s) <= SCRAPE_S,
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
        build_service(Config(), [source], state=scratch / "day", http=f"127.0.0.1:{free_port()}").run()
    )
    early_mb, late_mb = source.memory_mb[3], source.memory_mb[-1]
    text = f"{early_mb:.1f} MB after 4 h, {late_mb:.1f} MB after 24 h"
    return [Row(f"Memory of a process with {source.beds} beds", text, "flat", late_mb <= 1.02 * early_mb)]
