"""Where the samples of a regular channel belong, given stamps that jitter and a rate that is off."""

import math

import msgspec

# A stamp may miss its expected place by most of a packet's length, within these bounds, before it
# means a gap or a repeat. So the loss of a packet shorter than the minimum passes for jitter.
MIN_JITTER_S = 0.2
MAX_JITTER_S = 0.75
# A radio may hand over several packets shorter than this at once, all stamped with that moment.
BURST_PACKET_S, BURST_S = 0.9, 2.0
MAX_DRIFT = 0.02
# A mean error below this, or below half a cell, is left alone.
MIN_ERROR_S = 0.1
SMOOTHING_S = 10.0
CATCH_UP_S = 30.0


class Clock(msgspec.Struct):
    """Sample `i` of the present run begins at grid cell `anchor + i * step`.

    Samples are placed by counting, so that the result does not depend on how they were cut into
    chunks. Stamps only reveal gaps and repeats, and steer `step` once their mean error is large.
    """

    grid_hz: int
    rate_hz: float = 0.0
    anchor: float = 0.0
    step: float = 1.0
    count: int = 0
    #: How much later than its first stamp the run was placed, to begin on a cell.
    snap_s: float = 0.0
    error_s: float = 0.0

    def place(self, t_s: float, rate_hz: float, samples: int, exact: bool, burst: bool) -> int:
        """Account for a chunk, and return the index of its first sample in the run.

        `burst` says that no later stamp has come, so a short chunk of a waveform is new even if early.
        """
        if rate_hz != self.rate_hz:
            return self._restart(t_s, rate_hz, samples, exact)
        duration_s = samples / rate_hz
        expected_s = (self.anchor + self.count * self.step) / self.grid_hz - self.snap_s
        miss_s = t_s - expected_s - self.error_s
        if not exact and -MIN_JITTER_S <= miss_s <= MIN_JITTER_S:
            self._steer(miss_s, duration_s)
            self.count += samples
            return self.count - samples
        if exact:
            tolerance_s = 0.25 / rate_hz
        else:
            tolerance_s = max(min(0.75 * duration_s, MAX_JITTER_S), MIN_JITTER_S, 0.75 / rate_hz)
            tolerance_s += 0.002 * duration_s
        if abs(miss_s) <= tolerance_s or (
            burst
            and not exact
            and self.grid_hz > 1
            and duration_s < BURST_PACKET_S
            and -BURST_S <= miss_s < 0
        ):
            if not exact:
                self._steer(miss_s, duration_s)
            index = self.count
        elif not exact and abs(math.remainder(miss_s, duration_s)) <= tolerance_s / 4:
            # Whole packets are missing or repeated: keep to the count, so that a late one fits its hole.
            index = self.count + round(miss_s / duration_s) * samples
        elif miss_s > 0:
            return self._restart(t_s, rate_hz, samples, exact)
        else:
            index = self.count + round(miss_s * rate_hz)
        if index + samples > self.count:
            self.count = index + samples
        return index

    def _restart(self, t_s: float, rate_hz: float, samples: int, exact: bool) -> int:
        # Rounding up keeps every sample out of the seconds before its stamp. Live streams that began
        # together can be stamped a few ms apart, which must not cost a whole cell.
        slack_s = 2e-6 if exact else 0.005
        self.anchor = float(math.ceil((t_s - slack_s) * self.grid_hz))
        self.snap_s = self.anchor / self.grid_hz - t_s
        self.rate_hz, self.step, self.count, self.error_s = rate_hz, self.grid_hz / rate_hz, samples, 0.0
        return 0

    def _steer(self, miss_s: float, duration_s: float) -> None:
        self.error_s += miss_s * (duration_s / SMOOTHING_S) if duration_s < SMOOTHING_S else miss_s
        step = self.grid_hz / self.rate_hz
        if not -MIN_ERROR_S <= self.error_s <= MIN_ERROR_S:
            excess_s = max(abs(self.error_s) - max(MIN_ERROR_S, 0.5 / self.grid_hz), 0.0)
            stretch = min(excess_s / max(CATCH_UP_S, 4 * duration_s), MAX_DRIFT)
            step *= 1.0 + math.copysign(stretch, self.error_s)
        if step != self.step:
            self.anchor, self.step, self.count = self.anchor + self.count * self.step, step, 0
