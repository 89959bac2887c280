"""From a night's signals to one model's explanation."""

from typing import Any, NamedTuple

import numpy as np

from stream.core.frame import NO_BEATS, Frame
from stream.core.messages import Record
from stream.core.models import ModelSet
from stream.core.words import word
from stream.explain.methods import METHODS, attribute
from stream.explain.probe import nudge_shape
from stream.explain.readings import STRETCH_S, EpochReading, InceptionReading, Reading
from stream.operators.base import Context, ModelOperator
from stream.operators.inference.epochs import EcgEpochs, FusedEpochs, OximeterEpochs, Spo2Epochs
from stream.operators.inference.inception import Inception

#: By model, in order of preference.
OPERATORS: dict[str, type[ModelOperator]] = {
    kind.model_name: kind for kind in (FusedEpochs, Spo2Epochs, OximeterEpochs, EcgEpochs, Inception)
}
MIN_READ_S = 600
#: Full colour takes at least this much of an event per stretch, so that a quiet night looks quiet.
_MIN_FULL_SCALE = 0.25


class Signals(NamedTuple):
    """From second 0 of a night: SpO2 and the pulse after the quality check, and rows like `Frame.beats`."""

    spo2: np.ndarray | None
    beats: np.ndarray | None
    pulse: np.ndarray | None = None

    @property
    def roles(self) -> set[str]:
        readings = {"spo2": self.spo2, "pulse": self.pulse}
        roles = {
            role for role, values in readings.items() if values is not None and np.isfinite(values).any()
        }
        return roles | ({"rr"} if self.beats is not None and len(self.beats) else set())

    def frame(self) -> Frame:
        """The whole night at once."""
        spo2 = np.empty(0) if self.spo2 is None else self.spo2
        beats = NO_BEATS if self.beats is None else np.ascontiguousarray(self.beats, float)
        missing_s = max(int(beats[:, 2].max(initial=0)) - len(spo2), 0)
        frame = Frame.of(spo2_clean=np.r_[spo2, np.full(missing_s, np.nan)])
        pulse = np.empty(0) if self.pulse is None else self.pulse[: frame.end]
        frame.signals["pulse_clean"] = np.r_[pulse, np.full(frame.end - len(pulse), np.nan)].astype(
            np.float32
        )
        frame.beats, frame.final = beats, True
        return frame


class Explanation(NamedTuple):
    reading: Reading
    method: str
    #: Per second, how much it raised the model's total; NaN where nothing was read.
    shares: np.ndarray
    #: The model's own records of the night.
    records: list[Record]

    @property
    def title(self) -> str:
        return f"{word('methods', self.reading.name)}, explained by {METHODS[self.method][0]}"

    @property
    def weights(self) -> np.ndarray:
        """The shares on a scale of -1 to 1."""
        full = max(float(np.nanpercentile(np.abs(self.shares), 99)), _MIN_FULL_SCALE / STRETCH_S)
        return np.clip(self.shares / full, -1, 1).astype(np.float32)


def explain(
    name: str, method: str, signals: Signals, models: ModelSet, settings: Any = None
) -> Explanation | None:
    """None when the model is missing or scored under ten minutes. `settings` are its operator's."""
    kind, context = OPERATORS[name], Context(models=models)
    if not kind.applies(signals.roles, settings, context):
        return None
    frame = signals.frame()
    kind(settings, context).run(frame)
    records = [record for record in frame.records if record["model"] == name]
    reading: Reading
    if kind is Inception:
        reading = InceptionReading(models, frame.signals["spo2_clean"])
    else:
        scored = [record["onset"] for record in records if record["p_apneic"] is not None]
        reading = EpochReading(name, models, frame, np.array(scored, int))
    if reading.read.sum() < MIN_READ_S:
        return None
    return Explanation(reading, method, attribute(reading, method), records)


class HeatMap(NamedTuple):
    model: str
    #: Per second, from 0 to 1; NaN where the model read nothing.
    weights: np.ndarray
    caption: str


def in_order(headline: str | None) -> list[str]:
    """The model behind the headline comes first, where one is."""
    return sorted(OPERATORS, key=lambda name: name != headline)


def heat_map(signals: Signals, models: ModelSet, headline: str | None = None) -> HeatMap | None:
    """Grad-CAM for the first model that can read the night, if any can."""
    for name in in_order(headline):
        # A model that its user exported without the probe must not cost the night its report.
        if models.has(name) and nudge_shape(models.get(name, OPERATORS[name].features)) is None:
            continue
        if found := explain(name, "grad-cam", signals, models):
            caption = (
                f"{found.title}. Darker stretches raised its count of {found.reading.output} more. "
                "It shows what the model used, not where events were scored."
            )
            return HeatMap(name, found.weights, caption)
    return None
