"""Finding users' own operators, sources and sinks."""

import hashlib
import importlib.util
import pkgutil
import sys
from collections.abc import Sequence, Set
from pathlib import Path
from types import ModuleType
from typing import Any

from replay.errors import InputError
from stream.core.settings import Settings
from stream.engine.wiring import BUILT_IN

# Named rather than imported, since sources and sinks lie above the engine.
_BASES = {
    "operators": "stream.operators.base:Operator",
    "sources": "stream.sources.base:Source",
    "sinks": "stream.sinks.base:Sink",
}
#: Of built-in sources and sinks. Faults and queues are known by these names.
_EDGES = frozenset(
    (
        "http",
        "inbox",
        "jsonl",
        "lsl",
        "metrics",
        "mqtt",
        "recorder",
        "recordings",
        "report",
        "summary",
        "webhook",
    )
)


class Plugins(Settings, frozen=True):
    """Classes as `path/to/file.py:Name` or `module:Name`."""

    operators: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    sinks: tuple[str, ...] = ()


def beside(folder: Path, table: dict[str, Any]) -> dict[str, Any]:
    """The `[plugins]` table of a config file in this folder, with its paths made absolute."""

    def absolute(name: Any) -> Any:
        file, _, kind = str(name).rpartition(":")
        return f"{folder.absolute() / Path(file).expanduser()}:{kind}" if file.endswith(".py") else name

    return {key: list(map(absolute, v)) if isinstance(v, list) else v for key, v in table.items()}


def load_plugins(plugins: Plugins, operators: Sequence[Any], tables: Set[str]) -> dict[str, list[Any]]:
    """The classes by their key in `[plugins]`. `operators` were given in code; `tables` are taken names."""
    found = {key: [_load(key, name) for name in getattr(plugins, key)] for key in _BASES}
    found["operators"] += [kind for kind in operators if kind not in found["operators"]]
    taken = set(BUILT_IN)
    for key, classes in found.items():
        for kind in classes:
            base = pkgutil.resolve_name(_BASES[key])
            if not (isinstance(kind, type) and issubclass(kind, base)):
                raise InputError(f"[plugins] {key}: make {kind!r} a subclass of {base.__name__}.")
            name = getattr(kind, "name", None)
            if name == getattr(base, "name", "") and not kind.settings_type:  # type: ignore[attr-defined]
                continue  # A source or a sink without settings needs no name.
            if not (isinstance(name, str) and name):
                raise InputError(f"[plugins] {key}: {kind.__name__} has no name. Give the class a `name`.")
            has_table = getattr(kind, "settings_type", None) is not None
            if name in taken or (has_table and name in tables) or (key != "operators" and name in _EDGES):
                raise InputError(
                    f"[plugins] {key}: the name {name!r} is taken. Give {kind.__name__} another."
                )
            taken.add(name)
    return found


def _load(key: str, name: str) -> Any:
    file, _, kind = name.rpartition(":")
    try:
        if file.endswith(".py"):
            return getattr(_module_at(Path(file).expanduser().resolve()), kind)
        return pkgutil.resolve_name(name)
    except Exception as error:  # Importing runs the user's code.
        raise InputError(
            f"[plugins] {key}: cannot load {name!r} ({type(error).__name__}: {error}). "
            "Write path/to/file.py:Class, or module:Class for a module that Python can import."
        ) from error


def _module_at(path: Path) -> ModuleType:
    """Run once in a process, under a name that shadows no other module."""
    name = f"apneastream_plugin_{hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:12]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
