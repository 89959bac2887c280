"""Virtual Bluetooth devices: Bumble's whole stack on both sides, behind bleak's backend interface."""

import asyncio
import contextlib
import gc
import selectors

from bleak.backends.adapter import BaseBleakAdapter
from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.client import BaseBleakClient
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner
from bleak.backends.service import BleakGATTService, BleakGATTServiceCollection
from bleak.uuids import normalize_uuid_str
from bumble import att, controller, gatt_server, hci, host, l2cap
from bumble.controller import Controller
from bumble.core import UUID, AdvertisingData
from bumble.device import Device, Peer
from bumble.gatt import Characteristic, CharacteristicValue, Service
from bumble.hci import Address
from bumble.host import Host
from bumble.link import LocalLink

from stream.sources.devices import bluetooth

# Bumble formats every packet for a debug log that is off, which takes much of a night's time.
for packet in (att.ATT_PDU, hci.HCI_AclDataPacket, hci.HCI_Event, l2cap.L2CAP_PDU):
    packet.__str__ = object.__repr__
for module in (controller, gatt_server, host, l2cap):
    module.color = lambda text, *_, **__: text

Property = Characteristic.Properties
NOTIFY, WRITE = Property.NOTIFY, Property.WRITE_WITHOUT_RESPONSE
#: kind -> name, service, the characteristic that sends, the one that takes commands and its properties
PROFILES = {
    "heart-rate": ("HRM-Dual:123", "180D", "2A37", None, None),
    "plx": ("Oximeter", "1822", "2A5F", None, None),
    "polar-ecg": (
        "Polar H10 A1B2",
        *(f"fb005c8{n}-02e7-f387-1cad-8acd2d8df0c8" for n in (0, 2, 1)),
        Property.WRITE | Property.INDICATE,
    ),
    "viatom": (
        "O2Ring 1234",
        "14839ac4-7d7e-415c-9a42-167340cf2339",
        "0734594a-a8e7-4b1a-a6b1-cd5243059a57",
        "8b00ace7-eb0b-49b0-bbe9-9aee0a26e1a3",
        WRITE,
    ),
    "pc60fw": ("PC-60F_SN123", *(f"6e40000{n}-b5a3-f393-e0a9-e50e24dcca9e" for n in (1, 3, 2)), WRITE),
    "berry": (
        "BerryMed\0\0",
        "49535343-fe7d-4ae5-8fa9-9fafd205e455",
        "49535343-1e4d-4bd9-ba61-23c647249616",
        None,
        None,
    ),
}


class _Skipping(selectors.DefaultSelector):
    now = 0.0
    #: Work that is in other threads, and takes no virtual time.
    threads = 0

    def select(self, timeout=None):
        if self.threads or timeout is None:
            return super().select(0 if timeout == 0 else None)
        self.now += timeout
        return []


class VirtualTime(asyncio.SelectorEventLoop):
    """A loop that jumps to its next timer, so that a night with all its timeouts takes seconds."""

    def __init__(self):
        self.selector = _Skipping()
        super().__init__(self.selector)

    def time(self):
        return self.selector.now

    def run_in_executor(self, *work):
        future = super().run_in_executor(*work)
        self.selector.threads += 1
        future.add_done_callback(lambda _: setattr(self.selector, "threads", self.selector.threads - 1))
        return future


def in_virtual_time(work):
    gc.freeze()  # Or each collection among Bumble's many small objects would visit all that is loaded.
    try:
        with asyncio.Runner(loop_factory=VirtualTime) as runner:
            return runner.run(work)
    finally:
        gc.unfreeze()


class Peripheral:
    """`on_write` is called with each command. `battery` gives it the standard battery service."""

    def __init__(self, air, kind, name=None, battery=None, advertises=None):
        usual_name, service, sends, takes, properties = PROFILES[kind]
        self.kind, self.name, self.battery = kind, name or usual_name, battery
        self.written, self.on_write, self.connections = [], None, 0
        self.device, self.address = air.new_device()
        self.sends = Characteristic(sends, NOTIFY, Characteristic.READABLE, b"")
        value = CharacteristicValue(write=self._take)
        self.takes = takes and Characteristic(takes, properties, Characteristic.WRITEABLE, value)
        self.device.add_service(Service(service, [each for each in (self.sends, self.takes) if each]))
        if battery is not None:
            level = CharacteristicValue(read=lambda _: bytes([self.battery]))
            self.device.add_service(
                Service("180F", [Characteristic("2A19", Property.READ, Characteristic.READABLE, level)])
            )
        self._advertised = [(AdvertisingData.COMPLETE_LOCAL_NAME, self.name.encode())]
        if len(short := advertises or service) == 4:
            self._advertised.append(
                (AdvertisingData.COMPLETE_LIST_OF_16_BIT_SERVICE_CLASS_UUIDS, bytes(UUID(short)))
            )
        self.in_range, self.connection = False, None
        self.device.on("connection", self._connected)

    @property
    def option(self):
        return f"{self.kind}:{self.address}"

    async def come(self):
        self.in_range = True
        if not self.device.powered_on:
            await self.device.power_on()
        await self.device.start_advertising(
            advertising_data=bytes(AdvertisingData(self._advertised)),
            advertising_interval_min=900,
            advertising_interval_max=900,
        )
        return self

    async def leave(self):
        self.in_range = False
        await self.device.stop_advertising()
        if self.connection:
            await self.connection.disconnect()

    async def send(self, data):
        if self.connection:
            await self.device.notify_subscriber(self.connection, self.sends, data)

    async def reply(self, data):
        await self.device.indicate_subscriber(self.connection, self.takes, data)

    def _take(self, _, data):
        self.written.append(bytes(data).hex())
        if self.on_write:
            self._answering = asyncio.create_task(self.on_write(bytes(data)))

    def _connected(self, connection):
        self.connection = connection
        self.connections += 1
        connection.on("disconnection", self._disconnected)

    def _disconnected(self, _):
        self.connection = None
        if self.in_range:
            self._advertising = asyncio.create_task(self.come())


