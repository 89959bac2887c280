"""The alerts that are decided every 30 s from the headline's events: `rate_high` and `rate_rising`."""

import math
from typing import NamedTuple

from stream.core.frame import Tick
from stream.core.state import State
from stream.operators.alerts.settings import AlertSettings

HOUR_S = 3600.0
# `rate_high` resolves below this share of its threshold.
HIGH_CLEAR_SHARE = 2 / 3
# The earlier rate forgets with this time constant, and the recent rate with that one.
EARLIER_MEMORY_S = 2 * HOUR_S
RECENT_MEMORY_S = 900.0
# A quiet bed is tested as if it had this share of `rise_per_h`: against zero, one cluster proves anything.
FLOOR_SHARE = 0.25
# Events come in runs, so a second one in an epoch is no fresh evidence.
MAX_EVENTS_PER_EPOCH = 1.0
# How much more a source's counts scatter on quiet nights than the SpO2 model's expected events do.
# Polygraphy's is a judgement, for want of nights to measure it on.
DISPERSION = {"fused": 1.3, "oximeter": 1.3, "polygraphy": 2.0, "odi3": 3.0, "ecg": 5.0}


class Change(NamedTuple):
    name: str
    firing: bool
    rate_per_h: float
    #: What the rate was compared with, and the valid signal that it was measured over.
    against_per_h: float
    over_s: float


class Tally(State):
    events: float = 0.0
    seconds: float = 0.0

    @property
    def per_h(self) -> float:
        # A model's calibrated events can be slightly negative.
        return HOUR_S * max(self.events, 0.0) / self.seconds if self.seconds else 0.0

    def add(self, events: float, seconds: float, memory_s: float = math.inf) -> None:
        keep = math.exp(-seconds / memory_s)
        self.events = self.events * keep + events
        self.seconds = self.seconds * keep + seconds


class HighRate(State):
    """The trailing hourly rate against a threshold."""

    calm: Tally
    firing: bool = False

    def step(self, tick: Tick, settings: AlertSettings, sensor_lost: bool) -> Change | None:
        rate, limit = tick.hourly_rate, settings.rate_high_per_h
        if rate is None or tick.hourly_seconds < settings.rate_min_s:
            return None
        if not self.firing:
            if rate <= limit:
                return None
        else:
            limit *= HIGH_CLEAR_SHARE
            if rate >= limit or sensor_lost:
                self.calm = Tally()
                return None
            # The hour may be diluted by a time when only a weaker sensor worked: judge what came since.
            self.calm.add(tick.events, tick.seconds)
            if self.calm.seconds < settings.rate_clear_s or self.calm.per_h >= limit:
                return None
        self.firing, self.calm = not self.firing, Tally()
        return Change("rate_high", self.firing, rate, limit, tick.hourly_seconds)


class RisingRate(State):
    """Page's CUSUM on event counts, against this bed's own earlier rate.

    It sums the Poisson log-likelihood ratio of a raised rate to the earlier one. Three departures
    suit it to counts that come in clusters: the ratio is divided by the source's dispersion
    (quasi-Poisson), an epoch counts for one event at most, and the earlier rate has a floor. What
    came since the sum last left zero is kept out of the earlier rate, which a rise would drag up.

    It follows the SpO2 model in place of the fused one, whose counts scatter more on quiet nights.
    """

    earlier: Tally
    since: Tally
    recent: Tally
    heard_s: float = 0.0
    evidence: float = 0.0
    firing: bool = False
    calm_s: float = 0.0

    def step(self, tick: Tick, settings: AlertSettings, sensor_lost: bool) -> Change | None:
        if self.firing and sensor_lost:
            self.calm_s = 0.0
            return None
        source, seconds, events = tick.source, tick.seconds, tick.events
        if tick.spo2_share:
            source, (seconds, events) = "spo2", tick.spo2_share
        self.since.add(events, seconds)
        self.recent.add(events, seconds, RECENT_MEMORY_S)
        self.heard_s += seconds
        if self.heard_s <= settings.rate_min_s:
            self._absorb()
            return None
        earlier = self.earlier.per_h
        usual = max(earlier, FLOOR_SHARE * settings.rise_per_h)
        raised = max(earlier + settings.rise_per_h, earlier * settings.rise_factor)
        log_ratio = math.log(raised / usual)

        if self.firing:
            # At this rate the sum neither grows nor shrinks.
            limit = (raised - usual) / log_ratio
            self.calm_s = self.calm_s + seconds if self.recent.per_h < limit else 0.0
            if self.calm_s < settings.rate_clear_s:
                return None
            self.firing = False
            self._absorb()
            return Change("rate_rising", False, self.recent.per_h, earlier, RECENT_MEMORY_S)

        likelihood = min(events, MAX_EVENTS_PER_EPOCH) * log_ratio - (raised - usual) * seconds / HOUR_S
        self.evidence += likelihood / DISPERSION.get(source or "", 1.0)
        if self.evidence <= 0:
            self._absorb()
        elif self.evidence >= settings.rise_evidence:
            self.firing = True
            self.recent = Tally(self.since.events, self.since.seconds)
            return Change("rate_rising", True, self.since.per_h, earlier, self.since.seconds)
        return None

    def _absorb(self) -> None:
        self.earlier.add(self.since.events, self.since.seconds, EARLIER_MEMORY_S)
        self.since.events = self.since.seconds = self.evidence = self.calm_s = 0.0
