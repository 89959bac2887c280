"""`devices`, `auto` and the `[devices]` table, and what is said when the hardware cannot be used."""

import errno
import os
import socket
import sys
import threading
from types import SimpleNamespace

import pytest
from bleak.exc import BleakBluetoothNotAvailableError, BleakBluetoothNotAvailableReason, BleakDBusError
from click.testing import CliRunner

from replay.errors import InputError
from stream.cli import cli
from stream.cli.tools import choosing
from stream.sources.devices import bluetooth, serial_port
from stream.sources.devices.link import Unusable
from tests.stream.sources.devices.pty_device import PtyDevice
from tests.stream.sources.devices.virtual import Air, in_virtual_time


@pytest.fixture
def room(monkeypatch):
    """A list of (kind, options, in range) for the devices that each search finds around it."""
    devices = []

    async def among_them(work):
        async with Air() as air:
            for kind, options, in_range in devices:
                device = await air.add(kind, **options)
                if not in_range:
                    await device.leave()
            return await work

    monkeypatch.setattr(choosing, "asyncio", SimpleNamespace(run=lambda w: in_virtual_time(among_them(w))))
    return devices


@pytest.fixture
def cable(monkeypatch):
    with PtyDevice() as device:
        ports = [
            SimpleNamespace(device=device.port, vid=0x10C4, pid=0xEA60),
            SimpleNamespace(device="a modem", vid=1, pid=2),
        ]
        monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)
        yield device


def ring(name, in_range=True):
    return ("viatom", {"name": name}, in_range)


def chosen(folder, *options, table=None):
    return [(d.bed, d.kind.name, d.name) for d in choosing.devices_for(options, "home", table or {}, folder)]


def devices_command(folder, *options):
    return (
        CliRunner().invoke(cli, ["devices", "--state", str(folder), *options], catch_exceptions=False).output
    )


def answering(monkeypatch, number):
    monkeypatch.setattr("sys.stdin", SimpleNamespace(isatty=lambda: True))
    monkeypatch.setattr("click.termui.visible_prompt_func", lambda _: str(number))


def test_devices_lists_every_kind_in_reach_and_what_it_was_tested_against(room, cable, tmp_path):
    room += [(kind, {}, True) for kind in ("heart-rate", "plx", "viatom", "pc60fw", "berry")]
    room += [("polar-ecg", {"advertises": "180D"}, True), ("pc60fw", {"name": "A lamp"}, True)]
    known, _, found = devices_command(tmp_path).partition("--device")
    assert "No kind has been tested on hardware" in known and "packets built from the maker's sheet" in known
    kinds = [line.split()[1].partition(":")[0] for line in found.splitlines()[2:]]
    assert kinds == [
        "heart-rate",
        "plx",
        "viatom",
        "pc60fw",
        "berry",
        "heart-rate",
        "polar-ecg",
        "cms50",
        "cms50-old",
    ]
    assert "\0" not in found and cable.listen() == b""


def test_auto_keeps_to_its_ring_when_only_the_neighbours_is_in_reach(room, tmp_path):
    room[:] = [ring("O2Ring mine"), ring("O2Ring next door", False)]
    assert chosen(tmp_path, "auto") == [("home", "viatom", "O2Ring mine")]
    room[:] = [ring("O2Ring mine", False), ring("O2Ring next door")]
    assert chosen(tmp_path, "auto") == [("home", "viatom", "O2Ring mine")]
    assert "not in reach" in devices_command(tmp_path)
    devices_command(tmp_path, "--forget")
    assert chosen(tmp_path, "auto") == [("home", "viatom", "O2Ring next door")]


def test_auto_asks_among_several_and_refuses_where_it_cannot_ask(room, tmp_path, monkeypatch):
    room += [ring("O2Ring 1"), ring("O2Ring 2")]
    with pytest.raises(
        InputError, match=r"--device viatom:\S+ for O2Ring 1; --device viatom:\S+ for O2Ring 2"
    ):
        chosen(tmp_path, "auto")
    answering(monkeypatch, 2)
    assert chosen(tmp_path, "auto") == [("home", "viatom", "O2Ring 2")]
    answering(monkeypatch, 1)
    assert chosen(tmp_path, "auto") == [("home", "viatom", "O2Ring 2")]


def test_auto_does_not_take_a_lone_ring_that_is_far_away(room, tmp_path, monkeypatch):
    room += [ring("O2Ring next door")]
    monkeypatch.setattr(Air, "rssi", -90)
    with pytest.raises(InputError, match="O2Ring next door, far away"):
        chosen(tmp_path, "auto")


def test_a_kind_narrows_the_choice_and_a_polar_is_one_device(room, tmp_path):
    room += [("polar-ecg", {"advertises": "180D"}, True)]
    assert chosen(tmp_path / "1", "auto") == [("home", "heart-rate", "Polar H10 A1B2")]
    room += [ring("O2Ring 1")]
    assert [kind for _, kind, _ in chosen(tmp_path / "2", "viatom", "polar-ecg")] == ["viatom", "polar-ecg"]


