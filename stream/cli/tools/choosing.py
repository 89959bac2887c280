"""Which device `--device auto` means. It must never become the neighbour's."""

import asyncio
import sys
from collections.abc import Sequence
from pathlib import Path

import click
import msgspec

from replay.errors import InputError
from stream.core.health import log
from stream.sinks.files import write_whole
from stream.sources.devices.kind import Bluetooth, Kind, Serial
from stream.sources.devices.kinds import kind_named
from stream.sources.devices.link import LinkLost
from stream.sources.devices.settings import AUTO, Device, DeviceTable, Wanted, check_together, wanted_in
from stream.sources.devices.source import check_usable, ports, radio

FILE_NAME, FORMAT = "devices.json", 1
#: The whole time is waited, since the device that answers first need not be the only one.
SCAN_S = 8.0
#: About two minutes, in which to put a ring on.
PROMPT_SEARCHES = 15
HINT = "Put it on or plug it in, and close its phone app, which keeps it to itself"


class _Choice(msgspec.Struct):
    bed: str
    #: `auto`, or the kind that was given without an address.
    asked: str
    kind: str
    address: str
    name: str


class _Choices(msgspec.Struct):
    format: int = FORMAT
    chosen: list[_Choice] = []


def look_around(kind: Kind | None = None, seconds: float = SCAN_S) -> tuple[list[Device], str | None]:
    """The devices in reach, and what could not be searched, if so."""
    found: list[Device] = []
    faults = []
    for wire in (type(kind.wire),) if kind else (Bluetooth, Serial):
        try:
            if wire is Bluetooth:
                found += asyncio.run(radio().in_reach(seconds))
            else:
                found += ports().cables(any_chip=kind is not None)
        except LinkLost as error:
            faults.append(f"{error}.")
    return [device for device in found if kind in (None, device.kind)], " Also, ".join(faults) or None


def devices_for(options: Sequence[str], bed: str, table: DeviceTable, folder: Path) -> list[Device]:
    """The devices of `--device`, which feed `bed`, or else those of the `[devices]` table."""
    wanted = [Wanted.parse(bed, text) for text in options] or wanted_in(table)
    devices = [Device(kind, address, bed=bed) for bed, kind, address in wanted if kind and address]
    open_choices = [each for each in wanted if not each.address]
    choices = _load(folder / FILE_NAME) if open_choices else _Choices()
    unused, known = list(choices.chosen), len(choices.chosen)
    one_bed = len({each.bed for each in wanted}) == 1
    for each in open_choices:
        asked = each.kind.name if each.kind else AUTO
        if choice := next((c for c in unused if (c.bed, c.asked) == (each.bed, asked)), None):
            unused.remove(choice)
            devices.append(Device(kind_named(choice.kind), choice.address, choice.name, each.bed))
            log.info("using %s, as before. `apneastream devices --forget` undoes that", devices[-1].label)
        else:
            device = _choose(each, devices, one_bed, choices.chosen[:known])._replace(bed=each.bed)
            devices.append(device)
            choices.chosen.append(_Choice(each.bed, asked, device.kind.name, device.address, device.name))
            log.info("chose %s (%s) for bed %s, and will keep to it", device.label, device.option, each.bed)
    check_together(devices)
    if devices:
        asyncio.run(check_usable(devices))
    if len(choices.chosen) > known:
        _save(folder / FILE_NAME, choices)
    return devices


def described(device: Device) -> str:
    if isinstance(device.kind.wire, Serial):
        return f"a cable that may lead to: {device.kind.models}"
    return (device.name or device.kind.models) + (", far away" if device.faint else "")


def remembered(folder: Path) -> dict[str, str]:
    """`KIND:ADDRESS` -> bed"""
    return {f"{choice.kind}:{choice.address}": choice.bed for choice in _load(folder / FILE_NAME).chosen}


def _choose(wanted: Wanted, taken: Sequence[Device], one_bed: bool, earlier: Sequence[_Choice]) -> Device:
    """A single device in reach could be either sleeper's, or one that came by long after the start."""
    can_ask = sys.stdin is not None and sys.stdin.isatty()
    if can_ask:
        log.info("looking for a device. %s", HINT)
    searches = 1
    while not (found := _candidates(wanted.kind, taken)):
        searches += 1
        if not can_ask:
            raise InputError(f"no supported device is in reach. {HINT}, then try again.")
    if (
        len(found) == 1
        and one_bed
        and searches <= PROMPT_SEARCHES
        and _is_plain(found[0], wanted.bed, earlier)
    ):
        return found[0]
    if not can_ask:
        options = "; ".join(f"--device {each.option} for {described(each)}" for each in found)
        raise InputError(f"which device is bed {wanted.bed}'s? Choose one of {options}.")
    for number, each in enumerate(found, 1):
        click.echo(f"{number}. {described(each)} ({each.option})", err=True)
    question = f"Which one is for bed {wanted.bed}? Type its number, or press Ctrl-C for none"
    return found[click.prompt(question, type=click.IntRange(1, len(found)), err=True) - 1]


def _is_plain(device: Device, bed: str, earlier: Sequence[_Choice]) -> bool:
    """Whether it can be taken unasked. A cable cannot: what it leads to must not be sent commands."""
    for choice in earlier:
        same = choice.address.lower() == device.address.lower()
        if choice.bed != bed and same:
            return False
        if choice.bed == bed and not same and set(kind_named(choice.kind).roles) & set(device.kind.roles):
            return False
    return isinstance(device.kind.wire, Bluetooth) and not device.faint


def _candidates(kind: Kind | None, taken: Sequence[Device]) -> list[Device]:
    found, fault = look_around(kind, SCAN_S)
    if fault and not found:
        raise InputError(fault)
    used, candidates = {device.address.lower() for device in taken}, []
    for device in found:
        if device.address.lower() not in used:
            candidates.append(device)
            if isinstance(device.kind.wire, Bluetooth):  # Its other kinds are not other devices.
                used.add(device.address.lower())
    return candidates


def _load(path: Path) -> _Choices:
    remedy = "Run `apneastream devices --forget`, and choose again."
    try:
        choices = msgspec.json.decode(path.read_bytes(), type=_Choices)
    except FileNotFoundError:
        return _Choices()
    except (OSError, msgspec.DecodeError) as error:
        raise InputError(f"{path}: the chosen devices cannot be read ({error}). {remedy}") from error
    if choices.format > FORMAT:
        raise InputError(f"{path} was written by a newer apneastream. {remedy}")
    return choices


def _save(path: Path, choices: _Choices) -> None:
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path.parent}: {error.strerror}. Give another --state folder.") from error
    write_whole(path, msgspec.json.format(msgspec.json.encode(choices)))
