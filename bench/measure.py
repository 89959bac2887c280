"""Timing commands and calls."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

APNEASTREAM = [sys.executable, "-m", "apneastream"]
PEERS = Path(__file__).with_name("peers.py")
CORES = sorted(os.sched_getaffinity(0))
#: What is measured gets this core to itself; brokers and load generators get the rest.
OWN_CORE, OTHER_CORES = {CORES[0]}, set(CORES[1:] or CORES)


class Row(NamedTuple):
    measure: str
    measured: str
    target: str
    met: bool | None


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def start(command: Sequence[Any], cores: set[int] = OWN_CORE, **options: Any) -> "subprocess.Popen[Any]":
    return subprocess.Popen(
        ["taskset", "--cpu-list", ",".join(map(str, cores)), *map(str, command)], **options
    )


def run(command: Sequence[Any], cores: set[int] = OWN_CORE) -> Cost:
    """A whole process. Its peak memory is polled, since getrusage would count this process's at the fork."""
    began, peak_mb = time.perf_counter(), 0.0
    process = start(command, cores, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    while True:
        try:
            output, errors = process.communicate(timeout=0.05)
            break
        except subprocess.TimeoutExpired:
            peak_mb = max(peak_mb, memory_mb(process.pid, "VmHWM"))
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{errors}")
    return Cost(time.perf_counter() - began, peak_mb, output)


def memory_mb(pid: int, field: str = "VmRSS") -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def median_seconds(call: Callable[[], object], repeats: int) -> float:
    """After one call that warms the caches."""
    call()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)
