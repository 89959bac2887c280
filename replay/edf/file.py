"""The bytes of EDF, EDF+ and BDF: a lenient header, blocks of records, and annotations."""

import gzip
import math
import re
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.base import MAX_DURATION_S
from replay.clock import DAY_S, PLACEHOLDER_DAY
from replay.errors import InputError
from replay.text.table import read_bytes

MAX_SIGNALS = 1024
MAX_RECORD_BYTES = 64 << 20
MAX_UNPACKED_BYTES = 64 << 20
_GZIP = b"\x1f\x8b"
READ_BYTES = 1 << 20  # per read, so that unused channels cost no memory
SUFFIXES = (".edf", ".bdf", ".rec", ".wmedf")
FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_ONSET = re.compile(rb"[+-]?\d{1,20}(?:[.,]\d*)?(?=[\x14\x15])")
_ANNOTATION = re.compile(rb"([+-]\d{1,20}(?:[.,]\d*)?)(?:\x15(\d{1,20}(?:[.,]\d*)?))?\x14([^\x00]*)")


class Signal(NamedTuple):
    """One signal's header. `gain` is NaN when its ranges give no scale; `at` is its byte in a record."""

    label: str
    unit: str
    gain: float
    offset: float
    digital_min: float
    physical_max: float
    per_record: int
    at: int
    unsigned: bool = False
    #: Bytes a sample.
    width: int = 2
    transducer: str = ""

    @property
    def is_annotations(self) -> bool:
        return self.label.casefold() in ("edf annotations", "bdf annotations")


class Annotation(NamedTuple):
    onset_s: float
    duration_s: float
    text: str


def looks_like_edf(head: bytes) -> bool:
    # A list of numbers can begin as a header does, but it has more than one line.
    return head.startswith((b"0       ", b"1       ", b"\xffBIOSEMI")) and head[:256].count(b"\n") < 2


