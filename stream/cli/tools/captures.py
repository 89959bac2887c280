"""Captures as a feed for `replay`: the messages that the engine was given live, in the same order."""

import asyncio
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from replay.errors import InputError
from replay.pacing import Pacer
from stream.core.bed_names import as_bed_name
from stream.core.health import Health, log
from stream.core.inbox import Inbox
from stream.core.messages import SILENT, EndNight, Message, Packet, Silence
from stream.engine.config import Config, merged
from stream.runtime.watchdog import SILENCE_EVERY_S, SILENT_AFTER_S
from stream.sources.base import Source
from stream.sources.devices.capture import Line, read_capture
from stream.sources.devices.settings import with_device_defaults
from stream.sources.devices.translator import Translator


class Capture:
    """A file that has been read through once, so that a bad line is refused before anything is scored.

    Its bed is the one that it names, or else is named after the file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        #: The bed in the file, None where a line names none -> the bed in this replay
        self.beds: dict[str | None, str] = {}
        self.profiles: dict[str | None, str] = {}
        #: Only `run` writes a start, and then also what its watchdog decided.
        self.recorded_live = False
        self._last_lines: dict[str | None, Line] = {}
        self.duration_s, self.began, before = 0.0, math.inf, math.inf
        for line in read_capture(path):
            self.began, self._last_lines[line.bed] = min(self.began, line.t), line
            self.beds.setdefault(line.bed, as_bed_name(line.bed) if line.bed else _named_after(path))
            self.recorded_live |= line.event == "start"
            if line.profile:
                self.profiles[line.bed] = line.profile
            self.duration_s, before = self.duration_s + _step_s(before, line), line.t
        if not self.beds:
            raise InputError(f"{path}: the capture is empty. Make one with `apneastream run --capture`.")

    def messages(self, config: Config, health: Health) -> Iterator[tuple[float, Message]]:
        """Each with the seconds since the one before."""
        translators: dict[tuple[str, str], Translator] = {}
        end_after_s = with_device_defaults(config).section("service").end_after_silence_s
        leaders: dict[tuple[str, ...], Translator] = {}
        heard: dict[str, float] = {}
        before, waited_s, sent = math.inf, 0.0, False
        for line in read_capture(self.path):
            bed = self.beds[line.bed]
            if line.event == "start" or (bed, line.device) not in translators:
                translators[bed, line.device] = Translator(line.kind(), bed, line.name or line.device, health)
            if (decision := line.decision()) is not None:
                if isinstance(decision, EndNight) and line == self._last_lines[line.bed]:
                    decision = decision._replace(reason=None)  # Or the bed would be awaited, and end twice.
                messages = [decision._replace(bed=bed) if hasattr(decision, "bed") else decision]  # type: ignore[call-arg]
            else:
                messages = translators[bed, line.device].take(line)
            if not self.recorded_live:
                if not self._leads(translators[bed, line.device], leaders, health):
                    messages = []
                messages = [*_silences(heard, before, line.t, end_after_s), *messages]
            waited_s, before = waited_s + _step_s(before, line), line.t
            for message in messages:
                if isinstance(message, Packet):
                    heard[bed], sent = line.t, True
                yield waited_s, message
                waited_s = 0.0
        for translator in () if self.recorded_live else leaders.values():
            for message in translator.finish() if translator.bed in heard or not sent else ():
                sent |= isinstance(message, Packet)
                yield 0.0, message
        for bed in dict.fromkeys(self.beds.values()):
            yield 0.0, EndNight(bed)
        if not sent:
            kinds = ", ".join(sorted({kind for _, kind in translators}))
            raise InputError(
                f"{self.path}: no line holds a reading of {kinds}. Check the kind of the device."
            )

    def _leads(self, device: Translator, leaders: dict[tuple[str, ...], Translator], health: Health) -> bool:
        """Two oximeters' readings in turn would be scored as dips, so the first counts until it is silent."""
        key = (device.bed, *device.kind.roles)
        leader = leaders.setdefault(key, device)
        if device.heard_at - leader.heard_at > SILENT_AFTER_S:
            leader = leaders[key] = device
        if leader is not device and not health.problems["device_passed_over"]:
            text = f"{self.path}: {device.label} is left out while {leader.label} gives the same signal"
            health.problem("device_passed_over", text)
        return leader is device


