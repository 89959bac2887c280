"""Clock times without a zone, as files hold them, to Unix time."""

from datetime import UTC, date, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from replay.errors import InputError

HOUR_S, DAY_S = 3600, 86_400
EPOCH = datetime(1970, 1, 1)
PLACEHOLDER_DAY = date(2000, 1, 1)


def zone(name: str | None) -> tzinfo | None:
    """The named zone. None stands for the machine's, as it does in `datetime`."""
    if name is None:
        return None
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone: unknown zone {name!r}. Use a name such as Europe/Madrid.") from None


def unix_time(clock: datetime, timezone: str | None) -> float:
    return clock.replace(tzinfo=zone(timezone)).timestamp()


def seconds_of_day(clock: datetime) -> float:
    return (clock - EPOCH).total_seconds() % DAY_S


def clock_change_s(before: datetime, after: datetime, timezone: str | None) -> float:
    """How far a zone's clocks were put forward between two consecutive readings of them."""
    after = after.replace(fold=int(after < before))
    elapsed_s = unix_time(after, timezone) - unix_time(before, timezone)
    return round((after - before).total_seconds() - elapsed_s) if elapsed_s > 0 else 0


def changed_somewhere(before: datetime, after: datetime) -> bool:
    return any(clock_change_s(before, after, name) for name in available_timezones())


def clock_at(seconds: float) -> datetime:
    return EPOCH + timedelta(seconds=float(seconds))
