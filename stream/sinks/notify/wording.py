"""What the phone shows: short plain text."""

from collections.abc import Mapping

from stream.core.alerts import ALERTS, priority_of
from stream.core.messages import Night, Record
from stream.core.words import DISCLAIMER, word
from stream.sinks.notify.child import Text
from stream.sinks.summary import ahi_words, night_notes

#: A message that waited this long says so, since the phone shows only when it came.
LATE_S = 90.0
_OUTCOMES = {
    None: "The alert is still on.",
    "resolved": "It has since cleared.",
    "ended": "The night has since ended.",
}
_ENDINGS = {
    "silence": "It ended because nothing more was received: the bed is not being watched.",
    "no_signal": "It ended because the signal stayed unusable: the bed is not being watched.",
}

TEST = Text("apneastream: test", "Alerts and each night's summary will come to you like this.", "low")


def alert_text(night: Night, alert: Record, live: bool) -> Text:
    """A recording's alerts are in the past, so they never come as urgent."""
    everyone = alert["name"] in ALERTS and ALERTS[alert["name"]].ward_wide
    title = f"{'All beds' if everyone else _bed(night, live)}: {word('alerts', alert['name'])}"
    return Text(title, str(alert.get("message") or title), priority_of(alert) if live else "low")


def summary_text(night: Night, index: Record, fired: Mapping[str, int], live: bool, again: bool) -> Text:
    lines = ["The night went on, so this replaces its earlier summary."] * again + [
        f"AHI (apneas and hypopneas): {ahi_words(index)}.",
        f"{_span(index['valid_hours'] * 3600)} of usable signal in {_span(index['decided_at'])}.",
    ]
    if index["spo2_nadir"] is not None and index["t90"] is not None:
        lines.append(
            f"Lowest SpO2 {index['spo2_nadir']:.0f}%, under 90% for {index['t90']:.1f}% of the time."
        )
    if ending := _ENDINGS.get(index.get("ended_by", "")):
        lines.append(ending)
    if fired:
        counts = (f"{word('alerts', name)} ({count})" for name, count in fired.items())
        lines.append(f"Alerts: {', '.join(counts)}.")
    lines += [note[0].upper() + note[1:] for note in (*night_notes(index), index.get("caveat")) if note]
    return Text(f"{_bed(night, live)}: night summary", "\n".join([*lines, DISCLAIMER]), "low")


def as_of_now(text: Text, waited_s: float, alert: str | None, outcome: str | None) -> Text:
    """So that a message that was held or delayed does not pass for the present."""
    if waited_s < LATE_S:
        return text
    body = " ".join(filter(None, (f"{_span(waited_s)} ago:", text.body, alert and _OUTCOMES[outcome])))
    return Text(text.title, body, "low" if outcome == "resolved" else text.priority)


def _span(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _bed(night: Night, live: bool) -> str:
    marks = ["replay"] * (not live) + ["simulated"] * night.simulated
    return f"{night.bed} ({', '.join(marks)})" if marks else night.bed
