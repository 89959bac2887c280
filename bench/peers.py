"""The peers' side of the benchmark. Runs in their own environment, and prints one figure."""

import statistics
import sys
import time
from collections.abc import AsyncIterator
from typing import Any

import numpy as np

PEER_RATE_HZ = 32


def score_polygraphy(*paths: str) -> float:
    """psgscoring needs a faster signal than these nights have, and a hypnogram. Returns the mean AHI."""
    import edfio
    import mne
    from psgscoring import run_pneumo_analysis

    indexes = []
    for path in paths:
        signals = edfio.read_edf(path).signals
        data = [np.repeat(signal.data, round(PEER_RATE_HZ / signal.sampling_frequency)) for signal in signals]
        raw = mne.io.RawArray(data, mne.create_info([s.label for s in signals], PEER_RATE_HZ), verbose=False)
        results = run_pneumo_analysis(raw, ["N2"] * (len(data[0]) // (30 * PEER_RATE_HZ)))
        indexes.append(results["respiratory"]["summary"]["ahi_total"])
    return statistics.mean(indexes)


def detect_beats(path: str, repeats: str) -> float:
    """Median seconds, after a first call."""
    from sleepecg import detect_heartbeats

    ecg, times = np.load(path).astype(np.float64), []
    for _ in range(int(repeats) + 1):
        began = time.perf_counter()
        detect_heartbeats(ecg, 100)
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def pass_chunks(count: str) -> float:
    """Messages per second from a source through three units to a sink, in one process."""
    import ezmsg.core as ez

    arrivals: list[float] = []

    class Source(ez.Unit):
        OUT = ez.OutputStream(np.ndarray)

        @ez.publisher(OUT)
        async def send(self) -> AsyncIterator[Any]:
            chunk = np.ones((32, 4), np.float32)
            for _ in range(int(count)):
                yield self.OUT, chunk

    class Scale(ez.Unit):
        IN = ez.InputStream(np.ndarray)
        OUT = ez.OutputStream(np.ndarray)

        @ez.subscriber(IN, zero_copy=True)
        @ez.publisher(OUT)
        async def scale(self, chunk: np.ndarray) -> AsyncIterator[Any]:
            yield self.OUT, chunk * 2

    class Sink(ez.Unit):
        IN = ez.InputStream(np.ndarray)

        @ez.subscriber(IN, zero_copy=True)
        async def take(self, chunk: np.ndarray) -> None:
            arrivals.append(time.perf_counter())
            if len(arrivals) == int(count):
                raise ez.NormalTermination

    units: list[Any] = [Source(), Scale(), Scale(), Scale(), Sink()]
    connections = [(units[i].OUT, units[i + 1].IN) for i in range(len(units) - 1)]
    ez.run(
        {f"U{i}": unit for i, unit in enumerate(units)}, connections=connections, force_single_process=True
    )
    return (len(arrivals) - 1) / (arrivals[-1] - arrivals[0])


if __name__ == "__main__":
    print(globals()[sys.argv[1]](*sys.argv[2:]))
