"""Helpers that tests share."""

import atexit
import getpass
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from shutil import which

import numpy as np

from stream.core import snapshot
from stream.core.frame import GRID_HZ, Frame

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
APNEASTREAM = [sys.executable, "-m", "apneastream"]


#: Above Ray's and LSL's ports, and below those that the system gives to clients and to `bind(0)`.
_PORTS = iter(range(21000, 32000))
_CLAIMS = ExitStack()
atexit.register(_CLAIMS.close)


def free_port():
    """A TCP port that stays free until the caller uses it, and that no test process is given again."""
    for port in _PORTS:
        # Holding the UDP port of the same number tells the other test processes that this one is taken.
        claim = _CLAIMS.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        try:
            claim.bind(("127.0.0.1", port))
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
        else:
            return port
    raise RuntimeError("no free port is left")


def wait_until(condition, timeout=90, what=None):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.05)
    return value


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def find_program(name):
    return which(name) or which(name, path="/usr/sbin:/usr/local/sbin")


class Mosquitto:
    """A real broker on 127.0.0.1, which keeps its sessions over a restart."""

    def __init__(self, folder, extra_config=""):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.process = None
        anonymous = "" if "allow_anonymous" in extra_config else "allow_anonymous true\n"
        (self.folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {self.folder}/\n"
            f"set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{anonymous}{extra_config}\n"
        )

    def start(self):
        with open(self.folder / "mosquitto.log", "ab") as log:
            command = [find_program("mosquitto"), "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(lambda: self.process.poll() is not None or listening(self.port))
        assert self.process.poll() is None, (self.folder / "mosquitto.log").read_text()
        return self

    def stop(self):
        if self.process is not None:
            self.process.terminate()
            self.process.wait(30)
            self.process = None

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


def run_in_frames(operator, seconds, signals, restart=None):
    """The records and evidence of an operator. With `restart`, it is saved and rebuilt after each frame."""
    whole = Frame.of(**signals)
    edges = [*range(0, whole.end, seconds), whole.end, whole.end]
    records, evidence = [], []
    for start, end in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        hz = {name: GRID_HZ.get(name, 1) for name in signals}
        frame = Frame(start, end, {n: whole.signals[n][start * hz[n] : end * hz[n]].copy() for n in signals})
        frame.final = start == end
        for role in ("spo2", "pulse"):
            if f"{role}_clean" in signals:
                frame.valid[role] = ~np.isnan(frame.signals[f"{role}_clean"])
        getattr(operator, "run", operator.process)(frame)
        records += frame.records
        evidence += frame.evidence
        if restart:
            saved, operator = snapshot.dump(operator.state), restart()
            operator.state = snapshot.load(saved, type(operator.state))
    return sorted(records, key=lambda r: r["decided_at"]), sorted(evidence, key=lambda e: e.decided_at)


def same_in_any_frames(make_operator, **signals):
    """Asserts that frame length and a restart from saved state change nothing. Returns the records."""
    whole = run_in_frames(make_operator(), 10**9, signals)
    assert run_in_frames(make_operator(), 1, signals) == whole
    assert run_in_frames(make_operator(), 37, signals, restart=make_operator) == whole
    return whole[0]
