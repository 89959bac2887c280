"""Telling a capture from a recording. Every replay asks, so this imports no decoder."""

import re
from pathlib import Path

SUFFIX = ".capture.jsonl"


def is_capture(path: Path) -> bool:
    if path.name.lower().endswith(SUFFIX):
        return True
    try:
        if not path.is_file():  # A pipe can be read only once.
            return False
        with path.open("rb") as file:
            return bool(re.match(rb'(\xef\xbb\xbf)?\s*\{(?=.*"device").*"hex"', file.read(4096)))
    except OSError:
        return False