class Air:
    """Everything in one room, with the computer's adapter. While it is open, bleak uses nothing else."""

    rssi = -60

    def __init__(self, mtu=517):
        self.link, self.mtu, self._count = LocalLink(), mtu, 0
        self.central, _ = self.new_device()
        #: Connections that the system holds: address -> Bumble's
        self.held = {}
        self.scanning = False

    def new_device(self):
        self._count += 1
        address = f"F0:F1:F2:F3:F4:{self._count:02X}"
        chip = Controller(address, link=self.link, public_address=address)
        chip.le_acl_data_packet_length = 600
        return Device(address=Address(address), host=Host(chip, chip)), address

    async def add(self, kind, **options):
        return await Peripheral(self, kind, **options).come()

    async def __aenter__(self):
        await self.central.power_on()
        for name, base in (("scanner", _Scanner), ("client", _Client), ("adapter", _Adapter)):
            bluetooth.BACKENDS[name] = type(base.__name__, (base,), {"air": self})
        return self

    async def __aexit__(self, *_):
        bluetooth.BACKENDS.clear()


def _uuid(uuid):
    return normalize_uuid_str(uuid.to_hex_str("-"))


class _Scanner(BaseBleakScanner):
    def __init__(self, detection_callback, service_uuids, *_, **__):
        super().__init__(detection_callback, service_uuids)

    async def start(self):
        assert not self.air.scanning, "BlueZ refuses a second scan"
        self.air.scanning = True
        self.air.central.on("advertisement", self._heard)
        await self.air.central.start_scanning(active=False)

    async def stop(self):
        self.air.scanning = False
        self.air.central.remove_listener("advertisement", self._heard)
        await self.air.central.stop_scanning()

    def _heard(self, heard):
        address = heard.address.to_string(False)
        name = heard.data.get(AdvertisingData.COMPLETE_LOCAL_NAME, raw=True).decode()
        uuids = heard.data.get(AdvertisingData.COMPLETE_LIST_OF_16_BIT_SERVICE_CLASS_UUIDS) or []
        data = AdvertisementData(name, {}, {}, list(map(_uuid, uuids)), None, self.air.rssi, ())
        self.call_detection_callbacks(self.create_or_update_device(address, address, name, None, data), data)


class _Adapter(BaseBleakAdapter):
    @classmethod
    async def get(cls, **_):
        return cls()

    async def get_connected_devices(self, _):
        return [BLEDevice(address, None, None) for address in self.air.held]


class _Client(BaseBleakClient):
    peer = None
    mtu_size = property(lambda self: self.air.mtu)
    is_connected = property(lambda self: self.peer is not None)

    async def connect(self, *_, **__):
        held = self.air.held
        connection = held[self.address] = held.get(self.address) or await self.air.central.connect(
            self.address
        )
        connection.on("disconnection", self._dropped)
        self.peer, self.services = Peer(connection), BleakGATTServiceCollection()
        with contextlib.suppress(Exception):  # A connection that was held has its size already.
            await self.peer.request_mtu(self.air.mtu)
        for service in await self.peer.discover_services():
            self.services.add_service(
                parent := BleakGATTService(service, service.handle, _uuid(service.uuid))
            )
            for each in await service.discover_characteristics():
                names = [flag.name.lower().replace("_", "-") for flag in each.properties]
                self.services.add_characteristic(
                    BleakGATTCharacteristic(each, each.handle, _uuid(each.uuid), names, lambda: 20, parent)
                )

    def _dropped(self, _):
        self.peer = None
        self.air.held.pop(self.address, None)
        self._disconnected_callback()

    async def disconnect(self):
        if self.peer:
            await self.peer.connection.disconnect()

    async def read_gatt_char(self, characteristic, **_):
        return bytearray(await characteristic.obj.read_value())

    async def write_gatt_char(self, characteristic, data, response):
        await characteristic.obj.write_value(bytes(data), response)

    async def start_notify(self, characteristic, callback, **_):
        await characteristic.obj.subscribe(lambda data: callback(bytearray(data)))

    async def _never(self, *_, **__):
        raise AssertionError("a device must not be asked for this")

    pair = unpair = read_gatt_descriptor = write_gatt_descriptor = stop_notify = _never
