"""The nights of a run, in words and figures for the terminal."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

from stream.core.messages import Output, Record
from stream.core.severity import severity_words
from stream.core.text_table import figure, table
from stream.sinks.base import Sink

NOTICE = (
    "A research and screening aid, not a medical device. Rates are per hour of valid signal, not of sleep."
)
_SIMULATED = " (simulated)"


class NightSummary(NamedTuple):
    #: The newest index record, and how many alerts fired.
    newest: Record
    alerts: int


class Summary(Sink):
    name = "summary"

    def __init__(self) -> None:
        #: By bed: the newest index record of its newest night, and how many alerts fired in all its nights.
        self.indexes: dict[str, Record] = {}
        self.alerts: Counter[str] = Counter()
        self._ended: list[NightSummary] = []
        self._alerts_tonight: Counter[str] = Counter()

    async def write(self, outputs: Sequence[Output]) -> None:
        self.add(record for output in outputs for record in output.records)

    def add(self, records: Iterable[Record]) -> None:
        for record in records:
            bed = record["bed"]
            if record["type"] == "index":
                self._go_on(record)
                self.indexes[bed] = record
                if record["final"]:
                    self._ended.append(NightSummary(record, self._alerts_tonight.pop(bed, 0)))
            elif record["type"] == "alert" and record.get("state") == "firing":
                self.alerts[bed] += 1
                self._alerts_tonight[bed] += 1

    def _go_on(self, index: Record) -> None:
        """A night that ended by itself may be taken up again, and its later figures replace the earlier."""
        last = self.indexes.get(index["bed"])
        if last and last["final"] and last["night"] == index["night"]:
            earlier = next(night for night in self._ended if night.newest is last)
            self._ended.remove(earlier)
            self._alerts_tonight[index["bed"]] += earlier.alerts

    def nights(self) -> list[NightSummary]:
        """By bed, in the order in which they were scored."""
        going = [
            NightSummary(index, self._alerts_tonight[bed])
            for bed, index in self.indexes.items()
            if not index["final"]
        ]
        place = {bed: i for i, bed in enumerate(self.indexes)}
        return sorted(self._ended + going, key=lambda night: place[night.newest["bed"]])

    def table(self, unread: Collection[str] = ()) -> str:
        """One night in detail, or several as a row each. `unread` names beds whose files failed."""
        if not (nights := self.nights()):
            return "No samples were scored."
        counts = Counter(index["bed"] for index, _ in nights)
        titles = [_title(index, dated=counts[index["bed"]] > 1) for index, _ in nights]
        if len(nights) == 1 and not unread:
            body = _detail(titles[0], *nights[0])
        else:
            body = _overview(titles, nights, [bed for bed in unread if bed not in self.indexes])
        said_of: defaultdict[str, list[str]] = defaultdict(list)
        for title, (index, _) in zip(titles, nights, strict=True):
            for note in night_notes(index):
                said_of[note].append(title.removesuffix(_SIMULATED))
        notes = [f"{', '.join(names)}: {note}" for note, names in said_of.items()]
        caveats = sorted({index["caveat"] for index, _ in nights if "caveat" in index})
        return "\n".join([body, "", *notes, *caveats, NOTICE])


def _overview(titles: Sequence[str], nights: Sequence[NightSummary], unread: Sequence[str]) -> str:
    rows = [
        {
            "bed": title,
            "valid h": figure(index["valid_hours"], 2),
            "AHI": figure(index["ahi"]),
            "90% interval": interval_words(index),
            "severity": severity_words(index),
            "source": index["ahi_source"],
            "apneas": index["counts"]["apnea"],
            "hypopneas": index["counts"]["hypopnea"],
            "ODI3": figure(index["odi3"]),
            "alerts": alerts,
        }
        for title, (index, alerts) in zip(titles, nights, strict=True)
    ]
    failed = [(bed, "not read", *[""] * (len(rows[0]) - 2)) for bed in unread]
    return table(list(rows[0]), [*(tuple(row.values()) for row in rows), *failed])


def _detail(title: str, index: Record, alerts: int) -> str:
    lines = {
        "Signal": f"{index['valid_hours']:.2f} h valid of {index['decided_at'] / 3600:.2f} h",
        "Usable": ", ".join(f"{role} {share:.0%}" for role, share in index["quality"].items()),
        "AHI": ahi_words(index) + ("" if index["ahi"] is None else f", from {index['ahi_source']}"),
        "By method": ", ".join(f"{name} {figure(value)}" for name, value in index["estimates"].items()),
        "Events": ", ".join(f"{kind} {figure(count, 0)}" for kind, count in index["counts"].items()),
        "Oximetry": index["odi3"] is not None
        and f"ODI3 {index['odi3']:.1f}, ODI4 {figure(index['odi4'])}, T90 {figure(index['t90'])}%, "
        f"nadir {figure(index['spo2_nadir'], 0)}%, hypoxic burden {figure(index['hypoxic_burden'])} %min/h",
        "McGill": index["mcgill"],
        "Alerts": str(alerts),
    }
    return "\n".join([title, *(f"  {name:<10} {text}" for name, text in lines.items() if text)])


def _title(index: Record, dated: bool) -> str:
    date = f" {start_of(index):%Y-%m-%d %H:%M}" if dated else ""
    return f"{index['bed']}{date}{_SIMULATED if index.get('simulated') else ''}"


def start_of(index: Record, zone: tzinfo | None = None) -> datetime:
    """When its night began, by default in this machine's zone."""
    start = datetime.fromisoformat(index["time"]) - timedelta(seconds=index["decided_at"])
    try:
        return start.astimezone(zone)
    except (OSError, OverflowError):  # Windows has no local time for the start of 1970.
        return start


def interval_words(index: Record) -> str | None:
    return None if index["ahi_low"] is None else f"{index['ahi_low']:.1f}-{index['ahi_high']:.1f}"


def ahi_words(index: Record) -> str:
    if index["ahi"] is None:
        return "unknown"
    interval = f"90% interval {interval_words(index)}" if interval_words(index) else "no calibrated interval"
    return f"{index['ahi']:.1f} per hour ({interval}), {severity_words(index)}"


def is_blank(index: Record) -> bool:
    """Whether its night has had no valid sample."""
    return not (any(index["quality"].values()) or index["valid_hours"] or index.get("feed_note"))


def night_notes(index: Record) -> list[str]:
    """What must be read with its figures."""
    notes = []
    if is_blank(index):
        notes.append(
            "no valid sample in the whole night, so there is no index. Check the sensor and --channel."
        )
    elif index["ahi"] is None and not index.get("ahi_note"):
        notes.append("too little valid signal for an index.")
    if failed := index.get("failed_operators"):
        notes.append(f"the figures are incomplete, because {', '.join(failed)} failed.")
    return notes + [str(text) for key, text in index.items() if key.endswith(("_note", "_withheld")) and text]
