"""What a therapy machine itself counted in a night."""

from typing import Any, NamedTuple

from replay.clock import HOUR_S


class MachineEvent(NamedTuple):
    onset_s: float
    duration_s: float
    kind: str
    cause: str | None


class MachineScore(NamedTuple):
    """Times are seconds from the recording's start. `sessions` are the stretches with the mask on."""

    name: str
    events: list[MachineEvent]
    sessions: list[tuple[float, float]]

    def between(self, since_s: float, until_s: float) -> "MachineScore":
        """The part in this stretch, with times counted from its start."""
        events = [
            event._replace(onset_s=event.onset_s - since_s)
            for event in self.events
            if since_s <= event.onset_s < until_s
        ]
        sessions = [
            (max(on_s, since_s) - since_s, min(off_s, until_s) - since_s) for on_s, off_s in self.sessions
        ]
        return MachineScore(self.name, events, [(on_s, off_s) for on_s, off_s in sessions if on_s < off_s])

    def index_fields(self) -> dict[str, Any]:
        hours = sum(off_s - on_s for on_s, off_s in self.sessions) / HOUR_S
        if not hours:
            return {}
        apneas = sum(event.kind == "apnea" for event in self.events)
        hypopneas, ahi = len(self.events) - apneas, round(len(self.events) / hours, 1)
        return {
            "machine": {
                "name": self.name,
                "apneas": apneas,
                "hypopneas": hypopneas,
                "ahi": ahi,
                "hours": round(hours, 2),
            },
            "machine_note": (
                f"The {self.name} machine's own count, by its own rules, is {ahi:.1f} per hour: "
                f"{apneas} apnea{'s' * (apneas != 1)} and {hypopneas} hypopnea{'s' * (hypopneas != 1)} in "
                f"{hours:.2f} h."
            ),
        }
