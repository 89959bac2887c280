"""XDF files, in which LabRecorder keeps LSL streams. Their channels get roles as the live streams' do."""

import logging
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from replay.base import (
    LONG_HOLD_S,
    MAX_DURATION_S,
    MAX_STEP_S,
    PLACEHOLDER_START,
    Channel,
    ReadOptions,
    Recording,
    Run,
    RunRecording,
    bed_name,
)
from replay.choice import choose
from replay.clock import DAY_S, zone
from replay.errors import InputError
from replay.readings import in_percent, stretches_of
from replay.roles import ROLES, UNITS
from replay.sampling import (
    beats_run,
    change_hold_s,
    even_times,
    held_runs,
    in_ms,
    regular_runs,
    stamped_on_arrival,
    usual_rate_hz,
)
from replay.sensors import Sensor, claim, scale_of, stream_sensors
from replay.text.table import read_bytes

MARK = b"XDF:"
MAX_CHANNELS = 4096
#: LSL's clock counts from a computer's start. Stamps beyond this are Unix times, as some programs send them.
_UNIX_FROM_S = 1e9


class _Signal(NamedTuple):
    sensor: Sensor
    times: np.ndarray
    #: Empty when it was not kept in memory, having no chance of a role.
    values: np.ndarray


def _child(element: Any, *path: str) -> Any:
    for name in path:
        element = (element.get(name) or [None])[0] if isinstance(element, dict) else None
    return element


def _text(element: Any, *path: str) -> str:
    found = _child(element, *path)
    return found if isinstance(found, str) else ""


def _sensors(info: dict[str, Any]) -> list[Sensor]:
    if _text(info, "channel_format") == "string":
        return []
    name, count = _text(info, "name"), min(int(_text(info, "channel_count")), MAX_CHANNELS)
    described = _child(info, "desc", "channels")
    listed = described.get("channel", []) if isinstance(described, dict) else []
    channels = [
        (_text(each, "label") or _text(each, "name"), _text(each, "type"), _text(each, "unit"))
        for each in [*listed, *[None] * count][:count]
    ]
    sensors = stream_sensors(name, _text(info, "type"), float(_text(info, "nominal_srate")), channels)
    # A channel without a label still needs one for --channel and for messages.
    return [
        sensor if sensor.label else sensor._replace(shown=name if count == 1 else f"{name} {number}")
        for number, sensor in enumerate(sensors, 1)
    ]


def _load(path: Path, options: ReadOptions) -> tuple[list[_Signal], Any]:
    import pyxdf

    wanted: dict[int, list[int]] = {}

    def keep_candidates(values: Any, stamps: Any, stream: Any, number: int) -> tuple[Any, Any, Any]:
        """A night of many EEG channels would not fit in memory."""
        if number not in wanted:
            sensors = _sensors(stream["info"])
            wanted[number] = [
                at for at, each in enumerate(sensors) if options.channels or claim(each, sensors)
            ]
        return values[:, wanted[number]] if isinstance(values, np.ndarray) else values, stamps, stream

    log = logging.getLogger("pyxdf")
    log.setLevel(logging.ERROR)  # it warns of every stream that is not smoothed
    try:
        with path.open("rb") as file:
            streams, header = pyxdf.load_xdf(file, on_chunk=keep_candidates, dejitter_timestamps=False)
        signals = []
        for stream in streams:
            kept = wanted.get(stream["info"]["stream_id"], [])
            times = np.asarray(stream["time_stamps"], np.float64)
            timed = np.isfinite(times)
            for at, sensor in enumerate(_sensors(stream["info"])):
                values = stream["time_series"][timed, kept.index(at)] if at in kept else np.empty(0)
                values = np.where(np.abs(values.astype(np.float64)) < 1e30, values, np.nan).astype(np.float32)
                signals.append(_Signal(sensor, times[timed] if at in kept else np.empty(0), values))
    except Exception as error:  # pyxdf passes on whatever its parsers raise
        raise InputError(f"{path}: a damaged XDF file ({error!r:.120}). Copy or record it again.") from None
    return signals, header


def open_xdf(path: Path, options: ReadOptions) -> Recording:
    if read_bytes(path, len(MARK)) != MARK:
        raise InputError(f"{path}: not an XDF file, or its start is damaged. Copy it again.")
    signals, header = _load(path, options)
    sensors = [
        each.sensor._replace(rate_hz=each.sensor.rate_hz or _waveform_rate_hz(each)) for each in signals
    ]
    choice = choose(
        path,
        sensors,
        options.channels,
        lambda at: stretches_of(signals[at].values, sensors[at].rate_hz),
        {at: "has no samples" for at, signal in enumerate(signals) if not len(signal.values)},
        ROLES,
    )
    chosen = {role: signals[at]._replace(sensor=sensors[at]) for role, at in choice.positions.items()}
    zero = min(float(signal.times.min()) for signal in chosen.values())
    if max(signal.times.max() for signal in chosen.values()) - zero > MAX_DURATION_S:
        raise InputError(
            f"{path}: its stamps span over {MAX_DURATION_S // DAY_S} days, as when streams have different "
            "clocks. Record with LSL's own clock."
        )
    runs = [run for role, signal in chosen.items() for run in _runs(role, signal, zero)]
    lead_s = -min(0.0, *(run.origin_s for run in runs))
    runs = [run._replace(origin_s=run.origin_s + lead_s) for run in runs]
    channels = {
        run.role: Channel(sensor.name, run.rate_hz, UNITS.get(run.role, sensor.unit))
        for run in runs
        for sensor in [chosen[run.role].sensor]
    }
    start = zero - lead_s if _UNIX_FROM_S < zero < 7 * _UNIX_FROM_S else _start(header, options)
    recording = RunRecording(bed_name(path), start or PLACEHOLDER_START, channels, runs)
    recording.dated, recording.warnings, recording.unused = bool(start), choice.warnings, choice.unused
    if (spo2 := chosen.get("spo2")) and not spo2.sensor.rate_hz:
        recording.held = (change_hold_s(spo2.times, {"spo2": spo2.values}) or 0) > LONG_HOLD_S
    return recording


def _waveform_rate_hz(signal: _Signal) -> float:
    """The rate of a waveform that was sent as an irregular stream."""
    found = claim(signal.sensor)
    if not found or found.role in UNITS or len(signal.times) < 2:
        return 0.0
    return usual_rate_hz(np.sort(even_times(signal.times)))


def _start(header: Any, options: ReadOptions) -> float | None:
    with suppress(ValueError, OverflowError, OSError):
        clock = datetime.fromisoformat(_text((header or {}).get("info"), "datetime"))
        return (clock if clock.tzinfo else clock.replace(tzinfo=zone(options.timezone))).timestamp()
    return None


def _runs(role: str, signal: _Signal, zero: float) -> list[Run]:
    sensor, times_s, values = signal.sensor, signal.times - zero, signal.values
    values = in_percent(values) if role == "spo2" else values * np.float32(scale_of(role, sensor.unit))
    if role == "rr":
        times_s, rr_ms = np.maximum.accumulate(times_s), in_ms(values)
        return [beats_run(times_s, rr_ms, stamped_on_arrival(times_s, rr_ms))]
    if sensor.rate_hz or role not in UNITS:
        times_s = np.maximum.accumulate(even_times(times_s, sensor.rate_hz))
        return regular_runs(times_s, {role: values}, sensor.rate_hz or usual_rate_hz(times_s))
    times_s, readings = np.maximum.accumulate(times_s), {role: values}
    return held_runs(times_s, readings, change_hold_s(times_s, readings) or MAX_STEP_S)
