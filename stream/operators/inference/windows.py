"""What the models that read a whole stretch of one signal share: a buffer, cut into windows."""

import zlib
from typing import ClassVar, NamedTuple

import numpy as np

from stream.core.frame import GRID_HZ, Frame
from stream.core.models import Job
from stream.core.settings import Settings
from stream.core.state import State
from stream.operators.base import Context, ModelOperator

#: A window is scored when at least this share of it holds valid signal.
MIN_VALID_SHARE = 0.5
#: A window is decided up to this long after its end, and so before the epoch models are next due.
MAX_DELAY_S = 24


def delay_s(signal: np.ndarray) -> int:
    """Scatters the work of beds whose windows end together. Taken from the signal, so a replay agrees."""
    return 1 + zlib.crc32(signal.tobytes()) % MAX_DELAY_S


class WindowState(State):
    #: The signal from second `onset` on: NaN where it is lost or has not come yet.
    buffer: np.ndarray
    onset: int = -1
    #: When the window is to be decided; known once it is full.
    due_s: int | None = None


class Window(NamedTuple):
    onset: int
    #: Shorter than the others only at the end of the night, where `samples` is padded with NaN.
    duration: int
    decided_at: int
    samples: np.ndarray
    valid_s: float


class WindowOperator(ModelOperator):
    """Cuts a signal at every multiple of `window_s` of the night, and decides it a little later."""

    signal: ClassVar[str]
    window_s: ClassVar[int]

    def __init__(self, settings: Settings | None = None, context: Context | None = None) -> None:
        self._rate_hz = GRID_HZ.get(self.signal, 1)
        super().__init__(settings, context)
        self.model = self.context.models.get(self.model_name, self.features)
        self._due: list[tuple[Window, Job | None]] = []

    def empty_buffer(self) -> np.ndarray:
        return np.full((self.window_s + MAX_DELAY_S) * self._rate_hz, np.nan, np.float32)

    def job(self, window: Window) -> Job | None:
        """The inference for a window with enough valid signal."""
        raise NotImplementedError

    def decide(self, frame: Frame, window: Window, job: Job | None) -> None:
        """Emit the window's record. There is no job when it could not be scored."""
        raise NotImplementedError

    def prepare(self, frame: Frame) -> list[Job]:
        state, rate_hz = self.state, self._rate_hz
        if state.onset < 0:
            state.onset = frame.start - frame.start % self.window_s
        samples = frame.signals.get(self.signal)
        at = frame.start
        if frame.end < state.onset + self.window_s and samples is not None and not frame.final:
            first = (at - state.onset) * rate_hz  # Nearly every live second: nothing but to keep it.
            state.buffer[first : first + len(samples)] = samples
            return []
        while True:
            full_at = state.due_s or state.onset + self.window_s
            until = min(frame.end, full_at)
            if samples is not None:
                new = samples[(at - frame.start) * rate_hz : (until - frame.start) * rate_hz]
                state.buffer[(at - state.onset) * rate_hz : (until - state.onset) * rate_hz] = new
            if until < full_at:
                break
            if state.due_s is None:
                state.due_s = full_at + delay_s(state.buffer)
            else:
                self._cut(frame, full_at)
            at = full_at
        while frame.final and frame.end - state.onset >= MIN_VALID_SHARE * self.window_s:
            self._cut(frame, frame.end)
        return [job for _, job in self._due if job is not None]

    def _cut(self, frame: Frame, decided_at: int) -> None:
        state = self.state
        samples, rest = np.split(state.buffer, [self.window_s * self._rate_hz])
        valid_s = int(np.isfinite(samples).sum()) / self._rate_hz
        duration = min(self.window_s, decided_at - state.onset)
        window = Window(state.onset, duration, decided_at, samples, valid_s)
        usable = valid_s >= MIN_VALID_SHARE * self.window_s and not frame.shed
        self._due.append((window, self.job(window) if usable else None))
        state.onset, state.due_s = state.onset + self.window_s, None
        state.buffer = self.empty_buffer()
        state.buffer[: len(rest)] = rest

    def process(self, frame: Frame) -> None:
        if self._due:
            due, self._due = self._due, []
            for window, job in due:
                self.decide(frame, window, job)
