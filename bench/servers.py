"""A broker and an engine to measure, and asking them."""

import contextlib
import getpass
import shutil
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from bench import load
from bench.measure import OTHER_CORES, start


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 180
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if condition():
                return
        time.sleep(0.25)
    raise SystemExit(f"timed out waiting for {what}")


@contextlib.contextmanager
def running(command: list[Any], **options: Any) -> Iterator["subprocess.Popen[Any]"]:
    with start(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def broker(scratch: Path) -> Iterator[int]:
    port, config = free_port(), scratch / "mosquitto.conf"
    config.write_text(
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n"
        "max_queued_messages 1000000\nmax_inflight_messages 10000\nset_tcp_nodelay true\n"
    )
    with running([shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", config], cores=OTHER_CORES):
        wait_for(lambda: load.connect(port).disconnect() is not None, "Mosquitto")
        yield port


def scrape(address: str) -> str:
    with urllib.request.urlopen(f"http://{address}/metrics", timeout=30) as response:
        return str(response.read().decode())


def total(metrics: str, name: str) -> float:
    lines = (line for line in metrics.splitlines() if line.startswith(f"apneastream_{name}"))
    return sum(float(line.rpartition(" ")[2]) for line in lines)
