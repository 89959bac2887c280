"""The decisions that need the wall clock: a silent feed, and an engine past its capacity."""

import math
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from statistics import median
from typing import NamedTuple

from stream.core.health import MAX_REFUSALS, Health, log
from stream.core.messages import SILENT, STOPPED, Condition, EndNight, Message, Output, Packet, Shed, Silence
from stream.engine.bed import Bed
from stream.engine.engine import Engine
from stream.engine.intake.screen import readable_spo2
from stream.engine.night_end import RESTING_S

SILENT_AFTER_S = 15.0
SILENCE_EVERY_S = 5.0
#: How often a bed is told that time has passed, while a slow feed's reading stands.
HOLD_EVERY_S = 2.0
#: A device gets a bed once it has been refused for this long, without so long a break, or if SpO2 is low.
REFUSED_FOR_S, FORGIVEN_S, LOW_PERCENT = 30.0, 90.0, 90.0
#: So many beds that fall silent within this time of each other have lost their network.
OUTAGE_BEDS, OUTAGE_WITHIN_S = 3, 15.0
LINK_FAULT = "mqtt"
OVERLOADED_FOR_S = 4.0
CALM_FOR_S = 30.0
#: Scoring at least this much faster than real time will clear a backlog by itself.
CATCHING_UP = 1.05
#: A backlog that waits at the broker shows as samples that come later and later, on so many beds at once.
SAMPLED_BEDS, GROWING_S = 21, 0.2


class _Heard:
    __slots__ = ("at", "count", "faulty_since", "outage", "refusal", "told_at")

    def __init__(self, count: int, at: float) -> None:
        self.count, self.at, self.told_at = count, at, at
        self.refusal: str | None = None
        self.faulty_since: float | None = None
        self.outage = False


class _Stranger(NamedTuple):
    """A device without a night, whose messages are refused."""

    since: float
    until: float
    why: str
    spo2: tuple[float, ...]


