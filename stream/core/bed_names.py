"""What a bed may be called."""

import re

from replay.errors import InputError

MAX_BED_NAME = 64
_TOPIC_SYNTAX = re.compile("[/+#]")


def check_bed_name(name: str) -> None:
    """A name is one level of an MQTT topic. Beyond that it is any text, and stays text everywhere."""
    if not 0 < len(name) <= MAX_BED_NAME or not name.isprintable() or _TOPIC_SYNTAX.search(name):
        raise InputError(
            f"{name[:80]!r} cannot name a bed. Use 1 to {MAX_BED_NAME} printable characters without / + or #."
        )


def as_bed_name(text: str) -> str:
    """The nearest usable name, for beds that are named after a file."""
    printable = "".join(c if c.isprintable() else "_" for c in text)
    return _TOPIC_SYNTAX.sub("_", printable)[:MAX_BED_NAME] or "_"
