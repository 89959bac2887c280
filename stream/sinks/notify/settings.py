"""The `[notify]` table."""

import os
from typing import Annotated, Literal

from msgspec import Meta

from stream.core.settings import Settings

URL_VARIABLE = "APNEASTREAM_NOTIFY_URL"


class NotifySettings(Settings, frozen=True):
    #: A file of apprise URLs, one a line. Without it they come from the environment.
    url_file: str | None = None
    #: The lowest priority that is sent. The other alerts are only counted in the summary.
    priority: Literal["high", "medium", "low", "none"] = "medium"
    #: Whether a night's end sends its summary.
    summary: bool = True
    #: For this long after a first message, and longer after later ones, the same trouble is held back.
    quiet_s: Annotated[float, Meta(ge=0)] = 900.0

    @property
    def enabled(self) -> bool:
        return bool(self.url_file or os.environ.get(URL_VARIABLE))
