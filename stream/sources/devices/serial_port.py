"""USB serial cables, through pyserial."""

import asyncio
import contextlib
import errno
import os
from collections.abc import AsyncIterator
from pathlib import Path

import serial

from stream.sources.devices.kind import Serial
from stream.sources.devices.kinds import KINDS
from stream.sources.devices.link import Link, LinkLost, Receive, Unusable
from stream.sources.devices.settings import Device

#: Asking four times a second costs far less than waking for each frame, and works on Windows too.
READ_EVERY_S = 0.25
READ_BYTES = 4096
#: More than a device sends between two reads, so more may be waiting.
BACKLOG_BYTES = 512
#: Silicon Labs' CP210x, the chip in Contec's cable. Much else has it too, such as Zigbee sticks.
CABLE_USB_ID = (0x10C4, 0xEA60)
STABLE_NAMES = Path("/dev/serial/by-id")
UNPLUGGED = "its cable is unplugged"


def cables(any_chip: bool) -> list[Device]:
    """Each port that may have an oximeter, as every serial kind. No port is opened to find out."""
    from serial.tools.list_ports import comports

    # On Linux a cable that is plugged in again may get another number, but keeps this name.
    stable = {str(path.resolve()): str(path) for path in STABLE_NAMES.glob("*")}
    return [
        Device(kind, stable.get(port.device, port.device))
        for port in comports()
        if (port.vid, port.pid) == CABLE_USB_ID or (any_chip and port.vid)
        for kind in KINDS.values()
        if isinstance(kind.wire, Serial)
    ]


def check(device: Device) -> None:
    """Raises Unusable for a port that is missing or forbidden."""
    if os.name != "posix":
        _open(device).close()
    elif not Path(device.address).is_char_device():
        raise _explained(device.address, errno.ENOENT)
    elif not os.access(device.address, os.R_OK | os.W_OK):
        raise _explained(device.address, errno.EACCES)


def _explained(port: str, code: int | None, detail: str = "") -> LinkLost:
    # On Windows pyserial gives only the name of the error.
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in detail:
        return Unusable(
            f"there is no serial port {port}. Plug the cable in; `apneastream devices` lists ports"
        )
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in detail:
        return Unusable(f"another program is using {port}. Close that program")
    if code in (errno.EACCES, errno.EPERM):
        return Unusable(
            f"no permission to open {port}. Run `sudo usermod -aG dialout $USER`, then log out and in again"
        )
    return LinkLost(f"{port} cannot be opened: {detail}")


def _open(device: Device) -> serial.Serial:
    wire = device.kind.wire
    assert isinstance(wire, Serial)
    # XON/XOFF stays off, as is pyserial's default: it would take the bytes 0x11 and 0x13 out of the data.
    for parity in (wire.parity, serial.PARITY_NONE):
        try:
            return serial.Serial(
                device.address, wire.baud, parity=parity, timeout=0, write_timeout=1, exclusive=True
            )
        except Exception as error:  # termios has an error class of its own, and Windows has no termios.
            failure = error
            if error.args[:1] != (errno.EINVAL,):  # A virtual port refuses parity, and needs none.
                break
    raise _explained(device.address, getattr(failure, "errno", None), str(failure)) from failure


class _Port(Link):
    def __init__(self, port: serial.Serial) -> None:
        self._port = port

    async def write(self, data: bytes) -> None:
        try:
            await asyncio.to_thread(self._port.write, data)
        except OSError as error:
            raise LinkLost(UNPLUGGED) from error

    async def read(self, receive: Receive) -> None:
        try:
            while True:
                if data := self._port.read(READ_BYTES):
                    receive(data)
                await asyncio.sleep(0 if len(data) >= BACKLOG_BYTES else READ_EVERY_S)
        except OSError:
            self.lost = UNPLUGGED


@contextlib.asynccontextmanager
async def connect(device: Device, receive: Receive) -> AsyncIterator[Link]:
    with await asyncio.to_thread(_open, device) as port:
        link = _Port(port)
        reading = asyncio.create_task(link.read(receive))
        try:
            yield link
        finally:
            reading.cancel()
