"""A Contec oximeter on a pseudo-terminal.

`python -m tests.stream.sources.devices.pty_device` prints what to give `--device`, and then plays
in real time until it is ended. It needs no test library, so a benchmark can use it.
"""

import contextlib
import itertools
import os
import pty
import sys
import time
import tty

from tests.stream.sources.devices import frames

START = bytes.fromhex("7d81a1808080808080")


class PtyDevice:
    """With `link`, its port goes by that name, as a cable's does when it is plugged in again."""

    def __init__(self, kind="cms50", link=None):
        self.kind, self.link = kind, link
        self.received = b""
        self.plug_in()

    @property
    def option(self):
        return f"{self.kind}:{self.port}"

    def plug_in(self):
        self.master, self.slave = pty.openpty()
        tty.setraw(self.slave)
        os.set_blocking(self.master, False)
        self.port = str(self.link or os.ttyname(self.slave))
        if self.link:
            self.link.symlink_to(os.ttyname(self.slave))

    def unplug(self):
        if self.master is not None:
            self.listen()
            os.close(self.master)
            os.close(self.slave)
            self.master = None
            if self.link:
                self.link.unlink()

    def listen(self):
        """Everything that it has been sent."""
        with contextlib.suppress(BlockingIOError):
            while self.master is not None:
                self.received += os.read(self.master, 4096)
        return self.received

    def started(self):
        return START in self.listen() if self.kind == "cms50" else bool(self.listen())

    def send(self, data):
        """Returns how much there was room for."""
        try:
            return os.write(self.master, data)
        except BlockingIOError:
            return 0

    def send_all(self, data):
        deadline = time.monotonic() + 120
        while data := data[self.send(data) :]:
            assert time.monotonic() < deadline, "nothing reads the port"
            time.sleep(0.01)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()


def main(kind="cms50"):
    with PtyDevice(kind) as device:
        print(device.option, flush=True)
        while not device.started():
            time.sleep(0.1)
        due = time.monotonic()
        for spo2, pulse in itertools.cycle(frames.dipping(420)):
            frame, count = frames.OXIMETERS[kind]
            for _ in range(count):
                device.send(frame(spo2, pulse))
                time.sleep(max((due := due + 1 / count) - time.monotonic(), 0))
            device.listen()


if __name__ == "__main__":
    main(*sys.argv[1:])
