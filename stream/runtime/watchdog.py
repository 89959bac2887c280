"""The decisions that need the wall clock: a silent feed, and an engine past its capacity."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from statistics import median

from stream.core.health import Health, log
from stream.core.messages import EndNight, Message, Output, Packet, Shed, Silence

SILENT_AFTER_S = 15.0
SILENCE_EVERY_S = 5.0
OVERLOADED_FOR_S = 5.0
CALM_FOR_S = 30.0
#: Scoring at least this much faster than real time will clear a backlog by itself.
CATCHING_UP = 1.2


class Watchdog:
    """Tells the engine of silent beds, and ends their nights in the end."""

    def __init__(self, end_after_s: float) -> None:
        self._end_after_s = end_after_s
        self._heard: dict[str, float] = {}
        self._told: dict[str, float] = {}

    def hear(self, messages: Sequence[Message], now: float) -> None:
        heard = self._heard
        for message in messages:
            if type(message) is Packet:
                heard[message.bed] = now

    def check(self, beds: Collection[str], now: float) -> Iterator[Message]:
        """Also forgets beds that the engine no longer has, and starts the clock for restored ones."""
        heard = self._heard = {bed: self._heard.get(bed, now) for bed in beds}
        told, self._told = self._told, {}
        for bed, heard_at in heard.items():
            silent_s = now - heard_at
            if silent_s >= self._end_after_s:
                log.info("bed %r: silent for %.0f s, so its night has ended", bed, silent_s)
                yield EndNight(bed)
            elif silent_s >= SILENT_AFTER_S:
                told_at = told.get(bed)
                if told_at is None or now - told_at >= SILENCE_EVERY_S:
                    told_at = now
                    yield Silence(bed, silent_s)
                self._told[bed] = told_at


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
                if abs(t - self.reached[message.bed]) >= self._end_after_s:
                    del self.reached[message.bed]
                    checked.append(EndNight(message.bed))
                else:
                    self.reached[message.bed] = t
            checked.append(message)
        return checked


class LoadGuard:
    """Sheds the models while scoring lags and is not catching up, until the lag has long been low.

    A backlog after a restart, or a recording sent faster than real time, lags too but sheds nothing.
    """

    def __init__(self, limit_s: float, health: Health) -> None:
        self.shedding = False
        self._limit_s = limit_s
        self._health = health
        self._since: float | None = None
        self._scored_s: Counter[str] = Counter()
        health.gauges["shedding"] = 0

    def count(self, outputs: Sequence[Output]) -> None:
        if self._since is not None and not self.shedding:
            for night, frame, _ in outputs:
                self._scored_s[night.bed] += frame.end - frame.start

    def check(self, lag_s: float, now: float) -> Iterator[Message]:
        wants_change = lag_s < self._limit_s / 4 if self.shedding else lag_s > self._limit_s
        if not wants_change:
            self._since = None
        elif self._since is None:
            self._since = now
            self._scored_s.clear()
        elif (waited_s := now - self._since) >= (CALM_FOR_S if self.shedding else OVERLOADED_FOR_S):
            self._since = None
            if self.shedding or median(self._scored_s.values() or [0]) < CATCHING_UP * waited_s:
                self.shedding = not self.shedding
                self._report(lag_s)
                yield Shed(self.shedding)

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
