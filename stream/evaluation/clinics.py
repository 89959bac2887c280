"""Which collections come from one clinic."""

from collections.abc import Iterable


def clinics_of(members: Iterable[tuple[str, str]]) -> dict[str, str]:
    """From (collection, subject) pairs. Those that share a person are one clinic, named by the first."""
    clinic: dict[str, str] = {}
    first_seen_in: dict[str, str] = {}
    for collection, subject in members:
        clinic.setdefault(collection, collection)
        joined = {clinic[collection], clinic[first_seen_in.setdefault(subject, collection)]}
        clinic = {name: min(joined) if own in joined else own for name, own in clinic.items()}
    return clinic
