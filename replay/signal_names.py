"""Which role a signal's or a column's label stands for."""

import re
import unicodedata

import numpy as np

# A role's patterns are in order of preference, and are searched in the label's `words`.
# The pulse comes first because monitors name it after its sensor: "Pulse (SpO2)", "ECG HR".
_PATTERNS = {
    "pulse": (
        r"\b(pulse ?rate|puls[eo]?|pouls|pulsfrequenz|polso|pulsaciones|pols|pr)\b|脉率|脈拍|пульс",
        r"\b(h ?r|heart ?rate|herzfrequenz|hartslag|fre[cq]uen[cz](ia|e|a) cardia(ca|que))\b|^(bpm|fc|hf)$",
    ),
    "spo2": (
        r"\b(s[ap] ?[o0] ?2|spo|o ?2 ?sat)\b",
        r"\bo?sat(ura\w*| ?o ?2)?\b|ttigung|血氧|酸素",
        r"\b(oxygen|ox.geno|oxyg.ne|sauerstoff|zuurstof)\b|^(o 2|oximetry)$",
    ),
    "rr": (r"^(r ?r ?i?|ibi)( ?intervals?)?( (ms|s|sec))?$",),
    "ecg": (r"\be[ck]g ?(ii|2)\b", r"\be[ck]g[ilr]*\b", r"^(ml ?i{1,3}|lead i{1,3}|ii|v [1-6])$"),
    "flow": (
        r"\b(nasal ?p(res(s(ure)?)?)?|n ?press?|cann?ula|p ?flow|ptaf|nasal ?flow)\b",
        r"\b(air ?)?(flow|lfow|flw)\b|\b(flujo|fluss|flux)\b",
        r"\b(therm(istor|o|ocouple|al)?|new ?air|resp n|(oro ?)?nasal)\b",
    ),
    "thorax": (r"\b(thor(ax|acic)?( ?res)?|tho|thx|torax|chest|rib ?cage|resp c)\b",),
    "abdomen": (r"\b(abd(o|m|omen|ominal)?( ?res)?|resp a)\b",),
}
_COMPILED = {role: [re.compile(pattern) for pattern in patterns] for role, patterns in _PATTERNS.items()}
# These carry a role's name without being its signal: "SpO2 Reminder", "Pulse Wave", "Flow Limitation".
_DERIVED = re.compile(
    r"\b(reminder|alarm|alert|stat|status|quality|events?|wave(form)?|pleth|ppg|amp(litude)?|transit|ptt|"
    r"lim(it(ation)?)?|snor(e|ing)|leak|sum|flag|valid|confidence|baseline|impedance|emg|eeg|off|"
    r"desat\w*|drop|index|sqi|variability|strength|pulse pressure|(o 2|oxygen) flow)\b"
)
# "SpO2 min" serves only where there is no plain SpO2.
_SUMMARY = re.compile(r"\b(min(imum)?|max(imum)?|low(est)?|high(est)?|avg|average|mean)\b")

_PER_MINUTE = re.compile(r"(/|\bper )\s*min\b", re.IGNORECASE)
# The "pulse" of pulse oximetry is no pulse rate: "Pulse Oxygen Saturation", "oxymétrie de pouls".
_SENSOR = re.compile(r"\bpulse? (?=ox[iy]|o 2\b)|(?<=metri[ae]) de (pulso|pouls)\b")


def words(label: str) -> str:
    """A label as plain lower-case words and numbers: "SpO₂(%)" becomes "spo 2"."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", plain.casefold()))


def recognise(label: str) -> tuple[str, int] | None:
    """The label's role and its rank among that role's labels (0 is best), or None."""
    text = _SENSOR.sub("", re.sub(r"\bpulse ox(imetry)?\b", "oximetry", words(_PER_MINUTE.sub("", label))))
    if _DERIVED.search(text):
        return None
    for role, patterns in _COMPILED.items():
        for rank, pattern in enumerate(patterns):
            if pattern.search(text):
                return role, rank + len(patterns) * bool(_SUMMARY.search(text))
    return None


def find_label(wanted: str, labels: list[str]) -> int | None:
    """The position of a label that the user named. `LABEL#2` is the second of a repeated label."""
    for fold in (str.strip, lambda label: " ".join(label.casefold().split())):
        folded = [fold(label) for label in labels]
        if fold(wanted) in folded:
            return folded.index(fold(wanted))
        if numbered := re.fullmatch(r"(.*)#([1-9]\d{0,3})", wanted):
            found = [index for index, label in enumerate(folded) if label == fold(numbered[1])]
            if int(numbered[2]) <= len(found):
                return found[int(numbered[2]) - 1]
    return None


def listed(labels: list[str], limit: int = 40) -> str:
    """Labels for a message, with control characters escaped."""
    shown = ", ".join(repr(label[:40]) for label in labels[:limit]) or "none"
    return shown + (f" and {len(labels) - limit} more" if len(labels) > limit else "")


def is_fraction(spo2: np.ndarray) -> bool:
    """Whether SpO2 runs from 0 to 1. A constant 1 may be a code for no reading, so it does not count."""
    readings = spo2[(spo2 > 0.3) & (spo2 <= 100)]
    return bool(len(readings) and np.mean(readings < 1.005) > 0.9 and np.any(readings < 0.995))
