"""Whether a signal may have a role. Every file format and LSL go by these rules.

A label only suggests a role. The signal gets it if its type, unit and rate allow it too.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from replay.base import MAX_RATE_HZ, MAX_STEP_S, too_slow
from replay.roles import BREATHING_ROLES, UNITS
from replay.signal_names import is_derived, recognise, words

#: Readings come slower than this, unless a recorder repeats them.
WAVEFORM_HZ = 10
MAX_BEATS_HZ = 5
SKIN_CELSIUS = (25, 42)
AIR_PERCENT = (12, 45)
USUAL_SPO2 = (60, 100.5)
NAME_SEPARATORS = r"\s_.:/\-"

# What a unit measures, and the roles that can be measured so. A unit that is not listed allows any role.
_QUANTITIES = {
    "voltage": (r"[nuμm]?v|(nano|micro|milli)? ?volts?", ("ecg", *BREATHING_ROLES)),
    "temperature": (r"(°|º|deg(rees?)?)? ?(c|f|celsius|celcius|fahrenheit)|kelvin", ("flow",)),
    "share": (r"%|percent(age)?", ("spo2", *BREATHING_ROLES)),
    "rate": (r"bpm|(1|b|beats?)? ?(/|per) ?min(ute)?", ("pulse",)),
    "breathing rate": (r"brpm|rpm|(br|breaths?) ?(/|per) ?min(ute)?", ()),
    "time": (r"m?s|m?sec|(milli)?seconds?", ("rr",)),
    "pressure": (r"[cm]m ?h2o|[uμm]?bar|[hk]?pa", BREATHING_ROLES),
    "blood or gas pressure": (r"mm ?hg|torr", BREATHING_ROLES),
    "flow": (r"m?l ?/ ?(s|sec|m|min)|lpm", BREATHING_ROLES),
    "movement": (r"m?g|m/s(\^?2|²|/s)|(deg(rees)?|°|rad)(/s(ec(ond)?)?)?", ()),
    "conductance": (r"[uμ]s|micro ?siemens", ()),
    "level or concentration": (r"db|lux|ppm|[uμm]?mol(/l)?|m?g/d?l", ()),
}
# What a declared type measures, and the roles that such a sensor can have.
_KINDS = {
    "temperature": (r"thermopile|thermometer|temp(erature)?", ("flow",)),
    "movement": (r"acc(el\w*)?|gyro\w*|magnetometer|imu|mocap|motion|orientation|position|gaze", ()),
    "skin conductance": (r"eda|gsr|electrodermal\w*", ()),
    "something else": (
        r"markers?|triggers?|audio|video\w*|camera|optical ?flow|f?nirs|battery|humidity|quality|impedances?",
        (),
    ),
    "muscles or eyes": (r"emg|eog", ("ecg",)),
    "light through the skin": (r"ppg\w*|pleth\w*|bvp", ("spo2", "pulse", "rr")),
    "breathing": (r"resp(iration|iratory)?|breathing", ("spo2", "pulse", "ecg", *BREATHING_ROLES)),
}
_UNIT_IN_LABEL = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$|[ _,](%|[uµμm]V|°[CF]|deg[CF]|bpm|mmHg)\s*$")
_NAMES_AIRFLOW = re.compile(r"fl[ou]|air|nasal|oral|cann?ula|resp|breath|press")
_ELECTRODES = re.compile(r"(eeg )?(o 1|oz|[cfp]z|fp [12]|[cfp] [34])")


class Sensor(NamedTuple):
    """What a file or a stream says of a signal. `rate_hz` is 0 when irregular or not yet known."""

    label: str
    unit: str = ""
    rate_hz: float = 0.0
    #: Its declared type, or else that of its stream.
    kind: str = ""
    #: What may suggest a role when the label does not.
    aliases: tuple[str, ...] = ()
    #: Stands for a missing label in messages and in --channel.
    shown: str = ""

    @property
    def name(self) -> str:
        return self.label or self.shown


class Claim(NamedTuple):
    """A role that a signal's name suggests. A lower `rank` is preferred; a `fault` rules it out."""

    role: str
    rank: int
    fault: str | None


#: Gives some of a signal's values, where they can be had beforehand.
Values = Callable[[], np.ndarray] | None


def unit_in(label: str) -> str:
    """The unit at the end of a column's name: "ecg [uV]"."""
    found = _UNIT_IN_LABEL.search(label)
    return (found[1] or found[2] or "") if found else ""


def claim(sensor: Sensor, others: Sequence[Sensor] = (), values: Values = None) -> Claim | None:
    """The role that a signal's names suggest. `others` are the signals of its file or stream."""
    if is_derived(sensor.label):
        return None
    claims = []
    for name in (sensor.label, *sensor.aliases):
        if found := recognise(name):
            role = found[0]
            fault = rate_fault(role, sensor.rate_hz) or _misfit(role, name, sensor, others, values)
            claims.append(Claim(*found, fault))
    return min(claims, key=lambda each: each.fault is not None, default=None)


