"""The running index: what the night adds up to, every 30 s and at its end."""

from bisect import bisect_right
from functools import cache
from operator import itemgetter
from typing import Annotated, Any, ClassVar

import msgspec

from stream.core.events import EVENT_KINDS
from stream.core.frame import EPOCH_S, FROZEN, Evidence, Frame
from stream.core.methods import HEADLINE_METHODS, METHODS
from stream.core.settings import Settings, check_names
from stream.core.severity import SEVERITIES, THRESHOLDS
from stream.core.state import Saved, State
from stream.operators.base import Operator
from stream.operators.index import headline, notes
from stream.operators.index import oxygen as oximetry
from stream.operators.inference.interval import bounds

SPO2_METHODS = tuple(name for name, method in METHODS.items() if method.reads_spo2)
# The first index is due once the models have decided `min_valid_s` of signal. Until then, none is missing.
DECISION_S = 90
#: The hypoxic burden counts as measured around breathing events when they were watched for this share.
BREATHING_SHARE = 0.9
_OPTIONAL_FIELDS = ("ahi_note", "severity_per_h")
_NO_TOTAL = (0.0, 0.0)


class IndexSettings(Settings, frozen=True):
    #: With less valid signal than this, a rate is null.
    min_valid_s: Annotated[float, msgspec.Meta(ge=60, le=3000)] = 600.0
    #: Events per hour from which a night is mild, moderate and severe.
    severity_per_h: tuple[float, float, float] = THRESHOLDS["adult"]
    #: The methods that may give the headline, best first.
    ranking: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)] = HEADLINE_METHODS

    def __post_init__(self) -> None:
        check_names("ranking", self.ranking, HEADLINE_METHODS)
        if sorted(self.severity_per_h) != list(self.severity_per_h):
            raise ValueError("severity_per_h must rise from mild to severe")


class IndexState(State):
    headline: headline.HeadlineState
    oximetry: oximetry.OximetryState
    valid_s: dict[str, int] = {}
    counts: dict[str, int] = {}
    notes: dict[str, Any] = {}
    breathing_until_s: int = -1


