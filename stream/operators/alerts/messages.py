"""What alerts say. A firing alert stays on show, so its words tell what happened, not what is."""

from replay.roles import BREATHING_ROLES, ROLES
from stream.operators.alerts.rates import Change
from stream.operators.alerts.settings import AlertSettings
from stream.operators.alerts.signals import ANY, BREATHING, OXYGEN

CHILD = " Not validated in children."
SILENCE = "nothing was received from the device"
MORNING = " It was probably taken off for the day: unless it comes back, the night ends after {:.0f} min."
ON_CHANGE = " If it sends only changes, declare `hold_s` for it under [[mqtt.map]]."
# The thresholds were set, and measured on adults, for the sources that are not listed here.
_UNVALIDATED = {
    "ecg": " Estimated from heartbeats alone, which often gives false alerts; not validated.",
    "odi3": " Counted from oxygen dips alone; not validated as an alert.",
    "polygraphy": " Counted from breathing sensors; not validated as an alert.",
}
#: By group: its roles, what its loss means, the cause when no other is known, and what to check.
_GROUPS = {
    OXYGEN: (("spo2",), "Oxygen is", "the oximeter gave no usable SpO2", "the oximeter probe"),
    BREATHING: (BREATHING_ROLES, "Pauses are", "no breathing signal was usable", "the cannula and belts"),
    ANY: (tuple(ROLES), "This bed is", "no sensor gave a usable signal", "the sensors"),
}


def cause_of_loss(group: int, causes: dict[str, str], silent: bool) -> str:
    roles, _, otherwise, _ = _GROUPS[group]
    known = dict.fromkeys(causes[role] for role in roles if role in causes)
    return "; ".join(known) or (SILENCE if silent else otherwise)


def loss(group: int, cause: str, last_spo2: float | None, after_fall: bool) -> str:
    _, subject, otherwise, to_check = _GROUPS[group]
    words = f"{subject} not being watched: {cause}."
    if after_fall:
        return f"SpO2 fell to {last_spo2:.0f}% and was then lost. {words} Check the sleeper now."
    if last_spo2 is not None:
        words += f" The last SpO2 was {last_spo2:.0f}%."
    advice = {otherwise: to_check, SILENCE: "the device, its power and its network"}
    return f"{words} Check {advice.get(cause, 'the device')}."


def reading(name: str, firing: bool, value: float, settings: AlertSettings) -> str:
    if name == "apnea_long":
        if firing:
            return (
                f"No breathing was seen for {value:.0f} s, and the pause had not ended. "
                "Not validated as an alert: a displaced sensor can look the same."
            )
        return f"Breathing has resumed, for {settings.apnea_clear_s} s without another long pause."
    if name == "spo2_critical":
        if firing:
            return (
                f"SpO2 fell to {value:.0f}%, under the critical limit of {settings.spo2_critical_percent:g}%."
            )
        return f"SpO2 has stayed at {settings.spo2_critical_percent:g}% or more, and is {value:.0f}%."
    if firing:
        return f"SpO2 was below {settings.spo2_low_percent:g}% for {settings.spo2_low_s} s, at {value:.0f}%."
    return f"SpO2 has recovered to {value:.0f}%."


def rate(change: Change, source: str | None) -> str:
    per_h, against, minutes = change.rate_per_h, change.against_per_h, change.over_s / 60
    if change.name == "rate_high" and change.firing:
        words = (
            f"Breathing is often disturbed: about {per_h:.0f} events an hour over "
            f"{minutes:.0f} min of signal (the limit is {against:g})."
        )
    elif change.name == "rate_high":
        words = f"Breathing is disturbed less often: about {per_h:.0f} events an hour."
    elif change.firing:
        words = (
            f"Breathing got worse: about {per_h:.0f} events an hour over {minutes:.0f} min, "
            f"up from {against:.0f} earlier tonight."
        )
    else:
        words = (
            f"Breathing has settled: about {per_h:.0f} events an hour, against {against:.0f} before the rise."
        )
    return words + _UNVALIDATED.get(source or "", "")