class EdfFile:
    """A file's header, and access to its records. The file is open only during a read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._packed = read_bytes(path, len(_GZIP)) == _GZIP
        head = self._read(256)
        if len(head) < 256 and (not head or looks_like_edf(head)):
            raise self._truncated(f"it has {len(head)} bytes, less than a header")
        count = _number(head[252:256])
        if not (count >= 0 and count.is_integer()):
            raise InputError(
                f"{path}: not an EDF or BDF file, or its header is damaged. Export it as EDF again."
            )
        if count > MAX_SIGNALS:
            raise self.refusal(f"claims {count:.0f} signals, and the limit is {MAX_SIGNALS}")
        self.width = 3 if head[0] == 0xFF else 2
        self.identification = _text(head[88:168])
        self.discontinuous = head[192:197].upper() in (b"EDF+D", b"BDF+D")
        self.day = _day(_text(head[168:176]), self.identification)
        self.time_of_day = _time_of_day(_text(head[176:184]))
        self.record_s = _number(head[244:252])
        self.signals = self._signals(int(count))
        self.annotation_signals = [signal for signal in self.signals if signal.is_annotations]
        self.record_bytes = sum(signal.per_record * signal.width for signal in self.signals)
        if self.record_bytes > MAX_RECORD_BYTES:
            raise self.refusal(
                f"claims records of {self.record_bytes} bytes, and the limit is {MAX_RECORD_BYTES >> 20} MiB"
            )
        self.data_at = 256 * (len(self.signals) + 1)
        self.records = self._count_records(_number(head[236:244]), _number(head[184:192]))

    @property
    def annotations_only(self) -> bool:
        checksums = sum(signal.label == "Crc16" for signal in self.signals)  # ResMed adds one to every file
        return 0 < len(self.annotation_signals) == len(self.signals) - checksums

    @property
    def clock(self) -> datetime:
        """The header's start on the recorder's clock, with placeholders for what it lacks."""
        return datetime.combine(self.day or PLACEHOLDER_DAY, self.time_of_day or time())

    def span_s(self) -> tuple[float, float]:
        """When the first record begins and the last one ends, in seconds after the header's start."""
        first_s = last_s = math.nan
        if self.annotation_signals and self.records:
            first_s, last_s = (next(self.onsets(index, index + 1)) for index in (0, self.records - 1))
        if math.isnan(first_s):
            if self.discontinuous and not self.annotations_only:
                raise self.refusal("says that the file has gaps (EDF+D), but its records carry no onsets")
            first_s = 0.0
        record_s = self.record_s if self.record_s > 0 else 0.0
        end_s = max(first_s + self.records * record_s, last_s + record_s)  # ignores a NaN in second place
        self.check_span(max(abs(first_s), end_s - first_s))
        return first_s, end_s

    def check_span(self, span_s: float) -> None:
        if span_s > MAX_DURATION_S:
            raise InputError(
                f"{self.path}: the records claim to span {span_s / DAY_S:.4g} days, and the limit is "
                f"{MAX_DURATION_S // DAY_S}. Export the file again, one night at a time."
            )

    def _read(self, count: int, at: int = 0) -> bytes:
        return self._unpacked()[at : at + count] if self._packed else read_bytes(self.path, count, at)

    def _unpacked(self) -> bytes:
        try:
            raw = _gunzip(self.path, self.path.stat().st_mtime_ns)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{self.path}: cannot be unpacked ({error}). Copy it again.") from None
        if len(raw) > MAX_UNPACKED_BYTES:
            raise InputError(f"{self.path}: holds over {MAX_UNPACKED_BYTES >> 20} MiB. Unpack it first.")
        return raw

    def refusal(self, claim: str) -> InputError:
        return InputError(f"{self.path}: the header {claim}. The file is damaged: export it again.")

    def _truncated(self, detail: str) -> InputError:
        return InputError(f"{self.path}: the file is truncated: {detail}. Copy or export it again.")

    def _signals(self, count: int) -> list[Signal]:
        raw = self._read(256 * count, 256)
        if len(raw) < 256 * count:
            raise self._truncated(f"it ends inside the header of its {count} signals")
        columns, at = [], 0
        for width in FIELD_WIDTHS:
            columns.append([raw[at + width * index : at + width * (index + 1)] for index in range(count)])
            at += width * count
        signals, at = [], 0
        for label, transducer, unit, *ranges, _, samples, reserved in zip(*columns, strict=True):
            per_record = _number(samples)
            if not (per_record >= 0 and per_record.is_integer()):
                raise self.refusal(f"gives {_text(label)!r} {_text(samples)!r} samples per record")
            low, high, digital_low, digital_high = map(_number, ranges)
            scaled = low != high and digital_low != digital_high
            gain = (high - low) / (digital_high - digital_low) if scaled else math.nan
            offset = low - gain * digital_low
            if not abs(gain) * 2**24 + abs(offset) < 1e30:  # would overflow float32
                gain = math.nan
            width = 1 if _text(reserved) == "#1" else self.width  # in Löwenstein's variant
            # The format's integers are signed, but some writers store a converter's 0 to 65535 as it comes.
            unsigned = digital_low >= 0 and (width == 1 or (width == 2 and 2**15 < digital_high < 2**16))
            scale = (gain, offset, digital_low, max(low, high))
            layout = (int(per_record), at, unsigned, width)
            signals.append(Signal(_text(label), _text(unit), *scale, *layout, _text(transducer)))
            at += int(per_record) * width
        return signals

    def _count_records(self, claimed: float, header_bytes: float) -> int:
        size = len(self._unpacked()) if self._packed else self.path.stat().st_size
        if not self.record_bytes:
            return 0
        # Some writers pad the header, others misstate its length: believe it when the size agrees.
        if header_bytes > self.data_at and size == header_bytes + claimed * self.record_bytes:
            self.data_at = int(header_bytes)
        held, spare = divmod(max(size - self.data_at, 0), self.record_bytes)
        if held == 0 and (spare or claimed > 0):
            raise self._truncated("it holds no whole data record")
        if claimed > held:
            self.warnings.append(
                f"{self.path.name} is truncated: it holds {held} of the {claimed:.0f} records that its "
                "header claims, and is read as far as it goes. Copy it again to get the rest."
            )
        elif 0 <= claimed < held:
            # A recorder that stopped abruptly leaves a stale count; a copy may be padded with a filler.
            if claimed >= 1 and self._is_filler(int(claimed), held):
                return int(claimed)
            self.warnings.append(
                f"{self.path.name} holds {held} records though its header claims {claimed:.0f}. All are read."
            )
        return held

    def _is_filler(self, first: int, stop: int) -> bool:
        return all(block.min() == block.max() for block in self.blocks(first, stop))

    def blocks(self, first: int, stop: int) -> Iterator[np.ndarray]:
        """Records `[first, stop)` as bytes, one record a row, a bounded number at a time."""
        step = max(READ_BYTES // max(self.record_bytes, 1), 1)
        for index in range(first, stop, step):
            size = min(step, stop - index) * self.record_bytes
            raw = self._read(size, self.data_at + index * self.record_bytes)
            if len(raw) < size:
                raise self._truncated("it became shorter while it was read")
            yield np.frombuffer(raw, np.uint8).reshape(-1, self.record_bytes)

    def _bytes_of(self, block: np.ndarray, signal: Signal) -> np.ndarray:
        return block[:, signal.at : signal.at + signal.per_record * signal.width]

    def digital(self, block: np.ndarray, signal: Signal) -> np.ndarray:
        """A signal's integers, one record a row."""
        raw = self._bytes_of(block, signal)
        if signal.width < 3:
            return raw.view(f"<{'u' if signal.unsigned else 'i'}{signal.width}")
        padded = np.zeros((len(block), signal.per_record, 4), np.uint8)
        padded[:, :, 1:] = raw.reshape(len(block), -1, 3)
        return padded.view("<i4")[:, :, 0] >> 8

    def onsets(self, first: int, stop: int) -> Iterator[float]:
        """Each record's own onset in seconds after the header's start; NaN where it has none."""
        for block in self.blocks(first, stop):
            heads = self._bytes_of(block, self.annotation_signals[0])[:, :48]
            raw, width = heads.tobytes(), heads.shape[1]
            for row in range(len(block)):
                found = _ONSET.match(raw, row * width, (row + 1) * width)
                yield float(found[0].replace(b",", b".")) if found else math.nan

    def annotations(self) -> Iterator[Annotation]:
        """Every annotation with a text, timed from the header's start."""
        if not self.annotation_signals:
            return
        for block in self.blocks(0, self.records):
            for signal in self.annotation_signals:
                rows = np.pad(self._bytes_of(block, signal), ((0, 0), (0, 1)))
                for onset, duration, texts in _ANNOTATION.findall(rows.tobytes()):
                    for text in filter(None, texts.split(b"\x14")):
                        yield Annotation(_number(onset), _number(duration or b"0"), _text(text))


@lru_cache(maxsize=4)
def _gunzip(path: Path, modified_ns: int) -> bytes:
    """Backups of a ResMed card are packed file by file. Only the few that are being read stay in memory."""
    with gzip.open(path) as file:
        return file.read(MAX_UNPACKED_BYTES + 1)


def _text(raw: bytes) -> str:
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return " ".join(text.replace("\0", " ").split())


def _number(raw: bytes) -> float:
    try:
        number = float(raw.split(b"\0")[0].replace(b",", b"."))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def _day(text: str, identification: str) -> date | None:
    candidates = []
    if (full := re.match(r"STARTDATE (\d\d?)-(\w{3})-(\d{4})", identification.upper())) and full[2] in MONTHS:
        candidates.append((int(full[3]), MONTHS.index(full[2]) + 1, int(full[1])))
    if short := re.fullmatch(r"(\d\d?)\D+(\d\d?)\D+(\d\d?)", text):
        day, month, year = map(int, short.groups())
        year += 1900 if year >= 85 else 2000
        candidates += [(year, month, day), (year, day, month)]
    for year, month, day in candidates:
        try:
            if 1971 <= year <= 2200:
                return date(year, month, day)
        except ValueError:
            continue
    return None


def _time_of_day(text: str) -> time | None:
    found = re.fullmatch(r"(\d\d?)\D+(\d\d?)(?:\D+(\d\d?))?", text) or re.fullmatch(r"(\d\d)" * 3, text)
    if not found:
        return None
    hour, minute, second = (int(part or 0) for part in found.groups())
    return time(hour % 24, minute, min(second, 59)) if hour <= 24 and minute < 60 and second <= 60 else None
