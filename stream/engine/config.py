"""The config file: one table per operator and per part, with overrides per bed."""

import difflib
import pkgutil
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec

from replay.errors import InputError
from stream.core.models import SHIPPED, ModelSet
from stream.core.settings import Settings
from stream.engine import wiring
from stream.engine.intake.state import IntakeSettings
from stream.engine.plugins import Plugins, beside, load_plugins
from stream.operators.base import Operator
from stream.operators.inference import interval

T = TypeVar("T")
Table = Mapping[str, Any]

PROFILES = ("adult", "child")
# Named rather than imported, so that a replay does not load the libraries behind the tables it lacks.
SECTIONS = {
    "mqtt": "stream.transport.mqtt.settings:MqttSettings",
    "lsl": "stream.sources.lsl.source:LslSettings",
    "record": "stream.sinks.recorder:RecordSettings",
    "http": "stream.sinks.web.settings:HttpSettings",
    "report": "stream.sinks.report.settings:ReportSettings",
    "webhook": "stream.sinks.webhook:WebhookSettings",
    "notify": "stream.sinks.notify.settings:NotifySettings",
    "devices": "stream.sources.devices.settings:DeviceTable",
    "state": "stream.sinks.store.settings:StateSettings",
    "service": "stream.runtime.service:ServiceSettings",
    "cluster": "stream.runtime.cluster.settings:ClusterSettings",
}


class ModelSettings(Settings, frozen=True):
    #: Models here replace the shipped ones of the same name.
    folder: str | None = None
    enabled: bool = True


class Limits(Settings, frozen=True):
    max_beds: Annotated[int, msgspec.Meta(ge=1)] = 5000


class BedConfig(NamedTuple):
    profile: str
    intake: IntakeSettings
    settings: dict[str, Any]


