"""Bluetooth Low Energy, through bleak."""

import asyncio
import contextlib
import sys
from collections.abc import AsyncIterator, Callable
from typing import Any

import bleak
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from bleak.exc import BleakBluetoothNotAvailableError, BleakCharacteristicNotFoundError

from stream.sources.devices.kind import Bluetooth, standard_uuid
from stream.sources.devices.kinds import KINDS
from stream.sources.devices.link import Link, LinkLost, Receive, Unusable
from stream.sources.devices.settings import Device

#: bleak's "scanner", "client" and "adapter" backends, where they are not the system's own.
BACKENDS: dict[str, Any] = {}
SCAN_S = 5.0
FAINT_DBM = -80
CONNECT_S, OPERATION_S = 30.0, 10.0
BATTERY_LEVEL = standard_uuid(0x2A19)
OUT_OF_RANGE = "out of range, switched off, or connected to a phone"

NO_ADAPTER = "this computer has no Bluetooth Low Energy adapter. Plug in a USB one (Bluetooth 4.0 or later)"
SWITCHED_OFF = "Bluetooth is switched off. Switch it on" + (
    " with `rfkill unblock bluetooth; bluetoothctl power on`"
    if sys.platform == "linux"
    else " in the settings"
)
NO_SERVICE = (
    "no Bluetooth adapter can be reached, because the Bluetooth service is not running. Install BlueZ, and "
    "run `sudo systemctl start bluetooth`. A container needs the host's /run/dbus"
)
NO_PERMISSION = "no permission to use Bluetooth. " + {
    "linux": "Run `sudo usermod -aG bluetooth $USER`, then log out and in again",
    "darwin": "Allow your terminal under System Settings, Privacy & Security, Bluetooth",
}.get(sys.platform, "Allow it under Settings, Privacy & security, Radios")


def _explained(error: BaseException) -> LinkLost:
    reason = error.reason.name if isinstance(error, BleakBluetoothNotAvailableError) else ""
    dbus_error = getattr(error, "dbus_error", "").rpartition(".")[2]
    if reason.startswith("DENIED") or dbus_error == "AccessDenied" or isinstance(error, PermissionError):
        return Unusable(NO_PERMISSION)
    if reason == "POWERED_OFF" or dbus_error == "NotReady":
        return Unusable(SWITCHED_OFF)
    if reason:
        return Unusable(NO_ADAPTER)
    no_bus = isinstance(error, FileNotFoundError | ConnectionRefusedError)
    if no_bus or dbus_error in ("ServiceUnknown", "NameHasNoOwner", "NoSuchUnit"):
        return Unusable(NO_SERVICE)
    if isinstance(error, BleakCharacteristicNotFoundError):
        return LinkLost("it is not this kind of device; `apneastream devices` tells its kind")
    return LinkLost(f"the connection failed ({str(error) or 'no answer'})")


@contextlib.asynccontextmanager
async def _guarded(limit_s: float) -> AsyncIterator[None]:
    """Every system has errors of its own, and ways to hang. They all end here as LinkLost."""
    try:
        async with asyncio.timeout(limit_s):
            yield
    except asyncio.CancelledError as error:
        task = asyncio.current_task()
        if task and task.cancelling():
            raise
        raise LinkLost(OUT_OF_RANGE) from error  # A drop cancels whatever was waiting for the device.
    except LinkLost:
        raise
    except Exception as error:
        raise _explained(error) from error


class Radio:
    """The adapter. It scans or connects for one device at a time, because BlueZ refuses to do more."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._seen: dict[str, tuple[float, BLEDevice]] = {}

    async def in_reach(self, seconds: float) -> list[Device]:
        """The supported devices, each under every kind that it is of, its best kind first."""
        found: dict[tuple[str, int], Device] = {}

        def note(seen: BLEDevice, advertised: AdvertisementData) -> bool:
            name = "".join(filter(str.isprintable, advertised.local_name or seen.name or ""))
            for rank, kind in enumerate(KINDS.values()):
                if isinstance(wire := kind.wire, Bluetooth) and (
                    name.startswith(wire.names) if wire.names else wire.service in advertised.service_uuids
                ):
                    key = (seen.address, rank)
                    faint = advertised.rssi < FAINT_DBM and (key not in found or found[key].faint)
                    found[key] = Device(kind, seen.address, name.strip(), faint=faint)
            return False

        await self._scan(note, seconds)
        return [found[key] for key in sorted(found)]

    @contextlib.asynccontextmanager
    async def connect(self, device: Device, receive: Receive) -> AsyncIterator[Link]:
        wire = device.kind.wire
        assert isinstance(wire, Bluetooth)
        link = None
        try:
            async with self._turn:
                found = await self._find(device.address.upper(), wire)
                async with _guarded(CONNECT_S + OPERATION_S):
                    link = _Connection(found, wire)
                    await link.client.connect()
                    link.lost = None  # On BlueZ, bleak retries an aborted attempt, and reports it as a drop.
            async with _guarded(OPERATION_S):
                for uuid in wire.notify:
                    await link.client.start_notify(uuid, lambda _, data: receive(bytes(data)))
            yield link
        finally:
            if link:
                with contextlib.suppress(LinkLost):
                    async with _guarded(OPERATION_S):
                        await link.client.disconnect()

    async def _find(self, address: str, wire: Bluetooth) -> BLEDevice:
        """Connecting to a device that is not there takes long, and can spoil later scans."""
        loop = asyncio.get_running_loop()
        self._seen = {key: each for key, each in self._seen.items() if loop.time() - each[0] < SCAN_S}

        def note(seen: BLEDevice, _: AdvertisementData) -> bool:
            self._seen[seen.address.upper()] = (loop.time(), seen)
            return address in self._seen

        if address not in self._seen:
            await self._scan(note, SCAN_S)
        if address in self._seen:
            return self._seen.pop(address)[1]
        # After a crash the system may still hold the connection, and a connected device does not advertise.
        with contextlib.suppress(LinkLost):
            async with _guarded(OPERATION_S):
                adapter = await bleak.BleakAdapter.get(backend=BACKENDS.get("adapter"))
                for held in await adapter.get_connected_devices([wire.service]):
                    if held.address.upper() == address:
                        return held
        raise LinkLost(OUT_OF_RANGE)

    async def _scan(self, enough: Callable[[BLEDevice, AdvertisementData], bool], seconds: float) -> None:
        async with _guarded(seconds + CONNECT_S):
            await bleak.BleakScanner.find_device_by_filter(enough, seconds, backend=BACKENDS.get("scanner"))  # type: ignore[arg-type]


class _Connection(Link):
    def __init__(self, found: BLEDevice, wire: Bluetooth) -> None:
        self.client = bleak.BleakClient(
            found, self._dropped, timeout=CONNECT_S, backend=BACKENDS.get("client")
        )
        self._wire = wire

    def _dropped(self, _: bleak.BleakClient) -> None:
        self.lost = OUT_OF_RANGE

    async def write(self, data: bytes) -> None:
        async with _guarded(OPERATION_S):
            uuid = self._wire.write or ""
            if (target := self.client.services.get_characteristic(uuid)) is None:
                raise BleakCharacteristicNotFoundError(uuid)
            await self.client.write_gatt_char(target, data, "write-without-response" not in target.properties)

    async def battery_percent(self) -> int | None:
        with contextlib.suppress(LinkLost):
            async with _guarded(OPERATION_S):
                if self.client.services.get_characteristic(BATTERY_LEVEL):
                    return (await self.client.read_gatt_char(BATTERY_LEVEL))[0]
        return None
