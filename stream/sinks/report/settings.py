"""The `[report]` table."""

from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from stream.core.settings import Settings


class ReportSettings(Settings, frozen=True):
    #: Where a report goes when a night ends, unless the command line names a place.
    folder: str | None = None
    #: Exports of the events to write beside each report.
    exports: tuple[Literal["csv", "edf"], ...] = ()
    #: The zone of the clock times, such as "Europe/Madrid". By default this machine's.
    timezone: str | None = None

    def __post_init__(self) -> None:
        try:
            self.zone()
        except (ZoneInfoNotFoundError, ValueError, OSError) as error:
            raise ValueError(
                f"timezone {self.timezone!r} is unknown: use a name like Europe/Madrid"
            ) from error

    def zone(self) -> ZoneInfo | None:
        return None if self.timezone is None else ZoneInfo(self.timezone)