def rate_fault(role: str, rate_hz: float) -> str | None:
    """Why a rate rules a role out, even for a signal that the user has named."""
    if not rate_hz:
        return None
    if not 1 / MAX_STEP_S <= rate_hz <= MAX_RATE_HZ:
        return (
            f"claims {rate_hz:g} Hz, outside the limits of one sample in {MAX_STEP_S} s to {MAX_RATE_HZ} Hz"
        )
    return too_slow(role, rate_hz)


def _quantity(unit: str) -> str | None:
    unit = unit.strip().casefold()
    return next((each for each, (units, _) in _QUANTITIES.items() if re.fullmatch(units, unit)), None)


def may_have_role(unit: str) -> bool:
    """Whether a signal in this unit could be SpO2 or a waveform."""
    quantity = _quantity(unit)
    return not quantity or bool(set(_QUANTITIES[quantity][1]) - {"pulse", "rr"})


def _misfit(role: str, name: str, sensor: Sensor, others: Sequence[Sensor], values: Values) -> str | None:
    quantity = _quantity(sensor.unit)
    # Amplifiers and converters give every input their own unit, also an oximeter's.
    excused = role == "spo2" and quantity == "voltage" and recognise(name) == (role, 0)
    if (
        quantity
        and role not in _QUANTITIES[quantity][1]
        and not (excused and _within(values, *USUAL_SPO2) > 0.7)
    ):
        return f"is in {sensor.unit}, a unit of {quantity}"
    # A reading in its own unit is one, whichever sensor it was worked out from.
    kind = "" if role in UNITS and quantity else words(sensor.kind)
    kinds = [each for each, (types, _) in _KINDS.items() if re.search(rf"\b({types})\b", kind)]
    declared, _ = recognise(kind) or (None, 0)
    if kinds and declared != role and not any(role in _KINDS[each][1] for each in kinds):
        return f"has the type {sensor.kind!r}, which measures {kinds[0]}"
    if declared == "ecg" and role in BREATHING_ROLES and len(others) < 2:
        return f"has the type {sensor.kind!r}"
    if role == "flow" and not _NAMES_AIRFLOW.search(f"{words(name)} {kind}"):
        if "temperature" in (quantity, *kinds) or _within(values, *SKIN_CELSIUS) > 0.95:
            return "is a temperature, and nothing says that it is taken in the breath"
    elif role in ("thorax", "abdomen", "ecg") and re.search(r"\btemp(erature)?\b", words(name)):
        return "is a temperature"
    elif role == "spo2" and words(name) == "o 2":
        among_electrodes = "eeg" in kind or any(_ELECTRODES.fullmatch(words(each.label)) for each in others)
        like_eeg = _swings(values) if values else sensor.rate_hz > WAVEFORM_HZ
        if not quantity and (among_electrodes or like_eeg):
            return "looks like the EEG electrode of that name"
        if _within(values, *AIR_PERCENT) > 0.7 or (not values and re.search(r"\bgas", words(sensor.kind))):
            return "looks like the oxygen in the air"
    elif role == "pulse" and sensor.rate_hz >= WAVEFORM_HZ:
        if _swings(values) if values else "light through the skin" in kinds and words(name) == "pulse":
            return "is a waveform, not a pulse rate"
    elif role == "rr" and sensor.rate_hz > MAX_BEATS_HZ:
        return f"comes {sensor.rate_hz:g} times a second, not once for each beat"
    return None


def _swings(values: Callable[[], np.ndarray]) -> bool:
    """Whether a signal goes below zero, as no reading or code for a lost one does."""
    return bool(np.mean(values() < -2) > 0.2)


def _within(values: Values, low: float, high: float) -> float:
    found = values() if values else np.empty(0)
    found = found[np.isfinite(found) & (found != 0)]
    return float(np.mean((found >= low) & (found <= high))) if len(found) else 0.0


def stream_sensors(
    name: str, kind: str, rate_hz: float, channels: Sequence[tuple[str, str, str]]
) -> list[Sensor]:
    """The channels of an LSL stream, live or in an XDF file, from each one's label, type and unit.

    When no channel names a role, the stream's type stands for the first, or its name for the only one.
    """
    sensors = [Sensor(label, unit, rate_hz, own or kind, (own,)) for label, own, unit in channels]
    if not sensors or any((found := claim(each, sensors)) and not found.fault for each in sensors):
        return sensors
    names = [kind]
    if len(sensors) == 1 and not is_derived(name):
        names += [name, re.split(f"[{NAME_SEPARATORS}]", name)[-1]]
    # Beside the role's name, a type such as "PPG" or "quality" means that it is not that signal itself.
    names = [
        each for each in names if (role := recognise(each)) and (role[0] == "rr" or not is_derived(kind))
    ]
    return [sensors[0]._replace(aliases=(*sensors[0].aliases, *names)), *sensors[1:]]


def scale_of(role: str, unit: str) -> float:
    """What turns a signal's unit into its role's."""
    return 1000.0 if role == "rr" and re.fullmatch(r"s|sec|seconds?", unit.strip().casefold()) else 1.0
