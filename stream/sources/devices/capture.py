"""The capture: a device's raw messages as JSON Lines, with whatever else decided how they were scored."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from replay.errors import InputError
from stream.core.health import Health
from stream.core.limits import MAX_UNIX_S
from stream.core.messages import Condition, EndNight, Message, Shed, Silence
from stream.sources.devices.capture_format import is_capture
from stream.sources.devices.kind import Kind
from stream.sources.devices.kinds import kind_named

FORMAT = 1
#: What the engine is told by the watchdog and by people, and not by a device.
DECISIONS: dict[str, Any] = {"silence": Silence, "end": EndNight, "shed": Shed, "condition": Condition}
Event = Literal["start", "connected", "pause", "lost", "battery", "silence", "end", "shed", "condition"]
_NAMES: dict[type, Any] = {kind: name for name, kind in DECISIONS.items()}


class Line(msgspec.Struct, omit_defaults=True):
    """A message from a device, or with `event` and an empty `hex` something that happened to it."""

    t: Annotated[float, msgspec.Meta(ge=0, lt=MAX_UNIX_S)]
    device: str
    hex: str
    bed: str | None = None
    event: Event | None = None
    #: With `start`.
    format: int | None = None
    name: str | None = None
    profile: str | None = None
    #: With `lost`.
    cause: str | None = None
    #: With `battery`.
    percent: int | None = None
    #: With one of the `DECISIONS`.
    fields: dict[str, Any] | None = None

    def kind(self) -> Kind:
        return kind_named(self.device.partition(":")[0])

    def decision(self) -> Message | None:
        kind = DECISIONS.get(self.event or "")
        return kind and msgspec.convert(list(kind(**self.fields or {})), kind)


def read_capture(path: Path) -> Iterator[Line]:
    """A line that a crash cut short is passed over: it is the last one, or a new start follows it."""
    decoder, torn = msgspec.json.Decoder(Line), None
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            for number, text in enumerate(file, 1):
                if not text.strip():
                    continue
                try:
                    line = _checked(decoder.decode(text))
                except (ValueError, TypeError, InputError, msgspec.DecodeError) as error:
                    example = '{"t": 1773444600.0, "device": "pc60fw", "hex": "aa55..."}'
                    fault = InputError(
                        f"{path}, line {number}: {str(error).rstrip('.')}. A line is {example}."
                    )
                    if torn or number == 1 or not text.startswith("{") or text.rstrip().endswith("}"):
                        raise torn or fault from error
                    torn = fault
                    continue
                if torn and line.event != "start":
                    raise torn
                torn = None
                yield line
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path of the capture.") from error


def _checked(line: Line) -> Line:
    if (line.format or FORMAT) > FORMAT:
        raise ValueError(f"this capture has format {line.format}, which needs a newer apneastream")
    line.kind()
    bytes.fromhex(line.hex)
    line.decision()
    return line


class CaptureWriter:
    """Adds to a capture in the order of scoring, which the watchdog's messages enter ahead of the queue.

    So a line is held until the engine has been given what was made of it.
    """

    def __init__(self, path: Path, health: Health) -> None:
        self._path, self._health = path, health
        self._held: deque[tuple[Line, Sequence[Message]]] = deque()
        self._awaited: set[int] = set()
        self._kinds: dict[str, str] = {}
        try:
            used = path.is_file() and path.stat().st_size > 0
            if used and not is_capture(path):
                raise InputError(
                    f"--capture {path} would add to a file that is no capture. Give another name."
                )
            self._file = path.open("a+b" if used else "ab", buffering=0)
            if used:
                self._file.seek(-1, 2)
                self._file.write(b"" if self._file.read(1) == b"\n" else b"\n")
        except OSError as error:
            raise InputError(
                f"{path}: cannot be written ({error.strerror}). Choose another place."
            ) from error

    def add(self, line: Line, messages: Sequence[Message]) -> None:
        self._kinds.setdefault(line.bed or "", line.device)
        if messages or self._held:
            self._held.append((line, messages))
            self._awaited.update(map(id, messages))
        else:
            self._write([line])

    def scoring(self, messages: Collection[Message], now: float) -> None:
        lines, held = [], self._held
        for message in messages:
            bed = getattr(message, "bed", None) or next(iter(self._kinds), "")
            if id(message) in self._awaited:
                self._awaited.remove(id(message))
                while held and self._awaited.isdisjoint(map(id, held[0][1])):
                    lines.append(held.popleft()[0])
            elif (event := _NAMES.get(type(message))) and bed in self._kinds:
                lines.append(Line(now, self._kinds[bed], "", bed, event, fields=message._asdict()))
        self._write(lines)

    def __enter__(self) -> "CaptureWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _write(self, lines: Sequence[Line]) -> None:
        if lines and not self._file.closed:
            try:
                self._file.write(msgspec.json.Encoder().encode_lines(lines))
            except OSError as error:
                # A capture with a hole would replay as another night, so it ends here.
                self._file.close()
                fault = f"the capture {self._path} has stopped ({error.strerror}). Scoring goes on."
                self._health.faults["capture"] = fault
                self._health.problem("capture_failed", fault)
