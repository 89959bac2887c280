"""Which role a signal's or a column's label stands for."""

import re
import unicodedata

from replay.roles import UNITS


def _plain(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def pattern(text: str) -> re.Pattern[str]:
    """A pattern to search `words` with. It may be written with its accents."""
    return re.compile(_plain(text))


# A role's patterns are in order of preference, and are searched in the label's `words`.
# The pulse comes first because monitors name it after its sensor: "Pulse (SpO2)", "ECG HR".
_PATTERNS = {
    "pulse": (
        r"\b(pulse ?rate|puls[eoiu]?|pouls|puls(frequenz|rate|frekvens|schlag)|polso|pulsa(cion(es)?|cao|"
        r"zioni|tions?)|pols(slag|frequentie)?|pr(bpm)?|t[eę]tn[oa]|nab[i\u0131]z|pulzus\w*|pulssi|tep|tepova)\b"
        r"|脉率|脈率|脉搏|脈搏|脈拍|맥박|пульс|σφυγμ|παλμ|דופק|نبض",
        r"\b(h ?r|heart ?(rate|frequency)|herzfrequenz|hartslag|syke|hj[a-z]+frekvens|"
        r"(fre[cq]uen[cz](ia|e|a)|ritmo|rythme|battito) cardia(c[ao]|que)|чсс)\b"
        r"|^(bpm|fc|hf)$|心率|心拍|심박",
    ),
    "spo2": (
        r"\b(s[ap] ?[o0] ?2|spo|o ?2 ?sat)\b",
        r"\bo?sat(ura\w*| ?o ?2)?\b|ttigung|szaturacio|m[aæ]t+n(ing|ad)\b|血氧|酸素|산소|сатурац",
        r"\b(oxygen|ox[iy]gen(e|i?o|acion|acao)|ossigen\w+|(blut)?sauerstoff(gehalt|wert|level|niveau)?|"
        r"zuurstof(niveau|gehalte)?|tlenu?|natlenienie|oksijen|kyslik\w*|syre(niva|halt)|iltniveau|"
        r"oksygen\w*|happi\w+|oxigen(szint)?)\b|^(s?o 2|o 2 level|oximetry)$"
        r"|кислород|кисню|οξυγόν|חמצן|كسجين",
    ),
    "rr": (
        r"^((r ?r ?i?|ibi|ppi)( ?(interval[sl]?e?|values?|list)|s)?|(pp|nn|(inter ?)?beat) ?intervals?)"
        r"( (ms|msec|s|sec|seconds))?$",
    ),
    "ecg": (r"\be[ck]g ?(ii|2)\b", r"\be[ck]g[ilr]*\b", r"^(ml ?i{1,3}|mcl 1|lead i{1,3}|ii|v [1-6])$"),
    "flow": (
        r"\b(nasal ?p(res(s(ure)?)?)?|n ?press?|cann?ula|p ?flow|ptaf|(nasal|resp) ?flow)\b",
        r"\b(air ?)?(flow|lfow|flw)\b|\b(flujo|(atem)?fluss|flusso|flux)\b",
        r"\b(therm(ist\w*|o|ocouple|al)?|termistore?|new ?air|resp n|(oro ?)?nasal)\b",
    ),
    "thorax": (r"\b(thor(a|ax|ac\w*)?( ?res)?|tho|thx|torax|torac(e|ico)|chest|rib ?cage|resp c)\b",),
    "abdomen": (r"\b(abd(o|m|om\w*)?( ?res)?|add+ome|resp a)\b",),
}
_COMPILED = {role: list(map(pattern, patterns)) for role, patterns in _PATTERNS.items()}
# These carry a role's name without being its signal: "SpO2 Reminder", "Pulse Wave", "ecg_noise".
_DERIVED = pattern(
    r"\b(alarm\w*|alert\w*|stat|status|quality|events?|pleth|ppg|amp(litude)?|transit|ptt|"
    r"lim(it(ation)?)?|snor(e|ing)|leak(age)?|sum|flags?|valid|confidence|baseline|impedance|emg|eeg|off|"
    r"desat\w*|drop|index|sqi|variability|strength|pulse pressure|(o 2|oxygen|blood|optical) flow|"
    r"noise|snr|artifacts?|artefacts?|errors?|unreliable|battery|rssi|threshold|zone|gain|count(er)?|"
    r"std|rms|sdnn|rmssd|perfusion|concentration|inspired|tissue|cerebral|muscle|venous|fetal|"
    r"acc(el\w*)?|gyro\w*|skin|body|ambient|position|pr interval|"
    r"phase|target|settings?|derived resp\w*|et ?co 2|resp ?rate|"
    r"reminder|\w*erinnerung|rappel|recordatorio|promemoria|lembrete|aviso|herinnering|przypomnienie)\b"
    r"|напомин|нагадув|提醒|リマインダ|通知|알림"
)
# "Pulse Wave" is no pulse rate, but "ECG Waveform" is an ECG.
_WAVE = re.compile(r"\bwave(form)?\b")
# "SpO2 min" serves only where there is no plain SpO2.
_SUMMARY = re.compile(r"\b(min(imum)?|max(imum)?|low(est)?|high(est)?|avg|average|mean)\b")

_PER_MINUTE = re.compile(r"(/|\bper )\s*min\b", re.IGNORECASE)
# The "pulse" of pulse oximetry is no pulse rate: "Pulse Oxygen Saturation", "oxymétrie de pouls".
_SENSOR = re.compile(r"\bpulse? (?=ox[iy]|o 2\b)|(?<=metri[ae]) de (pulso|pouls)\b")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")


def words(label: str) -> str:
    """A label as plain lower-case words and numbers: "SpO₂(%)" becomes "spo 2"."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", _plain(label).casefold()))


def _spellings(label: str) -> list[str]:
    label = _PER_MINUTE.sub("", label)
    return [
        _SENSOR.sub("", re.sub(r"\bpulse ox(imetry)?\b", "oximetry", words(text)))
        for text in dict.fromkeys((label, _CAMEL_CASE.sub(" ", label)))
    ]


def is_derived(label: str) -> bool:
    """Whether a label names a figure about a signal, or another signal from the same place."""
    return any(map(_DERIVED.search, _spellings(label)))


def recognise(label: str) -> tuple[str, int] | None:
    """The role that a label suggests and its rank among that role's labels (0 is best), or None."""
    texts = _spellings(label)
    if any(map(_DERIVED.search, texts)):
        return None
    for text in texts:
        for role, patterns in _COMPILED.items():
            for rank, each in enumerate(patterns):
                if each.search(text):
                    if role in UNITS and _WAVE.search(texts[-1]):
                        return None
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
