"""A night's records as lines of text, for the report and the dashboard alike. Unknown is a dash."""

from collections.abc import Iterator, Mapping

import msgspec

from stream.core.index_words import RING_COUNT, burden_words
from stream.core.messages import Record
from stream.core.words import WORDS, word

UNKNOWN = "\N{EN DASH}"


class Line(msgspec.Struct):
    label: str
    text: str
    note: str | None = None


def number(value: float | None, digits: int = 0, unit: str = "") -> str:
    return UNKNOWN if value is None else f"{value:.{digits}f}{unit}"


def percent(share: float | None, digits: int = 0) -> str:
    return number(None if share is None else 100 * share, digits, "%")


def span(seconds: float | None) -> str:
    if seconds is None:
        return UNKNOWN
    if seconds < 120:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def event_name(event: Record) -> str:
    details = (event.get("cause"), event.get("unconfirmed") and "unconfirmed")
    return ", ".join([word("kinds", event["kind"]), *filter(None, details)])


def methods(index: Record) -> list[Line]:
    """Each method's AHI, with the reason where one is withheld or weaker than usual."""
    estimates = index.get("estimates") or {}
    lines = []
    for name in {**WORDS["methods"], **estimates}:
        withheld, note = index.get(f"{name}_withheld"), index.get(f"{name}_note")
        if name not in estimates and not withheld:
            continue
        label, share = word("methods", name), (index.get("ahi_shares") or {}).get(name, 0)
        if share >= 0.005:
            label += " (headline)" if share >= 0.995 else f" ({percent(share)} of the headline)"
        text = (
            "withheld" if withheld and estimates.get(name) is None else number(estimates.get(name), 1, " /h")
        )
        lines.append(Line(label, text, withheld or note))
    return lines


def other_outputs(windows: Mapping[str, Record]) -> list[Line]:
    """What the newest window of each model says, where that is not an AHI."""
    return list(_other_outputs(windows))


def _other_outputs(windows: Mapping[str, Record]) -> Iterator[Line]:
    for model, label in (("ecg_night", "Severity from heartbeats"), ("raw_ecg", "Severity from the raw ECG")):
        if (window := windows.get(model)) is None:
            continue
        if chances := window.get("p_severity"):
            spread = ", ".join(f"{name} {percent(p)}" for name, p in chances.items())
            yield Line(label, max(chances, key=chances.get), spread)
        elif window.get("reason"):
            yield Line(label, "withheld", window["reason"])
    wavelet = windows.get("wavelet", {})
    last = f"the last {span(wavelet.get('duration'))} only"
    for key, label, of in (
        ("p_spo2", "SpO2", "the night"),
        ("p_flow", "airflow", last),
        ("p_both", "both", last),
    ):
        if chances := wavelet.get(key):
            mark = "Experimental. " if key in wavelet.get("experimental", ()) else ""
            note = f"{mark}Chance of an AHI of at least {' / '.join(chances)}, for {of}"
            yield Line(f"Wavelets, {label}", " / ".join(map(percent, chances.values())), note)


def withheld(index: Record) -> str | None:
    """Why there is no AHI, if a method had signal and declined to give one."""
    reasons = (text for key, text in index.items() if key.endswith("_withheld") and text)
    return next(reasons, None) if index.get("ahi") is None else None


def warnings(index: Record) -> list[str]:
    """What the reader must know before trusting any figure of this night."""
    # A method's own note stands beside its estimate, and the machine's count is no warning.
    elsewhere = {f"{name}_note" for name in (*WORDS["methods"], "machine")}
    notes = (key for key in index if key.endswith("_note") and key not in elsewhere)
    found = [index[key] for key in ("caveat", *notes) if index.get(key)]
    if failed := index.get("failed_operators"):
        found.append(
            f"Part of the scoring failed and was turned off ({', '.join(failed)}): figures may be too low."
        )
    return found


def night_figures(index: Record) -> list[Line]:
    counts, hours = index.get("counts") or {}, index.get("valid_hours")
    lines = [Line(f"{name}s", number(counts.get(kind))) for kind, name in WORDS["kinds"].items()]
    lines += [
        Line(
            "Dips of 3% an hour (ODI3)",
            number(index.get("odi3"), 1),
            RING_COUNT if index.get("odi3") else None,
        ),
        Line("Dips of 4% an hour (ODI4)", number(index.get("odi4"), 1)),
        Line("Time below 90% (T90)", number(index.get("t90"), 1, "%")),
        Line("Lowest SpO2", number(index.get("spo2_nadir"), 0, "%")),
        Line("Hypoxic burden, %·min/h", number(index.get("hypoxic_burden")), burden_words(index)),
    ]
    if index.get("mcgill") is not None:
        lines.append(Line("McGill score, 1 to 4", number(index["mcgill"])))
    return [*lines, Line("Usable signal", span(None if hours is None else hours * 3600))]
