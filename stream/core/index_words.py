"""Sentences that go with an index record wherever it is shown. They also read records stored earlier."""

from collections.abc import Mapping
from typing import Any

Index = Mapping[str, Any]

RING_COUNT = (
    "A ring or its app may count far fewer dips than ODI3, as few as a sixth. ODI3 measures each dip from "
    "the peak before it, as sleep laboratories do. Such a count is close to measuring from the usual level, "
    "which is lower."
)
# Two rates are far apart when one is so many times the other, and so many events an hour more.
_FAR_FACTOR, _FAR_PER_H = 1.5, 5.0


def rule_words(index: Index) -> str | None:
    """The scoring rule that the AHI follows, or that a model's estimate aims at."""
    if index.get("ahi") is None:
        return None
    rule = f"apneas, and hypopneas with an oxygen dip of {index.get('ahi_rule') or '3%'} or more"
    verb = "Counts" if index.get("ahi_source") == "polygraphy" else "Estimates"
    return (
        f"{verb} {rule}, per hour of usable signal. A laboratory counts per hour of sleep and may add "
        "hypopneas that only disturb sleep, so its figure is often higher."
    )


def burden_words(index: Index) -> str | None:
    """What must stand beside the hypoxic burden, unless it was measured around breathing events."""
    source = index.get("hypoxic_burden_source")
    if source is None and (index.get("estimates") or {}).get("polygraphy") is not None:
        source = "breathing"
    if index.get("hypoxic_burden") is None or source == "breathing":
        return None
    part = "Partly from" if source == "mixed" else "From"
    return f"{part} oxygen dips, without breathing sensors: this can be 1.5 times a laboratory's figure."


def ahi_against_odi(index: Index) -> str | None:
    """Why the AHI lies far from ODI3, where it does."""
    ahi, odi3 = index.get("ahi"), index.get("odi3")
    if ahi is None or odi3 is None or abs(ahi - odi3) < max((_FAR_FACTOR - 1) * min(ahi, odi3), _FAR_PER_H):
        return None
    if ahi > odi3:
        return "The AHI is well above ODI3, because many breathing events lower oxygen by less than 3%."
    if index.get("ahi_rule") == "4%":
        why = "the 4% rule leaves out hypopneas with a dip of 3%. Compare it with ODI4"
    elif index.get("ahi_source") == "polygraphy":
        why = "most oxygen dips came with no breathing event: the oximeter was noisy, or a sensor missed them"
    else:
        why = "small or irregular oxygen dips are often noise or movement, and count for less than one event"
    return f"The AHI is well below ODI3, because {why}."
