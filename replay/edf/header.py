"""The header and the record onsets of the EDF+ files that we write."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from replay.base import OWN_MARK, SIMULATED_MARK
from replay.edf.file import FIELD_WIDTHS, MONTHS

#: Room for the onset of a record a month into the file, to a tenth of a millisecond.
ONSET_SAMPLES = 12
RECORD_COUNT_AT = 236
_HEAD_WIDTHS = (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)


class SignalHeader(NamedTuple):
    label: str
    unit: str
    physical: tuple[float, float]
    digital: tuple[int, int]
    per_record: int


def header(
    signals: Sequence[SignalHeader], start: float, record_s: int, records: int, simulated: bool
) -> bytes:
    """`start` is Unix time, written on this machine's clock. Each record must end with its `onsets`."""
    clock = datetime.fromtimestamp(math.floor(start)) if start > 0 else datetime.min
    if not 1985 <= clock.year <= 2084:  # a device without a clock counts from 1970, which EDF cannot say
        clock = datetime(1985, 1, 1)
    signals = [*signals, SignalHeader("EDF Annotations", "", (-1, 1), (-32768, 32767), ONSET_SAMPLES)]
    mark = SIMULATED_MARK if simulated else OWN_MARK
    recording = f"Startdate {clock:%d}-{MONTHS[clock.month - 1]}-{clock.year} X X {mark}"
    head = (
        0,
        "X X X X",
        recording,
        f"{clock:%d.%m.%y}",
        f"{clock:%H.%M.%S}",
        256 * (len(signals) + 1),
        "EDF+C",
    )
    fields = list(map(_field, (*head, records, record_s, len(signals)), _HEAD_WIDTHS))
    rows = [
        (each.label, "", each.unit, *each.physical, *each.digital, "", each.per_record, "")
        for each in signals
    ]
    for column, width in zip(zip(*rows, strict=True), FIELD_WIDTHS, strict=True):
        fields += [_field(value, width) for value in column]
    return b"".join(fields)


def _field(value: object, width: int) -> bytes:
    text = np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
    if len(text) > width:
        raise ValueError(f"{text!r} does not fit the {width} characters of an EDF field")
    return text.encode("ascii").ljust(width)


def onsets(seconds: Sequence[int], fraction_s: float = 0.0, samples: int = ONSET_SAMPLES) -> np.ndarray:
    """The annotation signal of the records that begin at these seconds, one record a row."""
    fraction = f"{min(fraction_s, 0.9999):.4f}"[1:].rstrip("0").rstrip(".")
    texts = [f"+{second}{fraction}\x14\x14" for second in seconds]
    return np.array(texts, f"S{2 * samples}").view("<i2").reshape(len(texts), samples)
