"""Files made by code, and what the readers' tests ask of a recording."""

import struct
from collections import defaultdict
from datetime import datetime, timedelta

import numpy as np

EVENING = datetime(2026, 3, 13, 23, 55)


def samples(recording, chunk_s=1e9):
    """{role: (seconds from the start, values)}"""
    times, values = defaultdict(list), defaultdict(list)
    for since, until, chunks in recording.slices(chunk_s):
        for role, t, rate_hz, chunk_values, stamps in chunks:
            stamps = t + np.arange(len(chunk_values)) / rate_hz if stamps is None else stamps
            assert chunk_values.dtype == np.float32 and len(stamps) == len(chunk_values)
            assert since - 1e-4 <= stamps[0] and stamps[-1] < until + 1e-4
            times[role].append(stamps - recording.start)
            values[role].append(chunk_values)
    return {role: (np.concatenate(times[role]), np.concatenate(values[role])) for role in times}


def assert_same(one, other):
    assert one.keys() == other.keys()
    for role in one:
        np.testing.assert_allclose(one[role][0], other[role][0], rtol=0, atol=1e-5)
        np.testing.assert_array_equal(one[role][1], other[role][1])


def signal(label, digital, per_record=1, physical=(0, 100), limits=(0, 100), unit=""):
    rows = np.reshape(digital, (-1, per_record))
    return {"fields": (label, "", unit, *physical, *limits, "", per_record, ""), "rows": rows}


def edf(signals, *, onsets=None, notes=b"", width=2, **header):
    """The bytes of an EDF file, with any field of the header replaced. `onsets` makes it EDF+D."""
    columns = [
        [b"".join(int(value).to_bytes(width, "little", signed=True) for value in row) for row in each["rows"]]
        for each in signals
    ]
    fields = [each["fields"] for each in signals]
    if onsets is not None:
        lists = [f"+{onset}\x14\x14\0".encode() + (b"" if n else notes) for n, onset in enumerate(onsets)]
        columns.append([text.ljust(300 * width, b"\0") for text in lists])
        fields.append(("EDF Annotations", "", "", -1, 1, -32768, 32767, "", 300, ""))
    head = {
        "version": "0" if width == 2 else b"\xffBIOSEMI",
        "patient": "X X X X",
        "recording": "",
        "date": "13.03.26",
        "time": "23.55.00",
        "header_bytes": 256 * (len(fields) + 1),
        "reserved": "" if onsets is None else "EDF+D",
        "records": len(columns[0]),
        "record_s": 1,
        "count": len(fields),
    } | header

    def padded(value, size):
        return (value if isinstance(value, bytes) else str(value).encode()).ljust(size)[:size]

    parts = list(map(padded, head.values(), (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)))
    for index, size in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        parts += [padded(each[index], size) for each in fields]
    return b"".join(parts) + b"".join(b"".join(record) for record in zip(*columns, strict=True))


def oximetry(start=EVENING, count=600, step_s=1):
    """Rows of (clock, spo2, pulse), across midnight by default."""
    return [(start + timedelta(seconds=n * step_s), 90 + n * 7 % 9, 60 + n * 5 % 23) for n in range(count)]


def table(rows, header="time,spo2,pulse", row="{0:%Y-%m-%dT%H:%M:%S},{1},{2}"):
    format_row = row.format if isinstance(row, str) else row
    return "\n".join([header, *(format_row(*cells) for cells in rows)]) + "\n"


def breathing(seconds, rate_hz):
    return np.sin(np.arange(seconds * rate_hz) / rate_hz * 2 * np.pi / 4.3)


def viatom(spo2, pulse, step_s=4, version=3, size=None):
    """The bytes of a ring's file that begins at EVENING. SpO2 of 255 is a finger that is out."""
    rows = b"".join(bytes([s, p, 255 * (s == p == 255), 0, 0]) for s, p in zip(spo2, pulse, strict=True))
    head = struct.pack(
        "<HH5BII", version, *EVENING.timetuple()[:6], size or 40 + len(rows), len(spo2) * step_s
    )
    return head.ljust(40, b"\0") + rows