class Config:
    """Checked as a whole when it is made. A bed's settings are, from weakest to strongest: the
    defaults of its profile, the operator's table, and the same table under `[beds.NAME]`.
    """

    def __init__(
        self, tables: Table | None = None, operators: Sequence[type[Operator]] = (), source: str = "config"
    ) -> None:
        if not isinstance(tables, Mapping | None):
            raise InputError(f"Config takes a dict of tables, not {tables!r}. Read a file with Config.load.")
        self.tables = dict(tables or {})
        self.source = source
        self.models = self._convert(self.tables.get("models", {}), ModelSettings, "models")
        self.limits = self._convert(self.tables.get("limits", {}), Limits, "limits")
        self.plugins = self._convert(self.tables.get("plugins", {}), Plugins, "plugins")
        self._given = tuple(operators)
        other_tables = {*SECTIONS, "models", "limits", "plugins", "beds"}
        try:
            self.plugin_classes = load_plugins(self.plugins, operators, {*other_tables, "profile", "intake"})
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        self.operators = wiring.declare(self.plugin_classes["operators"])
        self._bed_keys = {"profile", "intake", *(kind.name for kind in self.operators)}
        edges = [
            kind for key in ("sources", "sinks") for kind in self.plugin_classes[key] if kind.settings_type
        ]
        self._check_keys(self.tables, {*self._bed_keys, *other_tables, *(kind.name for kind in edges)}, "")
        for kind in edges:
            self.settings_of(kind)
        self._default = self._resolve({}, "")
        beds = self._convert(self.tables.get("beds", {}), dict[str, dict[str, Any]], "beds")
        self._beds = {name: self._resolve(table, f"beds.{name}.") for name, table in beds.items()}
        for name in SECTIONS.keys() & self.tables.keys():
            self.section(name)

    @classmethod
    def load(
        cls, path: str | Path | None, overrides: Table | None = None, operators: Sequence[type[Operator]] = ()
    ) -> "Config":
        """Read a TOML file, if there is one. `overrides` stand for command-line options, and win."""
        if path is None:
            return cls(overrides, operators)
        try:
            tables = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Check the path of the config file.") from error
        except UnicodeDecodeError as error:
            raise InputError(f"{path}: not UTF-8 text. Save the config file as UTF-8.") from error
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: {error}. Correct the TOML there.") from error
        if isinstance(tables.get("plugins"), dict):
            tables["plugins"] = beside(Path(path).parent, tables["plugins"])
        return cls(merged(tables, overrides or {}), operators, str(path))

    def with_operators(self, operators: Sequence[type[Operator]]) -> "Config":
        if not isinstance(operators, Iterable) or isinstance(operators, str):
            raise InputError(f"operators must be a list of Operator classes, not {operators!r}.")
        new = [kind for kind in operators if kind not in self._given]
        return Config(self.tables, [*self._given, *new], self.source) if new else self

    def section(self, name: str) -> Any:
        return self._convert(self.tables.get(name, {}), pkgutil.resolve_name(SECTIONS[name]), name)

    def settings_of(self, kind: Any) -> Any:
        """The table of a plugin source or sink."""
        return self._convert(self.tables.get(kind.name, {}), kind.settings_type, kind.name)

    def for_bed(self, name: str, profile: str | None = None) -> BedConfig:
        """With `profile`, for a night that began under that one."""
        bed = self._beds.get(name, self._default)
        if profile in (None, bed.profile):
            return bed
        return self._resolve(
            {**self.tables.get("beds", {}).get(name, {}), "profile": profile}, f"beds.{name}."
        )

    def model_set(self) -> ModelSet:
        if not self.models.enabled:
            return ModelSet(())
        if self.models.folder is None:
            return ModelSet()
        folder = Path(self.models.folder).expanduser()
        if not (any(folder.glob("*.onnx")) or (folder / interval.FILE_NAME).is_file()):
            raise InputError(f"{self.source}: [models] folder: no .onnx file in {folder}. Check the path.")
        return ModelSet((folder, SHIPPED))

    def _resolve(self, own: Table, prefix: str) -> BedConfig:
        self._check_keys(own, self._bed_keys, prefix.rstrip("."))
        profile = own.get("profile", self.tables.get("profile", "adult"))
        if profile not in PROFILES:
            raise InputError(f"{self.source}: {prefix}profile is {profile!r}. Use {' or '.join(PROFILES)}.")

        def settings(name: str, kind: type[T], defaults: Table) -> T:
            table = merged({name: defaults}, self.tables, own)[name]
            return self._convert(table, kind, prefix + name)

        return BedConfig(
            profile,
            settings("intake", IntakeSettings, {}),
            {
                kind.name: settings(
                    kind.name, kind.settings_type, kind.child_defaults if profile == "child" else {}
                )
                for kind in self.operators
            },
        )

    def _check_keys(self, table: Table, known: Iterable[str], where: str) -> None:
        for key in table.keys() - set(known):
            place = f"[{where}]" if where else "the top level"
            raise InputError(f"{self.source}: unknown key {key!r} in {place}. {_suggest(key, known)}")

    def _convert(self, table: Any, kind: type[T], name: str) -> T:
        try:
            return msgspec.convert(table, kind)
        except msgspec.ValidationError as error:
            problem, _, path = str(error).partition(" - at `$")
            where = name + path.rstrip("`")
            if unknown := re.search("unknown field `(.*)`", problem):
                fields = () if path else getattr(kind, "__struct_encode_fields__", ())
                text = f"unknown key {unknown[1]!r} in [{where}]. {_suggest(unknown[1], fields)}"
            else:
                table_name, _, key = where.rpartition(".") if path else (name, "", "")
                text = f"[{table_name}] {key}".rstrip() + f": {problem.rstrip('.')}."
            raise InputError(f"{self.source}: {text}") from error


def _suggest(key: str, known: Iterable[str]) -> str:
    names = sorted(known)
    if close := difflib.get_close_matches(key, names, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Use one of: {', '.join(names)}." if names else "Check its spelling, or remove it."


def merged(*tables: Table) -> dict[str, Any]:
    """Later tables win, key by key at every depth."""
    result: dict[str, Any] = {}
    for table in tables:
        for key, value in table.items():
            both = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
            result[key] = merged(result[key], value) if both else value
    return result
