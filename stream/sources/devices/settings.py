"""Which devices feed which bed: `--device`, and the `[devices]` table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from replay.errors import InputError
from stream.core.bed_names import check_bed_name
from stream.sources.devices.kind import Kind
from stream.sources.devices.kinds import kind_named

if TYPE_CHECKING:
    from stream.engine.config import Config

#: bed -> one `KIND[:ADDRESS]`, or several
DeviceTable = dict[str, str | list[str]]
AUTO = "auto"
#: A ring that is back after an hour, on its charger perhaps, goes on with the same night.
END_AFTER_SILENCE_S = 7200.0


class Wanted(NamedTuple):
    """What the user asked for. A kind or an address that is missing has yet to be chosen."""

    bed: str
    kind: Kind | None
    address: str | None

    @classmethod
    def parse(cls, bed: str, text: str) -> "Wanted":
        check_bed_name(bed)
        if text.strip().lower() == AUTO:
            return cls(bed, None, None)
        name, _, address = text.partition(":")
        return cls(bed, kind_named(name), address.strip() or None)


class Device(NamedTuple):
    kind: Kind
    #: A Bluetooth address (a UUID on macOS), or a serial port.
    address: str
    #: What it calls itself, if that is known.
    name: str = ""
    bed: str = ""
    #: Its signal was so weak that it may be behind a wall.
    faint: bool = False

    @property
    def option(self) -> str:
        return f"{self.kind.name}:{self.address}"

    @property
    def label(self) -> str:
        return self.name or self.option


def wanted_in(table: DeviceTable) -> list[Wanted]:
    try:
        return [
            Wanted.parse(bed, text)
            for bed, texts in table.items()
            for text in ([texts] if isinstance(texts, str) else texts)
        ]
    except InputError as error:
        raise InputError(f"[devices] in the config: {error}") from error


def with_device_defaults(config: "Config") -> "Config":
    from stream.engine.config import Config, merged

    defaults = {"service": {"end_after_silence_s": END_AFTER_SILENCE_S}}
    return Config(merged(defaults, config.tables), source=config.source)


def check_together(devices: Sequence[Device]) -> None:
    for i, device in enumerate(devices):
        for other in devices[:i]:
            if other.address.lower() == device.address.lower():
                raise InputError(f"{device.address} is given twice. A device feeds one bed, as one kind.")
            if other.bed == device.bed and (shared := set(other.kind.roles) & set(device.kind.roles)):
                raise InputError(
                    f"{other.label} and {device.label} would both give bed {device.bed} its {max(shared)}. "
                    "Give each sleeper a bed under [devices] in a config file."
                )
