"""The nights of a run, in words and figures for the terminal."""

from collections.abc import Collection, Iterable, Sequence

from stream.core.messages import Output, Record
from stream.core.text_table import figure, table
from stream.sinks.base import Sink

NOTICE = (
    "A research and screening aid, not a medical device. Rates are per hour of valid signal, not of sleep."
)


class Summary(Sink):
    name = "summary"

    def __init__(self) -> None:
        #: By bed: its newest index record, and how many alerts fired.
        self.indexes: dict[str, Record] = {}
        self.alerts: dict[str, int] = {}

    async def write(self, outputs: Sequence[Output]) -> None:
        self.add(record for output in outputs for record in output.records)

    def add(self, records: Iterable[Record]) -> None:
        for record in records:
            if record["type"] == "index":
                self.indexes[record["bed"]] = record
            elif record["type"] == "alert" and record["state"] == "firing":
                self.alerts[record["bed"]] = self.alerts.get(record["bed"], 0) + 1

    def table(self, unread: Collection[str] = ()) -> str:
        """One night in detail, or several as a row each. `unread` names beds whose files failed."""
        if not self.indexes:
            return "No samples were scored."
        nights = list(self.indexes.values())
        body = self._detail(nights[0]) if len(nights) == 1 and not unread else self._overview(nights, unread)
        notes = [f"{night['bed']}: {note}" for night in nights for note in _notes(night)]
        caveats = sorted({night["caveat"] for night in nights if "caveat" in night})
        return "\n".join([body, "", *notes, *caveats, NOTICE])

    def _overview(self, nights: list[Record], unread: Collection[str]) -> str:
        header = (
            "bed",
            "valid h",
            "AHI",
            "90% interval",
            "severity",
            "source",
            "apneas",
            "hypopneas",
            "ODI3",
            "alerts",
        )
        rows = [
            (
                _title(night),
                figure(night["valid_hours"], 2),
                figure(night["ahi"]),
                _interval(night),
                night["severity"],
                night["ahi_source"],
                night["counts"]["apnea"],
                night["counts"]["hypopnea"],
                figure(night["odi3"]),
                self.alerts.get(night["bed"], 0),
            )
            for night in nights
        ]
        blank = [""] * (len(header) - 2)
        return table(
            header, [*rows, *((bed, "not read", *blank) for bed in unread if bed not in self.indexes)]
        )

    def _detail(self, night: Record) -> str:
        ahi = "unknown"
        if night["ahi"] is not None:
            interval = f"90% interval {_interval(night)}" if _interval(night) else "no calibrated interval"
            ahi = f"{night['ahi']:.1f} per hour ({interval}), {night['severity']}, from {night['ahi_source']}"
        lines = {
            "Signal": f"{night['valid_hours']:.2f} h valid of {night['decided_at'] / 3600:.2f} h",
            "Usable": ", ".join(f"{role} {share:.0%}" for role, share in night["quality"].items()),
            "AHI": ahi,
            "By method": ", ".join(f"{name} {figure(value)}" for name, value in night["estimates"].items()),
            "Events": ", ".join(f"{kind} {figure(count, 0)}" for kind, count in night["counts"].items()),
            "Oximetry": night["odi3"] is not None
            and f"ODI3 {night['odi3']:.1f}, ODI4 {night['odi4']:.1f}, T90 {night['t90']:.1f}%, "
            f"nadir {night['spo2_nadir']:.0f}%, hypoxic burden {night['hypoxic_burden']:.1f} %min/h",
            "McGill": night["mcgill"],
            "Alerts": str(self.alerts.get(night["bed"], 0)),
        }
        return "\n".join([_title(night), *(f"  {name:<10} {text}" for name, text in lines.items() if text)])


def _title(night: Record) -> str:
    return str(night["bed"]) + (" (simulated)" if night.get("simulated") else "")


def _interval(night: Record) -> str | None:
    return None if night["ahi_low"] is None else f"{night['ahi_low']:.1f}-{night['ahi_high']:.1f}"


def _notes(night: Record) -> list[str]:
    notes = []
    if not any(night["quality"].values()) and not night["valid_hours"]:
        notes.append(
            "no valid sample in the whole night, so there is no index. Check the sensor and --channel."
        )
    elif night["ahi"] is None:
        notes.append("too little valid signal for an index.")
    if failed := night.get("failed_operators"):
        notes.append(f"the figures are incomplete, because {', '.join(failed)} failed.")
    return notes + [text for key, text in night.items() if key.endswith(("_note", "_withheld")) and text]
