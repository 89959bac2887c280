"""An index for every 20 min of SpO2 from an Inception network, and the night's running mean.

After Vaquerizo Villar et al. 2020. Departures from the paper:

- Lost signal is bridged and marked in a second input. The network gives the events that it finds
  in the valid part, and the night's mean weighs each window by its valid time.
- SpO2 is taken from the window's own median, so that a low baseline is not read as disease.
- The last window of a night may be short.
- It is trained by AdamW on a one-cycle schedule, not by Adam at a fixed rate.
"""

import numpy as np

from stream.core.frame import Evidence, Frame
from stream.core.models import Job
from stream.operators.inference.windows import Window, WindowOperator, WindowState

WINDOW_S = 1200
_SCALE_PERCENT = 3.0


def window_input(spo2: np.ndarray) -> np.ndarray:
    """The network's two channels for 1 Hz SpO2 with some valid reading: the signal, and where it is lost."""
    known = np.isfinite(spo2)
    seconds = np.flatnonzero(known)
    level = spo2[seconds] - np.median(spo2[seconds])
    bridged = np.interp(np.arange(len(spo2)), seconds, level)
    # Compressed, so that a deep fall counts for little more than a clear one.
    return np.array([np.arcsinh(bridged / _SCALE_PERCENT), ~known], np.float32)


class InceptionState(WindowState):
    events: float = 0.0
    valid_s: float = 0.0


class Inception(WindowOperator):
    name = model_name = "inception"
    features = "spo2-window/1"
    needs = (("spo2",),)
    signal = "spo2_clean"
    window_s = WINDOW_S
    night_totals = ("events", "valid_s")

    def initial_state(self) -> InceptionState:
        return InceptionState(self.empty_buffer())

    def job(self, window: Window) -> Job:
        return Job(self.model, {"spo2": window_input(window.samples)[None]})

    def decide(self, frame: Frame, window: Window, job: Job | None) -> None:
        state = self.state
        ahi = None
        if job is not None:
            events = round(max(float(job.outputs["events"][0, 0]), 0.0), 3)
            ahi = round(events * 3600 / window.valid_s, 1)
            state.events += events
            state.valid_s += window.valid_s
            frame.evidence.append(
                Evidence(self.name, window.decided_at, window.onset, window.valid_s, events)
            )
        frame.emit(
            "window",
            window.decided_at,
            model=self.name,
            onset=window.onset,
            duration=window.duration,
            valid_share=round(window.valid_s / window.duration, 3),
            ahi=ahi,
            ahi_mean=round(state.events * 3600 / state.valid_s, 1) if state.valid_s else None,
        )
