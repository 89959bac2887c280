"""Wavelet features of flow and SpO2 for every 655 s, and logistic regressions on the selected ones.

Departures from the paper, besides those in `wavelet_features` and `dwt`:

- Moments are of the coefficients' sizes, because the signed ones average to zero.
- The SpO2 regression reads the mean features of the night so far, where the paper has the whole night.
- The regressions that use flow read one segment and are experimental: few nights had flow.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from stream.core.fields import fields
from stream.core.frame import Frame
from stream.core.models import Job
from stream.core.settings import Settings
from stream.core.severity import THRESHOLDS
from stream.core.state import Saved, State
from stream.operators.base import Context, ModelOperator, Operator
from stream.operators.inference.dwt import ALL_VALID
from stream.operators.inference.wavelet_features import FEATURES, FLOW, SEGMENT_S, SPO2, SPO2_FEATURES
from stream.operators.inference.windows import MIN_VALID_SHARE, delay_s

#: The features that each regression may use, in the order of the model's output.
REGRESSIONS = {"spo2": SPO2_FEATURES, "flow": FLOW.names, "both": FEATURES}
EXPERIMENTAL = ("flow", "both")
#: The model has one regression per threshold of either profile, in this order.
ALL_THRESHOLDS = tuple(sorted({threshold for scale in THRESHOLDS.values() for threshold in scale}))
#: About an hour. Less says little about a night.
MIN_NIGHT_SEGMENTS = 5


class Segment(NamedTuple):
    onset: int
    decided_at: int
    #: In the order of `FEATURES`; NaN where unknown.
    features: np.ndarray
    #: The mean of `SPO2_FEATURES` over the night so far; NaN while it is too short.
    night: np.ndarray


def as_input(features: np.ndarray) -> np.ndarray:
    """Compressed, because energies span orders of magnitude. No output that rests on an unknown is used."""
    return np.arcsinh(features if np.isfinite(features).all() else np.nan_to_num(features)).astype(np.float32)


class Closed(State):
    """A whole segment that waits for its second."""

    onset: int
    due_s: int
    spo2: np.ndarray
    flow: np.ndarray
    odi3: float


class WaveletState(State):
    spo2: np.ndarray
    flow: np.ndarray
    night_sums: Annotated[np.ndarray, fields(*SPO2_FEATURES)]
    night_segments: int = 0
    odi3_events: float = 0.0
    odi3_s: float = 0.0
    closed: Closed | None = None


class WaveletFeatures(Operator):
    """The features alone, which need no model."""

    name = "wavelet"
    needs = (("spo2", "flow"),)
    night_totals = ("night_sums", "night_segments")
    scattered = False

    def initial_state(self) -> WaveletState:
        return WaveletState(SPO2.new_bank(), FLOW.new_bank(), np.zeros(len(SPO2_FEATURES)))

    def expected_state(self, saved: Saved) -> WaveletState:
        state = self.initial_state()
        state.closed = Closed(0, 0, state.spo2, state.flow, 0.0)
        return state

    def segments(self, frame: Frame) -> list[Segment]:
        """Take in a frame, and return the segments that it completes."""
        state = self.state
        spo2, flow = frame.signals.get("spo2_clean"), frame.signals.get("flow")
        done: list[Segment] = []
        at = frame.start
        while True:
            end = at - at % SEGMENT_S + SEGMENT_S
            until = end if end < frame.end else frame.end
            if spo2 is not None:
                SPO2.push(state.spo2, spo2, ALL_VALID, at - frame.start, until - frame.start)
            if flow is not None:
                valid = frame.valid.get("flow", ALL_VALID)
                FLOW.push(state.flow, flow, valid, at - frame.start, until - frame.start)
            for method, decided_at, _, seconds, events in frame.evidence:
                if method == "odi3" and at < decided_at <= until:
                    state.odi3_s += seconds
                    state.odi3_events += events
            if state.closed and (state.closed.due_s <= until or frame.final):
                done.append(self._finish(state.closed, min(state.closed.due_s, until)))
            if until < end:
                return done
            self._close(end)
            at = end

    def _close(self, end: int) -> None:
        state = self.state
        enough = state.odi3_s >= MIN_VALID_SHARE * SEGMENT_S
        odi3 = state.odi3_events * 3600 / state.odi3_s if enough else math.nan
        due_s = end + delay_s(np.append(state.spo2, state.flow)) if self.scattered else end
        state.closed = Closed(end - SEGMENT_S, due_s, state.spo2, state.flow, odi3)
        state.spo2, state.flow = SPO2.new_bank(), FLOW.new_bank()
        state.odi3_events = state.odi3_s = 0.0

    def _finish(self, closed: Closed, decided_at: int) -> Segment:
        state = self.state
        state.closed = None
        features = np.array([*SPO2.features(closed.spo2), closed.odi3, *FLOW.features(closed.flow)])
        oximetry = features[: len(SPO2_FEATURES)]
        if np.isfinite(oximetry).all():
            state.night_sums = state.night_sums + oximetry
            state.night_segments += 1
        count = state.night_segments if state.night_segments >= MIN_NIGHT_SEGMENTS else math.nan
        return Segment(closed.onset, decided_at, features, state.night_sums / count)


class Wavelet(WaveletFeatures, ModelOperator):
    model_name = "wavelet"
    features = "wavelet/1"
    scattered = True

    def __init__(self, settings: Settings | None = None, context: Context | None = None) -> None:
        super().__init__(settings, context)
        self.model = self.context.models.get(self.model_name, self.features)
        self._due: list[tuple[Segment, Job | None]] = []

    def prepare(self, frame: Frame) -> list[Job]:
        for segment in self.segments(frame):
            inputs = {"night": segment.night, "segment": segment.features}
            rows = {name: as_input(values)[None] for name, values in inputs.items()}
            self._due.append((segment, None if frame.shed else Job(self.model, rows)))
        return [job for _, job in self._due if job is not None] if self._due else []

    def process(self, frame: Frame) -> None:
        if not self._due:
            return
        due, self._due = self._due, []
        for segment, job in due:
            features = zip(FEATURES, segment.features.tolist(), strict=True)
            frame.emit(
                "window",
                segment.decided_at,
                model=self.name,
                onset=segment.onset,
                duration=SEGMENT_S,
                features={name: None if math.isnan(value) else round(value, 4) for name, value in features},
                **{f"p_{name}": self._probabilities(name, segment, job) for name in REGRESSIONS},
                experimental=[f"p_{name}" for name in EXPERIMENTAL],
            )

    def _probabilities(self, name: str, segment: Segment, job: Job | None) -> dict[str, float | None] | None:
        """The chance of an index at or over each of the profile's thresholds."""
        fitted = self.model.card.calibration["thresholds"].get(name)
        read = segment.night if name == "spo2" else segment.features[-len(REGRESSIONS[name]) :]
        if job is None or not fitted or np.isnan(read).any():
            return None
        row = job.outputs["p_at_least"][0, list(REGRESSIONS).index(name)].tolist()
        # The regressions are separate, but a higher index cannot be the likelier one.
        p = {t: p for t, p in zip(ALL_THRESHOLDS, row, strict=True) if t in fitted}
        return {
            f"{threshold:g}": round(min(p[t] for t in p if t <= threshold), 3) if threshold in p else None
            for threshold in THRESHOLDS[self.context.profile]
        }
