"""Recordings made of others: a stretch of one, or several on one axis."""

from collections.abc import Iterable, Sequence
from datetime import timedelta

from replay.base import MAX_DURATION_S, Channel, Recording, Run
from replay.clock import DAY_S, seconds_of_day
from replay.errors import InputError
from replay.roles import ROLES


class Excerpt(Recording):
    """The seconds `[since_s, until_s)` of a recording, counted from zero."""

    def __init__(self, whole: Recording, since_s: float, until_s: float) -> None:
        super().__init__(whole.name, whole.start + since_s, until_s - since_s, whole.channels)
        self._whole, self._since_s, self._until_s = whole, since_s, until_s
        self.warnings, self.unused = list(whole.warnings), whole.unused
        self.simulated, self.dated, self.held = whole.simulated, whole.dated, whole.held
        self.clock = whole.clock and whole.clock + timedelta(seconds=since_s)
        self.machine = whole.machine and whole.machine.between(since_s, until_s)

    def runs(self, since_s: float, until_s: float) -> Sequence[Run]:
        runs = self._whole.runs(self._since_s + since_s, self._since_s + until_s)
        inside = (run.within(self._since_s, self._until_s) for run in runs)
        return [run._replace(origin_s=run.origin_s - self._since_s) for run in inside if len(run.values)]


class Joined(Recording):
    """Recordings placed by their clocks. Those that share a role must not overlap, and come in time order."""

    def __init__(self, parts: Sequence[Recording]) -> None:
        start, shifts_s = align(parts)
        self.parts = list(zip(parts, shifts_s, strict=True))
        channels: dict[str, Channel] = {}
        for part in reversed(parts):
            channels |= part.channels
        duration_s = max(shift_s + part.duration_s for part, shift_s in self.parts)
        super().__init__(parts[0].name, start, duration_s, {r: channels[r] for r in ROLES if r in channels})
        self.warnings = [warning for part in parts for warning in part.warnings]
        self.unused = list(dict.fromkeys(label for part in parts for label in part.unused))
        self.simulated = any(part.simulated for part in parts)
        self.held = any(part.held for part in parts)
        self.pooled = next((part.pooled for part in parts if part.pooled), None)
        self.dated = any(part.dated for part in parts)
        for part, shift_s in self.parts:
            if part.clock and part.dated == self.dated:
                self.clock = self.clock or part.clock - timedelta(seconds=shift_s)
            if part.machine:
                self.machine = part.machine.between(-shift_s, duration_s)

    def runs(self, since_s: float, until_s: float) -> Sequence[Run]:
        return [
            run._replace(origin_s=run.origin_s + shift_s)
            for part, shift_s in self.parts
            for run in part.runs(since_s - shift_s, until_s - shift_s)
        ]


def align(parts: Sequence[Recording]) -> tuple[float, list[float]]:
    """When a bed's night starts, and how many seconds into it each of its recordings does."""
    anchor = min(parts, key=lambda part: (not part.dated, part.clock is None, part.start))
    shifts_s = [_shift_s(part, anchor) for part in parts]
    return anchor.start + min(shifts_s), [shift_s - min(shifts_s) for shift_s in shifts_s]


def _shift_s(part: Recording, anchor: Recording) -> float:
    if part.dated:
        return part.start - anchor.start
    if part.clock and anchor.clock:  # times of day without a date: the nearest such time
        return (seconds_of_day(part.clock) - seconds_of_day(anchor.clock) + DAY_S / 2) % DAY_S - DAY_S / 2
    return 0.0


def merge(recordings: Iterable[Recording]) -> Recording:
    """One bed from recordings with different roles. One without a clock starts with the others."""
    parts = list(recordings)
    if not parts:
        raise InputError("There is no recording to merge. Give at least one.")
    if len(parts) == 1:
        return parts[0]
    roles: set[str] = set()
    for part in parts:
        if clash := sorted(roles & part.channels.keys()):
            raise InputError(
                f"{part.name}: two files of this bed both hold {', '.join(clash)}. Replay them apart."
            )
        roles |= part.channels.keys()
    bed = Joined(parts)
    if bed.duration_s > MAX_DURATION_S:
        raise InputError(
            f"{bed.name}: this bed's files are dated {bed.duration_s / DAY_S:.0f} days apart. "
            "Correct their dates, or give them different names."
        )
    if max(shift_s for _, shift_s in bed.parts) >= min(
        shift_s + part.duration_s for part, shift_s in bed.parts
    ):
        bed.warnings.append(
            f"{bed.name}: one of this bed's files ends before another begins. Check their clocks and "
            "--timezone, or give them different names."
        )
    return bed