def _named_after(path: Path) -> str:
    return as_bed_name(path.name.partition(".")[0])


def _step_s(before: float, line: Line) -> float:
    return 0.0 if line.event == "start" else max(line.t - before, 0.0)


def _silences(heard: dict[str, float], since: float, until: float, end_after_s: float) -> Iterator[Message]:
    """What the watchdog would have said in this time, for a capture that does not hold it."""
    for bed, heard_at in list(heard.items()):
        passed = max(math.floor((since - heard_at - SILENT_AFTER_S) / SILENCE_EVERY_S) + 1, 0)
        for silent_s in itertools.count(SILENT_AFTER_S + passed * SILENCE_EVERY_S, SILENCE_EVERY_S):
            if heard_at + silent_s > until:
                break
            if silent_s >= end_after_s:
                del heard[bed]
                yield EndNight(bed, SILENT)
                break
            yield Silence(bed, silent_s)


class CaptureSource(Source):
    """Plays captures one after another. `config` is the one to score them with."""

    name = "captures"
    live = False

    def __init__(
        self,
        paths: Sequence[Path],
        config: Config,
        speed: float | None = None,
        taken: Sequence[str] | None = (),
        bed: str | None = None,
    ) -> None:
        """`taken` are the beds of the replay's other files, or None if namesakes are nights of one bed.

        With `bed`, every night is that bed's.
        """
        #: By bed: why its capture could not be scored.
        self.errors: dict[str, str] = {}
        self._first: Source | None = None
        self._on_progress: Callable[[float], object] = lambda seconds: None
        self._hold = False
        self._speed = speed
        self._captures: list[Capture] = []
        for path in paths:
            try:
                self._captures.append(Capture(path))
            except InputError as error:
                self.errors[_named_after(path)] = str(error)
        self._captures.sort(key=lambda capture: capture.began)
        self.beds = self._name_beds(taken, bed)
        self.duration_s = sum(capture.duration_s for capture in self._captures)
        profiles = {c.beds[b]: {"profile": p} for c in self._captures for b, p in c.profiles.items()}
        as_live = {} if "profile" in config.tables else {"beds": profiles}
        self.config = Config(merged(as_live, config.tables), source=config.source)

    def _name_beds(self, taken: Sequence[str] | None, only: str | None) -> list[str]:
        names: list[str] = []
        for capture in self._captures:
            for key, name in capture.beds.items():
                unique, number = name, 1
                while taken is not None and unique in (*taken, *names):
                    unique = f"{name[:56]}-{(number := number + 1)}"
                if only and len(capture.beds) == 1:
                    unique = only
                elif unique != name:
                    log.info("%s is bed %s, since another file has its name", capture.path, unique)
                names.append(unique)
                capture.beds[key] = unique
        return names

    def after(self, first: Source, on_progress: Callable[[float], object], hold: bool) -> "CaptureSource":
        """Play the replay's other files first, since they may be nights of the same bed."""
        self._first, self._on_progress, self._hold = first, on_progress, hold
        return self

    async def run(self, inbox: Inbox) -> None:
        if self._first:
            await self._first.run(inbox)
        pacer, elapsed_s = Pacer(self._speed), 0.0
        for capture in self._captures:
            health = Health()
            try:
                for waited_s, message in capture.messages(self.config, health):
                    elapsed_s += waited_s
                    if self._speed:
                        await pacer.wait(elapsed_s)
                    await inbox.put(message)
                    self._on_progress(waited_s)
            except InputError as error:
                self.errors[next(iter(capture.beds.values()))] = str(error)
            if damaged := health.problems["device_damaged_bytes"]:
                log.warning("%s: %d bytes were damaged, and were passed over", capture.path, damaged)
        if self._hold:
            log.info("the replay is over; still serving until Ctrl-C")
            await asyncio.Future()
