"""Events measured offline, breath by breath, by a method that shares nothing with the detector."""

import numpy as np
from scipy import ndimage, signal

RATE_HZ = 25


class Breaths:
    """Each breath is an inspiratory peak, and its size the fall to the lowest point before the next."""

    def __init__(self, flow):
        self.flow = signal.sosfiltfilt(signal.butter(2, 1.5, fs=RATE_HZ, output="sos"), flow)
        usual = np.subtract(*np.percentile(self.flow, [95, 5]))
        peaks, _ = signal.find_peaks(
            self.flow, height=0.06 * usual, prominence=0.12 * usual, distance=RATE_HZ
        )
        self.times = peaks / RATE_HZ
        self.sizes = self.flow[peaks] - np.minimum.reduceat(self.flow, peaks)

    def baseline(self, onset):
        """The mean of the two minutes before; of their three largest breaths if breathing was unstable."""
        sizes = self.sizes[(onset - 120 <= self.times) & (self.times < onset)]
        return np.sort(sizes)[-3:].mean() if sizes.std() > 0.3 * sizes.mean() else sizes.mean()

    def level(self, event):
        """The largest breath in the event as a share of the baseline. Its times are good to a second."""
        inside = (event["onset"] + 1 <= self.times) & (self.times < event["onset"] + event["duration"] - 1)
        return self.sizes[inside].max(initial=0) / self.baseline(event["onset"])

    def pause_s(self, event):
        """The longest time in the event for which flow stays within a tenth of a breath of its median."""
        first, last = event["onset"] - 1, event["onset"] + event["duration"] + 1
        flow = self.flow[int(first * RATE_HZ) : int(last * RATE_HZ)]
        runs, _ = ndimage.label(abs(flow - np.median(flow)) <= 0.1 * self.baseline(event["onset"]))
        return np.bincount(runs)[1:].max(initial=0) / RATE_HZ

    def meets_its_rule(self, event):
        """Within what two ways to filter a signal and to cut it into breaths can differ by."""
        if event["kind"] == "apnea":
            return self.pause_s(event) >= 9.5
        return (
            event["duration"] >= 10 and self.level(event) <= (0.5 if event.get("unconfirmed") else 0.7) + 0.05
        )
