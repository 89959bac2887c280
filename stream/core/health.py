"""The engine's own counters and gauges, and logging that cannot flood."""

import logging
import time
from collections import Counter
from collections.abc import Sequence

log = logging.getLogger("apneastream")

LOG_EVERY_S = 30.0
MAX_REFUSALS = 10_000
MAX_REFUSED_READINGS = 300


class Health:
    """Shared by everything in one process. Reasons and names come from code, never from input."""

    def __init__(self) -> None:
        #: Input or output that was refused, dropped or failed, by reason.
        self.problems: Counter[str] = Counter()
        #: Running totals: packets, records, inference_seconds, inference_jobs.
        self.totals: dict[str, float] = dict.fromkeys(
            ("packets", "records", "inference_seconds", "inference_jobs"), 0.0
        )
        #: Present values, such as beds, lag_seconds, shedding, outbox_records.
        self.gauges: dict[str, float] = {}
        self.queue_depths: dict[str, int] = {}
        #: What is wrong right now, by part, in words. Empty when all is well.
        self.faults: dict[str, str] = {}
        #: By bed: why its latest message was refused, and the SpO2 in such messages, for the watchdog.
        self.refusals: dict[str, tuple[str, tuple[float, ...]]] = {}
        self._logged: dict[str, tuple[float, int]] = {}

    def refused(self, bed: str, why: str, spo2: Sequence[float] = ()) -> None:
        if len(self.refusals) < MAX_REFUSALS:
            _, earlier = self.refusals.get(bed, ("", ()))
            self.refusals[bed] = _printable(why[:200]), (*earlier, *spo2)[-MAX_REFUSED_READINGS:]

    def problem(self, reason: str, message: str, count: int = 1) -> None:
        """Count a problem, and log it unless one with this reason was logged a moment ago."""
        self.problems[reason] += count
        now = time.monotonic()
        last, total_then = self._logged.get(reason, (-LOG_EVERY_S, 0))
        if now - last >= LOG_EVERY_S:
            unlogged = self.problems[reason] - count - total_then
            text = _printable(message[:500])
            log.warning("%s%s", text, f" ({unlogged} more like this since the last)" if unlogged else "")
            self._logged[reason] = (now, self.problems[reason])


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