class Watchdog:
    """Tells the engine of silent beds, and ends their nights in the end.

    A bed is heard when intake accepts its samples as the present, not when a packet arrives.
    """

    def __init__(self, end_after_s: float) -> None:
        self._end_after_s = end_after_s
        self._heard: dict[str, _Heard] = {}
        self._resting: dict[str, float] = {}
        self._strangers: dict[str, _Stranger] = {}
        #: How many beds were silent at the last check.
        self.silent = 0

    def check(self, engine: Engine, now: float) -> list[Message]:
        """Call it about once a second."""
        messages: list[Message] = []
        known, refusals, faulty = self._heard, engine.health.refusals, {}
        self.silent, quiet = 0, []
        for name, bed in engine.beds.items():
            aligner, heard = bed.aligner, known.get(name)
            if heard is None:
                heard = known[name] = _Heard(aligner.screen.heard, now)
                if aligner.only_refused and name in self._strangers:
                    heard.at = heard.faulty_since = self._strangers[name].since
            elif heard.count != aligner.screen.heard:
                heard.count, heard.at, heard.told_at, heard.refusal = aligner.screen.heard, now, now, None
                heard.outage = False
            else:
                if name in refusals:
                    heard.refusal = refusals[name][0]
                    if aligner.only_refused:  # Its alert stands for as long as the device is there.
                        heard.at = max(heard.at, now - self._end_after_s / 2)
                if 0 <= now - heard.at - SILENT_AFTER_S <= OUTAGE_WITHIN_S:
                    quiet.append(heard)
                messages += self._of_silence(bed, heard, now)
            if not aligner.feed.faulty:
                heard.faulty_since = None
            elif heard.faulty_since is None:
                heard.faulty_since = now
            elif now - heard.faulty_since >= SILENT_AFTER_S:
                faulty[name] = next(iter(aligner.feed.causes.values()))
        messages += self._of_refusals(engine, now)
        self._mind_outage(quiet, len(engine.beds), engine.health)
        refusals.clear()
        if len(known) > len(engine.beds):
            self._heard = {name: known[name] for name in engine.beds}
        _report_feeds(engine.health, faulty)
        return messages + self._of_rest(engine, now)

    def _of_silence(self, bed: Bed, heard: _Heard, now: float) -> Iterator[Message]:
        name, aligner, silent_s = bed.night.bed, bed.aligner, now - heard.at
        if silent_s < min(HOLD_EVERY_S, SILENT_AFTER_S):
            return
        if not bed.awaited and aligner.held_until_s > aligner.state.head_s:
            every_s = HOLD_EVERY_S
        elif silent_s >= self._end_after_s:
            log.info("bed %r: silent for %.0f s, so its night has ended", name, silent_s)
            heard.at = now
            yield EndNight(name, SILENT)
            return
        elif silent_s >= SILENT_AFTER_S:
            every_s = SILENCE_EVERY_S
            self.silent += 1
        else:
            return
        if now - heard.told_at >= every_s:
            heard.told_at = now
            yield Silence(name, silent_s, heard.refusal, heard.outage)

    def _of_refusals(self, engine: Engine, now: float) -> Iterator[Message]:
        """Pass on the SpO2 in refused messages, and give a night to a device that sends nothing else."""
        strangers = self._strangers
        for name, (why, sent) in engine.health.refusals.items():
            spo2 = readable_spo2(sent)
            if name in engine.beds:
                if spo2:
                    yield Silence(name, 0.0, why, refused_at=time.time(), spo2=spo2)
            elif name in strangers or len(strangers) < MAX_REFUSALS:
                since, _, _, earlier = strangers.get(name, (now, now, why, ()))
                strangers[name] = _Stranger(since, now, why, (*earlier[-1:], *spo2))
        for name, (since, until, why, spo2) in list(strangers.items()):
            # One stray message makes no bed, unless it shows a sleeper.
            lasting = (now if spo2 else until) - since >= REFUSED_FOR_S
            if name in engine.beds or now - until >= FORGIVEN_S:
                del strangers[name]
            elif lasting or min(spo2, default=100) < LOW_PERCENT:
                yield Silence(name, 0.0, why, refused_at=time.time(), spo2=spo2)

    def _mind_outage(self, quiet: list[_Heard], beds: int, health: Health) -> None:
        """Sleepers get up one by one. When the broker or most beds go at once, it is the network."""
        if LINK_FAULT in health.faults or (len(quiet) >= OUTAGE_BEDS and 2 * len(quiet) > beds):
            for heard in quiet:
                heard.outage = True

    def _of_rest(self, engine: Engine, now: float) -> list[Message]:
        """Forget the beds whose sleep is over for good. One that a stop ended is awaited instead."""
        messages: list[Message] = []
        before, self._resting = self._resting, {}
        for name, saved in engine.resting.items():
            since = self._resting[name] = now if name in engine.idling else before.get(name, now)
            if saved.rest and saved.rest.reason == STOPPED:
                messages.append(Silence(name, 0.0))
            elif now - since >= RESTING_S:
                messages.append(EndNight(name))
        engine.idling.clear()
        return messages


def _report_feeds(health: Health, faulty: dict[str, str]) -> None:
    if not faulty:
        health.faults.pop("feeds", None)
        return
    name, cause = next(iter(faulty.items()))
    others = f" So are those of {len(faulty) - 1} more." if len(faulty) > 1 else ""
    health.faults["feeds"] = f"the samples of bed {name} are of no use now: {cause}.{others}"


