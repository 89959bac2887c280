"""One AHI from many methods: each 30 s epoch is counted by the best method that had signal for it.

Because an epoch has one owner, an event that two detectors saw counts once, and the headline goes on
when a sensor drops out.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import Annotated

import numpy as np

from stream.core.fields import fields, position
from stream.core.frame import EPOCH_S, Evidence, Tick
from stream.core.jit import kernel
from stream.core.state import State

HOUR_EPOCHS = 3600 // EPOCH_S
RING_EPOCHS = 128
# The models have spoken on every epoch that ended this many epochs ago.
SETTLING_EPOCHS = 2
# With this share of the time, one method's own estimate stands as the headline.
SOLE_SHARE = 0.98
_CELL = fields("seconds", "events")
SECONDS, EVENTS = position(_CELL, "seconds"), position(_CELL, "events")
_SECONDS_OF = itemgetter(SECONDS)


class HeadlineState(State):
    #: The methods that may lead, best first.
    ranking: list[str]
    #: [epoch % RING_EPOCHS, rank] -> (seconds, events), from epoch `oldest` on.
    recent: Annotated[np.ndarray, _CELL]
    #: [rank] -> (seconds, events) of the epochs before, each under the method that owned it.
    retired: Annotated[np.ndarray, _CELL]
    oldest: int = 0
    ticked_events: float = 0.0
    #: method -> [seconds, events], whether or not it led.
    totals: dict[str, list[float]] = {}


def new_headline(ranking: Sequence[str]) -> HeadlineState:
    return HeadlineState(list(ranking), np.zeros((RING_EPOCHS, len(ranking), 2)), np.zeros((len(ranking), 2)))


def add(state: HeadlineState, evidence: Evidence) -> None:
    method, _, onset, seconds, events = evidence
    total = state.totals.setdefault(method, [0.0, 0.0])
    total[SECONDS] += seconds
    total[EVENTS] += events
    if method in state.ranking:
        row, rank = max(int(onset // EPOCH_S), state.oldest) % RING_EPOCHS, state.ranking.index(method)
        if seconds:
            state.recent[row, rank, SECONDS] += seconds
        if events:
            state.recent[row, rank, EVENTS] += events


def take_back(state: HeadlineState, methods: Sequence[str], evidence: Evidence) -> None:
    """Undo what these methods made of the time from the evidence's onset up to now."""
    epochs = np.arange(max(int(evidence.onset // EPOCH_S), state.oldest), evidence.decided_at // EPOCH_S + 1)
    for method in state.totals.keys() & methods:
        total = state.totals[method]
        if method in state.ranking:
            cells = epochs % RING_EPOCHS, state.ranking.index(method)
            seconds, events = state.recent[cells].sum(axis=0).tolist()
            state.recent[cells] = 0.0
            state.totals[method] = [total[SECONDS] - seconds, total[EVENTS] - events]
        else:
            total[SECONDS] = max(total[SECONDS] + evidence.seconds, 0.0)


@kernel
def _tally(
    recent: np.ndarray, retired: np.ndarray, oldest: int, settled: int, stop: int, night: np.ndarray
) -> tuple[int, int, float, float, float, float]:
    """Sums the epochs before `stop` into `night`, and retires those that have left the hour.

    Returns the new oldest epoch; the owner and seconds of the newest settled one; the events of all
    settled ones; and the trailing hour's seconds and events.
    """
    settled_events = 0.0
    for rank in range(len(retired)):  # With `sum`, loading this kernel would import scipy.linalg: 0.2 s.
        night[rank, SECONDS], night[rank, EVENTS] = retired[rank, SECONDS], retired[rank, EVENTS]
        settled_events += retired[rank, EVENTS]
    owner, newest_s, hour_s, hour_events = -1, 0.0, 0.0, 0.0
    for epoch in range(oldest, stop):
        row = epoch % RING_EPOCHS
        # An epoch still open stays with the last owner: a quicker, weaker method must not stand in.
        if epoch < settled:
            owner, newest_s = -1, 0.0
            for rank in range(len(retired)):
                if recent[row, rank, SECONDS] > newest_s:
                    owner, newest_s = rank, recent[row, rank, SECONDS]
                if newest_s >= EPOCH_S / 2:
                    break
        if owner >= 0:
            seconds, events = max(recent[row, owner, SECONDS], 0.0), recent[row, owner, EVENTS]
            night[owner, SECONDS] += seconds
            night[owner, EVENTS] += events
            if epoch < settled:
                settled_events += events
            if epoch >= stop - HOUR_EPOCHS:
                hour_s += seconds
                hour_events += events
            else:
                retired[owner, SECONDS] += seconds
                retired[owner, EVENTS] += events
        if epoch < stop - HOUR_EPOCHS:
            for rank in range(len(retired)):
                recent[row, rank, SECONDS] = recent[row, rank, EVENTS] = 0.0
    return max(oldest, stop - HOUR_EPOCHS), owner, newest_s, settled_events, hour_s, hour_events


def per_hour(events: float, seconds: float, min_valid_s: float) -> float | None:
    # Rounding to digits goes through text, which shows in a fast replay.
    if seconds < min_valid_s:
        return None
    return round(events * 36000 / seconds) / 10 if events > 0 else 0.0


def estimates(state: HeadlineState, min_valid_s: float) -> dict[str, float | None]:
    rates = {}
    for name in sorted(state.totals):
        seconds, events = state.totals[name]
        rates[name] = per_hour(events, seconds, min_valid_s)
    return rates


def read(
    state: HeadlineState, now_s: int, final: bool, min_valid_s: float
) -> tuple[float | None, float, dict[str, float], Tick]:
    """The AHI, its seconds, each method's share of them (largest first), and the tick.

    To be called every 30 s, and once at the end.
    """
    stop = -(-now_s // EPOCH_S)
    settled = stop if final else stop - SETTLING_EPOCHS
    night: np.ndarray = np.empty(state.retired.shape)
    state.oldest, owner, newest_s, settled_events, hour_s, hour_events = _tally(
        state.recent, state.retired, state.oldest, settled, stop, night
    )
    # Counted as a difference, so that an event confirmed after its epoch had settled is not missed.
    new_events, state.ticked_events = settled_events - state.ticked_events, settled_events
    source = state.ranking[owner] if owner >= 0 else None
    spo2_share = None
    if source in ("fused", "oximeter") and "spo2" in state.ranking:
        seconds, events = state.recent[(settled - 1) % RING_EPOCHS, state.ranking.index("spo2")].tolist()
        spo2_share = (seconds, events) if seconds > 0 else None
    hourly_rate = per_hour(hour_events, hour_s, min_valid_s)
    tick = Tick(now_s, source, newest_s, new_events, hourly_rate, hour_s, spo2_share)

    owned = [(s, n, name) for name, (s, n) in zip(state.ranking, night.tolist(), strict=True) if s > 0]
    owned.sort(key=_SECONDS_OF, reverse=True)
    seconds = sum(map(_SECONDS_OF, owned))
    if owned and owned[0][0] >= SOLE_SHARE * seconds:
        name = owned[0][2]
        seconds, events = state.totals[name]
        return per_hour(events, seconds, min_valid_s), seconds, {name: 1.0}, tick
    events = sum(max(row[1], 0.0) for row in owned)
    shares = {name: own_s / seconds for own_s, _, name in owned}
    return per_hour(events, seconds, min_valid_s), seconds, shares, tick
