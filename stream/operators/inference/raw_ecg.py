"""The night's severity so far from the raw ECG, every 10 min. No weights ship for this model.

It runs when the model folder holds `raw_ecg.onnx`. Departures from the paper:

- Each segment passes through the convolutions once, and only its embedding is kept. A night
  shorter than 8 h is padded at the start with zero embeddings, not with zero signal.
- Segments without enough valid signal are left out.
- The high-pass filter works within a segment, so that it needs no later sample.
- The BiLSTM's outputs are averaged over the night, because its backward pass ends in the padding.
"""

import numpy as np

from stream.core.frame import EPOCH_S, GRID_HZ, Frame
from stream.core.models import Job
from stream.core.settings import Settings
from stream.core.severity import SEVERITIES, THRESHOLDS
from stream.operators.base import Context
from stream.operators.inference.windows import MIN_VALID_SHARE, Window, WindowOperator, WindowState

SEGMENT_S = 600
NIGHT_SEGMENTS = 48
HIGH_PASS_HZ = 0.5
#: The order of the network's severity scales.
PROFILES = tuple(THRESHOLDS)


def segment_input(ecg: np.ndarray) -> np.ndarray | None:
    """One segment, filtered and standardised, with 0 where it is lost. None if most is lost or flat."""
    epochs = np.ma.masked_invalid(ecg.astype(np.float64).reshape(-1, EPOCH_S * GRID_HZ["ecg"]))
    epochs[(epochs.max(axis=1) == epochs.min(axis=1)).filled(True)] = np.ma.masked
    known = ~np.ma.getmaskarray(epochs).ravel()
    if known.mean() < MIN_VALID_SHARE:
        return None
    spectrum = np.fft.rfft((epochs - epochs.mean(axis=1, keepdims=True)).filled(0).ravel())
    # The gain of a second-order Butterworth filter run forwards and backwards.
    power = (np.fft.rfftfreq(len(ecg), 1 / GRID_HZ["ecg"]) / HIGH_PASS_HZ) ** 4
    filtered = np.fft.irfft(spectrum * power / (1 + power), len(ecg)) * known
    return (filtered / filtered[known].std()).astype(np.float32)[None]


class RawEcgState(WindowState):
    #: Embeddings of the latest scored segments, oldest first.
    history: np.ndarray | None = None


class RawEcg(WindowOperator):
    name = model_name = "raw_ecg"
    features = "raw-ecg/1"
    needs = (("ecg",),)
    signal = "ecg"
    window_s = SEGMENT_S

    def __init__(self, settings: Settings | None = None, context: Context | None = None) -> None:
        super().__init__(settings, context)
        self._history_shape = tuple(size or 1 for size in self.model.card.inputs["history"])

    def initial_state(self) -> RawEcgState:
        return RawEcgState(self.empty_buffer())

    def forget(self) -> None:
        self.state.history = None

    def _history(self) -> np.ndarray:
        history = self.state.history
        # Embeddings saved under a network of another width mean nothing to this one.
        if history is None or history.shape != self._history_shape:
            return np.zeros(self._history_shape, np.float32)
        return history

    def job(self, window: Window) -> Job | None:
        segment = segment_input(window.samples)
        if segment is None:
            return None
        return Job(self.model, {"segment": segment[None], "history": self._history()})

    def prepare(self, frame: Frame) -> list[Job]:
        # Each segment needs the one before it, so the later ones of a long frame wait for `decide`.
        return super().prepare(frame)[:1]

    def decide(self, frame: Frame, window: Window, job: Job | None) -> None:
        p_severity = None
        if job is not None:
            history = self._history()
            outputs = job.outputs or self.model.run(job.inputs | {"history": history})
            self.state.history = np.concatenate([history[:, 1:], outputs["embedding"][:, None]], axis=1)
            shares = outputs["p_severity"][0, PROFILES.index(self.context.profile)].tolist()
            p_severity = {name: round(p, 3) for name, p in zip(SEVERITIES, shares, strict=True)}
        frame.emit(
            "window",
            window.decided_at,
            model=self.name,
            onset=window.onset,
            duration=window.duration,
            p_severity=p_severity,
        )
