"""What things are called, for the report and the dashboard alike."""

from replay.roles import ROLES
from stream.core.alerts import ALERTS
from stream.core.events import EVENT_KINDS
from stream.core.methods import METHODS

DISCLAIMER = "Research and screening aid. Not a medical device."

WORDS = {
    "kinds": {name: kind.label for name, kind in EVENT_KINDS.items()},
    "alerts": {name: alert.label for name, alert in ALERTS.items()},
    "roles": {name: role.label for name, role in ROLES.items()} | {"heart_rate": "Heart rate"},
    "methods": {name: method.label for name, method in METHODS.items()},
    "sources": {name: method.short for name, method in METHODS.items() if method.short},
}


def word(table: str, key: str) -> str:
    """A user's own operator may add names, which are shown as they are."""
    return WORDS[table].get(key, key)