class OutageGuard:
    """Ends the nights whose silence fell while the engine was down, so that no watchdog saw it.

    After such an outage only the stamps can tell a backlog of the same night from the next night.
    """

    def __init__(self, reached: dict[str, float], end_after_s: float) -> None:
        #: bed -> Unix time, by its device's clock, that its night has reached
        self.reached = reached
        self._end_after_s = end_after_s

    def check(self, messages: Sequence[Message]) -> list[Message]:
        checked: list[Message] = []
        for message in messages:
            if isinstance(message, EndNight):
                self.reached.pop(message.bed, None)
            elif isinstance(message, Packet) and message.chunks and message.bed in self.reached:
                t = message.chunks[0].t
                if (jump_s := abs(t - self.reached[message.bed])) >= self._end_after_s:
                    del self.reached[message.bed]
                    checked.append(EndNight(message.bed, SILENT if jump_s < RESTING_S else None))
                else:
                    self.reached[message.bed] = t
            checked.append(message)
        return checked


class LoadGuard:
    """Sheds the models and alerts every bed while scoring lags and is not catching up.

    A backlog after a restart, or a recording sent faster than real time, lags too but sheds nothing.
    """

    def __init__(self, limit_s: float, health: Health) -> None:
        self.shedding = False
        self._limit_s = limit_s
        self._health = health
        self._since: float | None = None
        self._scored_s = 0
        self._transits_s: deque[float] = deque(maxlen=4)
        self._lag_s = 0.0
        #: Until when the alert stands. It outlasts the shedding, whose end may bring the overload back.
        self._alert_until: float | None = -math.inf
        health.gauges["shedding"] = 0

    def count(self, outputs: Sequence[Output]) -> None:
        if self._since is not None and not self.shedding:
            self._scored_s += sum(frame.end - frame.start for _, frame, _ in outputs)

    def transit_s(self, beds: Mapping[str, Bed]) -> float:
        """How much later than usual the beds' samples reach us, if that is growing. Else 0."""
        if len(beds) < SAMPLED_BEDS:
            return 0.0
        sampled = islice(beds.values(), 0, None, len(beds) // SAMPLED_BEDS)
        self._transits_s.append(late_s := median(bed.aligner.late_s for bed in sampled))
        return late_s if late_s > self._transits_s[0] + GROWING_S else 0.0

    def check(self, lag_s: float, now: float, sending_beds: int) -> Iterator[Message]:
        wants_change = lag_s < self._limit_s / 4 if self.shedding else lag_s > self._limit_s
        if not wants_change:
            self._since = None
        elif self._since is None:
            self._since, self._scored_s = now, 0
        elif (waited_s := now - self._since) >= (CALM_FOR_S if self.shedding else OVERLOADED_FOR_S):
            self._since = None
            if self.shedding or self._scored_s < CATCHING_UP * waited_s * max(sending_beds, 1):
                self.shedding, self._lag_s, self._alert_until = not self.shedding, lag_s, now + CALM_FOR_S
                self._report(lag_s)
                yield Shed(self.shedding)

    def alerts(self, beds: Mapping[str, Bed], now: float) -> list[Message]:
        """For each bed that does not know yet. A restored bed may remember an overload that is over."""
        if self._alert_until is None:
            return []
        on = self.shedding or now < self._alert_until
        text = (
            f"The engine fell {self._lag_s:.0f} s behind its input, so this bed's alerts may be late. "
            "Move some beds to another process."
        )
        messages: list[Message] = [
            Condition(name, "overloaded", text if on else None, (), round(self._lag_s, 1))
            for name, bed in beds.items()
            if ("overloaded" in bed.aligner.feed.conditions) != on
        ]
        if not on and not messages:
            self._alert_until = None
        return messages

    def _report(self, lag_s: float) -> None:
        health = self._health
        health.gauges["shedding"] = int(self.shedding)
        if self.shedding:
            health.faults["capacity"] = (
                f"past capacity: scoring is {lag_s:.0f} s behind, so the models are paused. Detectors, the "
                "index and alerts go on. Move some beds to another process, or use --cluster."
            )
            health.problem("overloaded", health.faults["capacity"])
        else:
            del health.faults["capacity"]
            log.info("scoring has caught up: the models are running again")
