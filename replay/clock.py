"""Clock times without a zone, as files hold them, to Unix time."""

from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from replay.errors import InputError


def zone(name: str | None) -> tzinfo | None:
    """The named zone. None stands for the machine's, as it does in `datetime`."""
    if name is None:
        return None
    try:
        return ZoneInfo("UTC" if name.upper() == "UTC" else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone: unknown zone {name!r}. Use a name such as Europe/Madrid.") from None


def unix_time(clock: datetime, timezone: str | None) -> float:
    return clock.replace(tzinfo=zone(timezone)).timestamp()