class Index(Operator):
    name = "index"
    settings_type = IndexSettings
    child_defaults: ClassVar[dict[str, Any]] = {
        "severity_per_h": THRESHOLDS["child"],
        "ranking": ("polygraphy", "odi3", "ecg"),
    }
    night_totals = ("headline", "oximetry", "valid_s", "counts", "notes")
    settings: IndexSettings
    state: IndexState

    def initial_state(self) -> IndexState:
        return IndexState(headline.new_headline(self.settings.ranking), oximetry.OximetryState())

    def expected_state(self, saved: Saved) -> IndexState:
        """A night keeps the ranking that it began with."""
        return IndexState(headline.new_headline(saved["headline"]["ranking"]), oximetry.OximetryState())

    def process(self, frame: Frame) -> None:
        news = _news(frame) if frame.records or frame.evidence or frame.notes else []
        done_s = frame.start
        while (tick_s := done_s - done_s % EPOCH_S + EPOCH_S) <= frame.end:
            self._advance(frame, done_s, tick_s, news)
            self._report(frame, tick_s, final=False)
            done_s = tick_s
        if done_s < frame.end or news:
            self._advance(frame, done_s, frame.end, news)
        if frame.final:
            self._report(frame, frame.end, final=True)

    def _advance(self, frame: Frame, since_s: int, until_s: int, news: list[tuple[int, Any]]) -> None:
        state, first, last = self.state, since_s - frame.start, until_s - frame.start
        valid_s = state.valid_s
        for role, valid in frame.valid.items():  # As bytes, at a third of the cost of NumPy's count.
            valid_s[role] = valid_s.get(role, 0) + valid.tobytes().count(1, first, last)
        if (spo2 := frame.signals.get("spo2_clean")) is not None:
            oximetry.add_seconds(state.oximetry.sums, state.oximetry.history, spo2[first:last], since_s)
        while news and news[-1][0] <= until_s:
            decided_at, item = news.pop()
            if isinstance(item, Evidence):
                if item.method == FROZEN:
                    headline.take_back(state.headline, SPO2_METHODS, item)
                    oximetry.take_back(state.oximetry, -item.seconds, decided_at - 2)
                    valid_s["spo2"] += int(item.seconds)
                    continue
                headline.add(state.headline, item)
                if item.method == "polygraphy" and item.seconds >= EPOCH_S / 2:
                    state.breathing_until_s = decided_at + 2 * EPOCH_S
            elif isinstance(item, dict):
                state.counts[item["kind"]] = state.counts.get(item["kind"], 0) + 1
                oximetry.add_event(state.oximetry, item, decided_at <= state.breathing_until_s)
            else:
                state.notes[item[1]] = item[2]

    def _report(self, frame: Frame, now_s: int, final: bool) -> None:
        state, min_valid_s, limits = self.state, self.settings.min_valid_s, self.settings.severity_per_h
        child, totals = self.context.profile == "child", state.headline.totals
        ahi, seconds, shares, tick = headline.read(state.headline, now_s, final, min_valid_s)
        if not final:
            frame.ticks.append(tick)
        source = None if ahi is None else next(iter(shares))
        rule = self._rule(source)
        watched_s, breathing_s = totals.get("odi3", _NO_TOTAL)[0], totals.get("polygraphy", _NO_TOTAL)[0]
        oxygen = oximetry.read(state.oximetry, now_s, final, watched_s, min_valid_s, child)
        low = high = note = None
        if ahi is not None and source is not None:
            dips = oxygen["odi4" if rule == "4%" else "odi3"]
            against_dips = notes.contradicted(ahi, dips, limits)
            note = notes.on_headline(source, against_dips)
            if not child:  # The interval was calibrated on adults, and would be a guess for a child.
                low, high = self._interval(ahi, seconds, shares, oxygen["odi3"])
            if against_dips and high is not None:
                high = max(high, dips)
            if len(shares) > 1:
                shares = {name: round(share, 3) for name, share in shares.items()}
        elif final or now_s > min_valid_s + DECISION_S:
            note = notes.on_no_headline(seconds, min_valid_s, now_s, state.valid_s, state.notes)
        # Not by `frame.emit`, which would copy all these fields three times.
        record = {
            "type": "index",
            "decided_at": now_s,
            "final": final,
            "ahi": ahi,
            "ahi_low": low,
            "ahi_high": high,
            "ahi_source": source,
            "ahi_shares": {} if ahi is None else shares,
            "ahi_rule": rule,
            "severity": None if ahi is None else SEVERITIES[bisect_right(limits, ahi)],
            "severity_low": None if low is None else SEVERITIES[bisect_right(limits, low)],
            "severity_high": None if high is None else SEVERITIES[bisect_right(limits, high)],
            "estimates": headline.estimates(state.headline, min_valid_s),
            "counts": _no_events(state.valid_s.get("spo2", 0) > 0, breathing_s > 0) | state.counts,
            "hourly_rate": tick.hourly_rate,
        }
        record |= oxygen
        burden = oxygen["hypoxic_burden"]
        record["hypoxic_burden_source"] = None if burden is None else _burden_source(watched_s, breathing_s)
        record["valid_hours"] = round(max(seconds, 0.0) / 3600, 4)
        record["quality"] = quality = {}
        for role in sorted(state.valid_s):
            quality[role] = round(state.valid_s[role] * 1000 / (now_s or 1)) / 1000
        if note:
            record["ahi_note"] = note
        if final:
            record["severity_per_h"] = list(limits)
        for key in sorted(state.notes):  # A plugin's note must not pass for one of the index's own fields.
            if key not in record and key not in _OPTIONAL_FIELDS:
                record[key] = state.notes[key]
        frame.records.append(record)

    def _rule(self, source: str | None) -> str | None:
        """The dip that makes a hypopnea. The models learned from nights that were scored by 3%."""
        return source and (self.state.notes.get("hypopnea_rule", "3%") if source == "polygraphy" else "3%")

    def _interval(
        self, ahi: float, seconds: float, shares: dict[str, float], odi3: float | None
    ) -> tuple[float | None, float | None]:
        """Each method's interval, weighted by its share of the night."""
        low = high = 0.0
        for method, share in shares.items():
            own = bounds(self.context.models, method, ahi, seconds / 3600, odi3)
            if own is None:
                return None, None
            low, high = low + share * own[0], high + share * own[1]
        return min(round(low, 1), ahi), max(round(high, 1), ahi)


def _burden_source(watched_s: float, breathing_s: float) -> str:
    if breathing_s <= 0:
        return "desaturations"
    return "breathing" if breathing_s >= BREATHING_SHARE * watched_s else "mixed"


@cache
def _no_events(oxygen: bool, breathing: bool) -> dict[str, int | None]:
    """The counts before any event. A kind that no sensor could have shown is unknown, not absent."""
    watched = {"oxygen": oxygen, "breathing": breathing}
    return {name: 0 if all(map(watched.get, kind.needs)) else None for name, kind in EVENT_KINDS.items()}


def _news(frame: Frame) -> list[tuple[int, Any]]:
    """The frame's events, evidence and notes, with the earliest decided last."""
    news: list[tuple[int, Any]] = []
    for record in frame.records:
        if record["type"] == "event":
            news.append((record["decided_at"], record))
    for evidence in frame.evidence:
        news.append((evidence.decided_at, evidence))
    for note in frame.notes:
        news.append((note[0], note))
    if len(news) > 1:
        news.sort(key=itemgetter(0))
        news.reverse()
    return news
