"""One module for each kind of device. A module here that defines `KIND` is all that a new one needs."""

import importlib
import pkgutil

from replay.errors import InputError
from stream.sources.devices.kind import Kind

_FOUND = [importlib.import_module(f"{__name__}.{each.name}").KIND for each in pkgutil.iter_modules(__path__)]
#: For a device that is of several kinds, the first is used: SpO2, then beats, then the ECG.
KINDS: dict[str, Kind] = {
    kind.name: kind for kind in sorted(_FOUND, key=lambda k: ("spo2" not in k.roles, "rr" not in k.roles))
}


def kind_named(name: str) -> Kind:
    if kind := KINDS.get(name.strip().lower()):
        return kind
    raise InputError(f"{name[:40]!r} is no kind of device. Use one of {', '.join(sorted(KINDS))}.")
