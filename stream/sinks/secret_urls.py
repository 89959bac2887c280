"""URLs that hold a token. They come from a file or the environment, and are never logged or quoted."""

import os
from pathlib import Path

from replay.errors import InputError


def read_secret(url_file: str | None, table: str, variable: str) -> tuple[str, str]:
    """The text of the table's `url_file`, or else of the variable; and words for where it came from."""
    if not url_file:
        return os.environ.get(variable, "").strip(), variable
    origin = f"the file named by url_file in [{table}]"
    try:
        return Path(url_file).expanduser().read_text("utf-8-sig").strip(), origin
    except (OSError, ValueError, RuntimeError) as error:
        # Not even the path: someone may have put the URL itself there.
        reason = getattr(error, "strerror", None) or "not text"
        raise InputError(f"cannot read {origin} ({reason}). It should hold the URL on one line.") from None
