"""A recording as an EDF+ file, written block by block."""

import math
import os
from pathlib import Path

import numpy as np

from replay.base import BLOCK_S, SIMULATED_MARK, Recording, bed_name
from replay.edf.header import RECORD_COUNT_AT, SignalHeader, header, onsets
from replay.errors import InputError
from replay.roles import UNITS

LOST, DIGITAL_MAX = -32768, 32767
MAX_RECORD_S = 60
_READING_RANGE = (-0.01, 655.34)  # steps of 0.01, and other programs see a lost reading as about 0


def write_edf(recording: Recording, path: str | os.PathLike[str]) -> list[Path]:
    """Write a recording, and return the files made.

    Gaps and NaN become the digital minimum, which `open_recording` reads back as NaN. EDF cannot hold
    `rr`, which goes to NAME.rr.csv beside the file. The start is the machine's clock time, cut to a
    whole second.
    """
    path = Path(path)
    written = []
    try:
        if recording.channels.keys() - {"rr"}:
            _write_signals(recording, path)
            written.append(path)
        if "rr" in recording.channels:
            written.append(path.with_name(f"{bed_name(path)}.rr.csv"))
            _write_intervals(recording, written[-1])
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error}). Choose a writable folder.") from None
    return written


def _write_intervals(recording: Recording, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write(f"# {SIMULATED_MARK}\n" * recording.simulated + "time,rr_ms\n")
        for piece in recording.slices(10 * BLOCK_S):
            for chunk in piece.chunks:
                if chunk.role == "rr" and chunk.times is not None:
                    rows = zip(chunk.times - recording.start, chunk.values, strict=True)
                    file.writelines(f"{time_s:.4f},{rr_ms:.7g}\n" for time_s, rr_ms in rows)


def _record_s(rates_hz: dict[str, float]) -> int:
    for record_s in range(1, MAX_RECORD_S + 1):
        counts = np.array(list(rates_hz.values())) * record_s
        if np.all(counts > 0.5) and np.allclose(counts, np.round(counts), rtol=0, atol=1e-6):
            return record_s
    raise InputError(
        f"EDF cannot hold the rates {rates_hz}. Resample to a whole number of samples in {MAX_RECORD_S} s."
    )


def _physical_ranges(recording: Recording) -> dict[str, tuple[float, float]]:
    peaks = dict.fromkeys(recording.channels.keys() - UNITS.keys(), 1e-4)
    for piece in recording.slices(10 * BLOCK_S) if peaks else ():
        for role, _, _, values, _ in piece.chunks:
            if role in peaks:
                peaks[role] = float(np.abs(values).max(initial=peaks[role], where=np.isfinite(values)))
    ranges = {"spo2": _READING_RANGE, "pulse": _READING_RANGE}
    for role, peak in peaks.items():
        # Two digits fit the header's eight characters exactly; the margin keeps peaks from looking clipped.
        limit = float(f"{peak * 1.2:.2g}")
        if limit >= 1e7:
            raise InputError(f"EDF cannot hold {role} values of {peak:g}. Scale them to a larger unit.")
        ranges[role] = (-limit, limit) if limit < 100 else (-int(limit), int(limit))
    return ranges


def _write_signals(recording: Recording, path: Path) -> None:
    channels = {role: channel for role, channel in recording.channels.items() if role != "rr"}
    record_s = _record_s({role: channel.rate_hz for role, channel in channels.items()})
    ranges = _physical_ranges(recording)
    signals = [
        SignalHeader(
            role,  # the source's label may have needed --channel
            channel.unit.replace("µ", "u").encode("ascii", "ignore").decode()[:8],
            ranges[role],
            (LOST, DIGITAL_MAX),
            round(channel.rate_hz * record_s),
        )
        for role, channel in channels.items()
    ]
    with path.open("wb") as file:
        file.write(header(signals, recording.start, record_s, -1, recording.simulated))
        written = 0
        for since, until, chunks in recording.slices(record_s * math.ceil(BLOCK_S / record_s)):
            records = math.ceil((until - since) / record_s - 1e-5)
            digital = {
                role: np.full(records * round(channel.rate_hz * record_s), LOST, np.int16)
                for role, channel in channels.items()
            }
            for role, t, rate_hz, values, _ in chunks:
                if role in digital:
                    place = digital[role][math.floor((t - since) * rate_hz + 0.01) :][: len(values)]
                    place[:] = _digital(values[: len(place)], *ranges[role])
            stamps = onsets(range(written * record_s, (written + records) * record_s, record_s))
            rows = np.hstack([*(samples.reshape(records, -1) for samples in digital.values()), stamps])
            file.write(rows.astype("<i2").tobytes())
            written += records
        file.seek(RECORD_COUNT_AT)
        file.write(f"{written:<8}".encode())


def _digital(values: np.ndarray, low: float, high: float) -> np.ndarray:
    steps = np.round((values.astype(np.float64) - low) * ((DIGITAL_MAX - LOST) / (high - low))) + LOST
    return np.where(np.isfinite(steps), np.clip(steps, LOST + 1, DIGITAL_MAX), LOST)
