"""The scoring rules for apneas and hypopneas, with their thresholds.

A *level* is the size of the breaths as a share of their baseline, and *effort* is the level of the belt that
moves most. A *reduction* is a stretch at the hypopnea level or below; a *pause*, one at the apnea level.
"""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from msgspec.structs import asdict

from stream.core.events import BREATHING_CAUSES
from stream.core.fields import fields, part
from stream.core.settings import Settings

Share = Annotated[float, Meta(gt=0, lt=1)]
#: A desaturation, in percentage points. A stricter rule for hypopneas asks no more than this of apneas.
USUAL_SPO2_DROP = 3.0


class PolygraphySettings(Settings, frozen=True):
    #: The fall in breathing, as a share of the baseline, that makes an apnea or a hypopnea.
    apnea_drop: Share = 0.9
    hypopnea_drop: Share = 0.3
    #: The fall that makes a hypopnea when there is no SpO2 to confirm it. 1 scores none.
    unconfirmed_drop: Annotated[float, Meta(gt=0, le=1)] = 0.5
    #: The fall in the belts at which effort counts as absent.
    effort_drop: Share = 0.85
    min_duration_s: Annotated[float, Meta(ge=6, le=60)] = 10.0
    #: If not 0, this many of the sleeper's own breaths are long enough too.
    min_breaths: Annotated[float, Meta(ge=0, le=10)] = 0.0
    #: A longer pause is a sensor fault, and a longer reduction is a new baseline.
    max_duration_s: Annotated[float, Meta(ge=60, le=180)] = 120.0
    #: A pause this long is a sensor fault if SpO2 has not fallen.
    max_pause_without_drop_s: Annotated[float, Meta(ge=20, le=180)] = 60.0
    #: The fall in SpO2 that confirms a hypopnea: "3%", which holds unless it is set, or "4%".
    hypopnea_rule: str | int | None = None
    #: The same as any number of percentage points, and how long after an event that fall may come.
    spo2_drop: Annotated[float, Meta(ge=1, le=20)] = USUAL_SPO2_DROP
    spo2_wait_s: Annotated[float, Meta(ge=10, le=60)] = 45.0
    #: A central apnea with a shorter pause than this counts only if SpO2 falls.
    min_central_without_drop_s: Annotated[float, Meta(ge=0, le=60)] = 0.0

    def __post_init__(self) -> None:
        if self.hypopnea_drop >= self.apnea_drop:
            raise ValueError("hypopnea_drop must be less than apnea_drop")
        if self.hypopnea_rule not in (None, "3%", "4%", 3, 4):
            raise ValueError(f'hypopnea_rule is {self.hypopnea_rule!r}. Use "3%" or "4%"')
        if self.spo2_drop not in (USUAL_SPO2_DROP, self.confirming_drop):
            raise ValueError("hypopnea_rule and spo2_drop disagree. Set only one of them")

    @property
    def confirming_drop(self) -> float:
        return float(str(self.hypopnea_rule or self.spo2_drop).rstrip("%"))


#: The RMS window and the smoothing before it. Children breathe faster, and their events are shorter.
ADULT_WINDOW_S, ADULT_SMOOTHING_S = 5, 1.0
CHILD_WINDOW_S, CHILD_SMOOTHING_S = 4, 0.6
#: A signal that is sampled more slowly shows neither single breaths nor the cause of an event.
MIN_FAST_HZ = 4
#: One gasp ends an apnea. It fills only part of a window, so this share of the hypopnea level is enough.
GASP_SHARE = 0.6
#: Shallow breathing that leads into an apnea is part of it, unless it went on longer than this.
MAX_LEAD_S = 45
#: More effort than this is body movement, not a hypopnea.
MOVEMENT_EFFORT = 2.0
#: Some effort remains in any hypopnea. It is central up to this many times the level of the flow.
CENTRAL_EFFORT_RATIO = 1.25
#: In a mixed event, the last third has more than this many times the effort of the first.
MIXED_EFFORT_RATIO = 2.0

KINDS = ("apnea", "hypopnea")
APNEA, HYPOPNEA = range(2)
CAUSES = (None, *BREATHING_CAUSES, None)
UNKNOWN, OBSTRUCTIVE, CENTRAL, MIXED, BELTS_TOO_SLOW = range(5)

#: The settings as kernels read them. A level is what remains after a drop.
RULES = fields(
    *("window_s", "smoothing_s", "apnea_level", "hypopnea_level", "unconfirmed_level", "effort_level"),
    *("min_duration_s", "min_breaths", "max_duration_s", "max_pause_without_drop_s"),
    *("spo2_drop", "apnea_spo2_drop", "spo2_wait_s", "min_central_without_drop_s"),
)


def rule_values(settings: PolygraphySettings) -> np.ndarray:
    values = asdict(settings)
    values["window_s"] = CHILD_WINDOW_S if settings.min_breaths else ADULT_WINDOW_S
    values["smoothing_s"] = CHILD_SMOOTHING_S if settings.min_breaths else ADULT_SMOOTHING_S
    values["spo2_drop"] = settings.confirming_drop
    values["apnea_spo2_drop"] = min(settings.confirming_drop, USUAL_SPO2_DROP)
    for name in ("apnea", "hypopnea", "unconfirmed", "effort"):
        values[f"{name}_level"] = 1 - values[f"{name}_drop"]
    return np.array([values[name] for name in RULES.names or ()], np.float64)


@part
def shortest_event_s(breath_s: float, rules: Any) -> float:
    """`breath_s` is the length of the sleeper's usual breath, or 0 while that is unknown."""
    if rules.min_breaths and breath_s:
        return min(rules.min_duration_s, max(np.rint(rules.min_breaths * breath_s), rules.window_s + 1))
    return rules.min_duration_s


@part
def is_hypopnea(length_s: float, shortest_s: float, effort: float) -> bool:
    """Whether a reduction without an apnea in it goes on to wait for its desaturation."""
    return length_s >= shortest_s and not effort > MOVEMENT_EFFORT


@part
def is_scored(event: Any, spo2_drop: float, rules: Any) -> bool:
    """The last word on an event. `spo2_drop` is NaN without an oximeter."""
    if event.kind == APNEA:
        short_central = event.cause == CENTRAL and event.pause_s < rules.min_central_without_drop_s
        return not short_central or spo2_drop >= rules.apnea_spo2_drop
    return event.deep > 0 if np.isnan(spo2_drop) else spo2_drop >= rules.spo2_drop


@part
def cause(kind: float, level: float, efforts: tuple[float, float, float], from_flow: bool, rules: Any) -> int:
    """`efforts` are the means in the whole event, in its first third and in its last."""
    effort, early, late = efforts
    absent = rules.effort_level if kind == APNEA else min(CENTRAL_EFFORT_RATIO * level, rules.hypopnea_level)
    if np.isnan(early) or np.isnan(late):
        return UNKNOWN
    if early <= absent < late and late > MIXED_EFFORT_RATIO * early:
        return MIXED
    if effort > absent:
        return OBSTRUCTIVE
    # Belts that stand in for flow are bound to fall as far as it does.
    return CENTRAL if kind == APNEA or from_flow else UNKNOWN