def test_auto_never_guesses_what_is_on_a_cable(room, cable, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=f"--device cms50:{cable.port} for a cable.*; --device cms50-old:"):
        chosen(tmp_path, "auto")
    with pytest.raises(
        InputError, match=f"--device cms50:{cable.port} for a cable.*; --device cms50:a modem"
    ):
        chosen(tmp_path, "cms50")
    answering(monkeypatch, 1)
    assert chosen(tmp_path, "cms50") == [("home", "cms50", "")] and cable.listen() == b""


def test_a_lone_ring_is_not_taken_against_an_earlier_choice(room, tmp_path):
    room[:] = [ring("O2Ring mine"), ring("O2Ring next door", False)]
    assert chosen(tmp_path, "auto") == chosen(tmp_path, "viatom")
    with pytest.raises(InputError, match="which device is bed ben's"):
        chosen(tmp_path, table={"ben": "auto"})
    chosen(tmp_path / "2", "auto")
    room[:] = [ring("O2Ring mine", False), ring("O2Ring next door")]
    with pytest.raises(InputError, match="which device is bed home's"):
        chosen(tmp_path / "2", "viatom")


def test_a_missing_library_stops_only_its_own_devices(cable, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "bleak", None)
    monkeypatch.delitem(sys.modules, bluetooth.__name__)
    assert cable.option in devices_command(tmp_path) and chosen(tmp_path, cable.option)
    with pytest.raises(InputError, match="pip install bleak"):
        chosen(tmp_path, "viatom:AA:01")


def test_the_table_maps_devices_to_beds_and_the_option_wins(room, tmp_path):
    table = {"anna": ["viatom:AA:01", "heart-rate:AA:02"], "ben": "plx:AA:03"}
    assert chosen(tmp_path, table=table) == [
        ("anna", "viatom", ""),
        ("anna", "heart-rate", ""),
        ("ben", "plx", ""),
    ]
    assert chosen(tmp_path, "berry:AA:04", table=table) == [("home", "berry", "")]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"anna": "o2ring"}, "'o2ring' is no kind of device. Use one of berry, cms50,"),
        ({"anna": ["viatom:A", "berry:B"]}, "both give bed anna its spo2"),
        ({"anna": "viatom:A", "ben": "viatom:a"}, "given twice"),
        ({"a/b": "viatom:A"}, "cannot name a bed"),
        ({"anna": "auto", "ben": "plx:B"}, "which device is bed anna's"),
        ({"anna": "berry"}, "no supported device is in reach"),
        ({"anna": "cms50:/no/such/port"}, "there is no serial port /no/such/port. Plug"),
    ],
)
def test_what_cannot_work_is_refused(room, tmp_path, table, message):
    room += [ring("O2Ring 1")]
    with pytest.raises(InputError, match=message):
        chosen(tmp_path, table=table)


@pytest.mark.parametrize("content", ["{", '{"format": 2}'])
def test_an_unreadable_choice_is_not_replaced_by_a_guess(room, tmp_path, content):
    (tmp_path / "devices.json").write_text(content)
    with pytest.raises(InputError, match="devices --forget"):
        chosen(tmp_path, "auto")


def unavailable(reason):
    return BleakBluetoothNotAvailableError("", BleakBluetoothNotAvailableReason[reason])


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (unavailable("NO_BLUETOOTH"), "no Bluetooth Low Energy adapter. Plug in"),
        (unavailable("POWERED_OFF"), "switched off. Switch it on"),
        (unavailable("DENIED_BY_USER"), "no permission"),
        (BleakDBusError("org.freedesktop.DBus.Error.AccessDenied", []), "no permission"),
        (BleakDBusError("org.freedesktop.DBus.Error.ServiceUnknown", []), "systemctl start bluetooth"),
    ],
)
def test_no_adapter_or_no_permission_gets_its_remedy(tmp_path, monkeypatch, error, remedy):
    def refuse(*_, **__):
        raise error

    monkeypatch.setitem(bluetooth.BACKENDS, "scanner", refuse)
    for option in ("auto", "viatom:AA:01"):
        with pytest.raises(InputError, match=remedy):
            chosen(tmp_path, option)


def test_bleak_itself_without_a_bus_and_with_one_that_refuses(tmp_path):
    with pytest.raises(InputError, match="Bluetooth service is not running"):
        chosen(tmp_path, "auto")

    def refuse():
        with bus.accept()[0] as client:
            client.recv(100)
            client.sendall(b"REJECTED EXTERNAL\r\n")
            client.recv(100)

    with socket.socket(socket.AF_UNIX) as bus:
        bus.bind(os.environ["DBUS_SYSTEM_BUS_ADDRESS"].partition("=")[2])
        bus.listen()
        threading.Thread(target=refuse, daemon=True).start()
        with pytest.raises(InputError, match="no permission to use Bluetooth"):
            chosen(tmp_path, "auto")


def test_a_forbidden_or_busy_port_gets_its_remedy(cable, tmp_path, monkeypatch):
    (device,) = choosing.devices_for([cable.option], "home", {}, tmp_path)
    with serial_port._open(device), pytest.raises(Unusable, match="another program is using"):
        serial_port._open(device)

    def forbid(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patched:
        patched.setattr(os, "access", lambda *_: False)
        with pytest.raises(InputError, match="usermod -aG dialout"):
            chosen(tmp_path, cable.option)
        patched.setattr(os, "open", forbid)
        with pytest.raises(Unusable, match="usermod -aG dialout"):
            serial_port._open(device)
