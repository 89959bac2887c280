"""When an acknowledgement keeps an alert quiet. Whatever is worse than what was answered sounds again."""

from datetime import UTC, datetime
from typing import Self

import msgspec

from stream.core.alerts import PRIORITIES
from stream.core.messages import Record

#: An alert of the highest priority that goes on is quiet for no longer than this.
CRITICAL_QUIET_S = 120
MAX_SNOOZE_S = 4 * 3600
#: An oxygen alert is a worse one once SpO2 is this far under the lowest that had been seen.
DEEPER_PERCENT = 4.0
#: A restart ends a night. An answered alert that fires this early in the next is the same one going on.
CARRIED_FOR_S = 300


class Acknowledgement(msgspec.Struct, frozen=True):
    """Stored as JSON, so a field keeps its name and meaning. Times are Unix times."""

    #: The id of the firing record that was answered.
    alert: str
    priority: str
    at: float
    #: None for as long as that record stands.
    until: float | None = None
    #: It also covers the alert's next firings, unless they are worse or have another cause.
    snooze: bool = False
    cause: str | None = None
    spo2_lowest: float | None = None
    #: It was given in the night that a restart ended.
    carried: bool = False

    @classmethod
    def of(cls, alert: Record, now: float, snooze_s: int | None, spo2_lowest: float | None) -> Self:
        critical = alert["priority"] == PRIORITIES[0]
        quiet_s = min(snooze_s or CRITICAL_QUIET_S, CRITICAL_QUIET_S) if critical else snooze_s
        return cls(
            alert["id"],
            alert["priority"],
            now,
            until=None if quiet_s is None else now + quiet_s,
            snooze=snooze_s is not None and not critical,
            cause=alert.get("cause"),
            spo2_lowest=spo2_lowest if alert["name"].startswith("spo2_") else None,
        )

    def covers(self, alert: Record, now: float, spo2_lowest: float | None) -> bool:
        worse = PRIORITIES[: PRIORITIES.index(self.priority)]
        if alert["state"] != "firing" or alert["priority"] in worse or self._lapsed(now, spo2_lowest):
            return False
        again = self.snooze or (self.carried and alert["decided_at"] <= CARRIED_FOR_S)
        return alert["id"] == self.alert or (again and alert.get("cause") == self.cause)

    def settled(self, alert: Record | None, now: float, spo2_lowest: float | None) -> Self | None:
        """What is left of it beside the alert's newest record. None if it can never hold again."""
        if self._lapsed(now, spo2_lowest):
            return None
        if alert is None:
            return self
        if not self.covers(alert, now, spo2_lowest):
            return self if self.snooze else None
        return msgspec.structs.replace(self, alert=alert["id"], carried=False) if self.carried else self

    def _lapsed(self, now: float, spo2_lowest: float | None) -> bool:
        # A clock that was set back must not stretch the quiet time.
        if self.until is not None and not self.at <= now < self.until:
            return True
        if self.spo2_lowest is None or spo2_lowest is None:
            return False
        return spo2_lowest <= self.spo2_lowest - DEEPER_PERCENT


def shown(acknowledgement: Acknowledgement | None) -> dict[str, str | None]:
    """The fields that an alert has in the ward's routes."""
    times = (acknowledgement.at, acknowledgement.until) if acknowledgement else (None, None)
    at, until = (t and datetime.fromtimestamp(t, UTC).isoformat(timespec="seconds") for t in times)
    return {"acknowledged": at or None, "acknowledged_until": until or None}
