"""Replays, the QRS detector, the graph's overhead and start-up."""

import asyncio
import subprocess
import time
from collections import deque
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from apneastream import Frame, Operator, score
from bench.measure import APNEASTREAM, CORES, PEERS, Row, median_seconds, run, start
from replay.edf.writer import write_edf
from replay.recording import open_recording
from replay.simulator.sensors import simulate
from stream.engine.graph import Graph
from stream.operators.base import Context
from stream.operators.heart.qrs import detect_beats

HOUR_S = 3600
CHUNKS = 30_000


class Setup(NamedTuple):
    peers: Path
    nights: Path
    scratch: Path
    repeats: int

    def peer(self, *arguments: Any) -> float:
        return float(run([self.peers, PEERS, *arguments]).output.split()[-1])

    def night(self, hours: int) -> Path:
        """A simulated night with SpO2, 250 Hz ECG and three breathing channels at 25 Hz."""
        path = self.scratch / f"{hours}h.edf"
        if not path.exists():
            roles = ("spo2", "ecg", "flow", "thorax", "abdomen")
            write_edf(simulate("bench", 1, hours * HOUR_S, rate_per_h=30, roles=roles), path)
        return path


def polygraphy(setup: Setup) -> list[Row]:
    files = sorted((setup.nights / "polygraphy").glob("*.edf"))
    command = [*APNEASTREAM, "replay", *files, "--jsonl", setup.scratch / "out.jsonl"]
    own_s = median_seconds(lambda: run(command), setup.repeats)
    peer_s = median(run([setup.peers, PEERS, "score_polygraphy", *files]).seconds for _ in range(3))
    text = f"{own_s:.2f} s against {peer_s:.1f} s: {peer_s / own_s:.1f} times faster"
    return [
        Row(
            f"Replay of {len(files)} polygraphy nights, whole process",
            text,
            "25 times psgscoring",
            peer_s >= 25 * own_s,
        )
    ]


def full_night(setup: Setup) -> list[Row]:
    path = setup.night(8)
    seconds = median_seconds(lambda: deque(score(path), 0), setup.repeats)
    speed = 8 * HOUR_S / seconds
    text = f"{seconds:.2f} s: {speed:,.0f} times real time"
    return [Row("8 h with SpO2, 250 Hz ECG and breathing", text, "60,000 times", speed >= 60_000)]


def cores(setup: Setup) -> list[Row]:
    command = [*APNEASTREAM, "replay", setup.nights / "hugcdn"]
    one_s, all_s = (
        median(run(command, given).seconds for _ in range(3)) for given in ({CORES[0]}, set(CORES))
    )
    return [
        Row(
            "Replay of the 59 hugcdn nights",
            f"{one_s:.1f} s on one core, {all_s:.1f} s on {len(CORES)}",
            "",
            None,
        )
    ]


def long_recording(setup: Setup) -> list[Row]:
    costs = []
    for hours in (8, 80):
        command = [*APNEASTREAM, "replay", setup.night(hours), "--jsonl", setup.scratch / "out.jsonl"]
        runs = [run(command) for _ in range(3)]
        costs.append((median(cost.seconds for cost in runs), median(cost.peak_mb for cost in runs)))
    (short_s, short_mb), (long_s, long_mb) = costs
    text = (
        f"{long_s / short_s:.1f} times the time, {long_mb / short_mb:.2f} times the memory ({long_mb:.0f} MB)"
    )
    return [
        Row(
            "80 h against 8 h, whole process",
            text,
            "12 and 1.2 times",
            long_s <= 12 * short_s and long_mb <= 1.2 * short_mb,
        )
    ]


def qrs(setup: Setup) -> list[Row]:
    pieces = open_recording(setup.nights / "full" / "a01.edf").slices(HOUR_S)
    real = np.concatenate([chunk.values for piece in pieces for chunk in piece.chunks if chunk.role == "ecg"])
    ecg = np.resize(real, 8 * HOUR_S * 100)
    np.save(setup.scratch / "ecg.npy", ecg)
    own_s = median_seconds(lambda: detect_beats(ecg, 100), 4 * setup.repeats)
    peer_s = setup.peer("detect_beats", setup.scratch / "ecg.npy", 4 * setup.repeats)
    text = f"{own_s * 1000:.0f} ms against {peer_s * 1000:.0f} ms: {peer_s / own_s:.1f} times as fast"
    return [Row("QRS detection, 8 h at 100 Hz", text, "no slower than sleepecg", own_s <= peer_s)]


class _Scale(Operator):
    def process(self, frame: Frame) -> None:
        frame.signals["chunk"] = frame.signals["chunk"] * 2


async def _pass_chunks() -> None:
    """A source task, a bounded queue, a graph of three operators, another queue and a sink task."""

    def fail(_name: str, error: Exception) -> None:
        raise error

    graph = Graph([type(name, (_Scale,), {"name": name}) for name in "abc"], {}, Context(), fail)
    graph.extend(set())
    inbox: asyncio.Queue[np.ndarray] = asyncio.Queue(128)
    outbox: asyncio.Queue[Frame] = asyncio.Queue(128)

    async def source() -> None:
        chunk = np.ones((32, 4), np.float32)
        for _ in range(CHUNKS):
            await inbox.put(chunk)

    async def engine() -> None:
        for second in range(CHUNKS):
            frame = Frame(second, second + 1, {"chunk": await inbox.get()})
            graph.begin(frame)
            graph.finish(frame)
            await outbox.put(frame)

    async def sink() -> None:
        for _ in range(CHUNKS):
            await outbox.get()

    await asyncio.gather(source(), engine(), sink())


def small_chunks(setup: Setup) -> list[Row]:
    own = CHUNKS / median_seconds(lambda: asyncio.run(_pass_chunks()), setup.repeats)
    peer = median(setup.peer("pass_chunks", CHUNKS) for _ in range(3))
    text = f"{own:,.0f} against {peer:,.0f} messages/s: {own / peer:.1f} times"
    return [Row("32 x 4 chunks through three trivial operators", text, "5 times ezmsg", own >= 5 * peer)]


def start_up(setup: Setup) -> list[Row]:
    def first_record_s() -> float:
        began = time.perf_counter()
        command = [*APNEASTREAM, "replay", setup.nights / "full" / "a01.edf", "--jsonl", "-"]
        with start(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            assert process.stdout is not None and process.stdout.readline()
            seconds = time.perf_counter() - began
            process.stdout.read()
        return seconds

    first_s = median([first_record_s() for _ in range(setup.repeats + 1)][1:])
    help_s = median_seconds(lambda: run([*APNEASTREAM, "--help"]), setup.repeats)
    return [
        Row("First record, all methods, warm cache", f"{first_s:.2f} s", "1.5 s", first_s <= 1.5),
        Row("`--help`", f"{help_s:.2f} s", "0.3 s", help_s <= 0.3),
    ]
