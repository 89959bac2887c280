"""The `[state]` table."""

import os
import sys
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from stream.core.settings import Settings

SNAPSHOTS_PER_S, SHORTEST_S, LONGEST_S = 8.0, 30.0, 120.0


class StateSettings(Settings, frozen=True):
    #: Where `run` and `nights` keep state when `--state` is not given.
    folder: str | None = None
    #: Delete a night this long after it ended. Unset, nights are kept for ever.
    keep_days: Annotated[float, Meta(gt=0)] | None = None
    #: Records that may wait for the broker. Past it the oldest are not sent, but stay stored.
    outbox_records: Annotated[int, Meta(ge=1)] = 1_000_000
    #: How often each bed's state is saved, and so how much a restart has to score again.
    snapshot_s: Annotated[float, Meta(gt=0, le=3600)] | None = None

    def snapshot_period_s(self, beds: int) -> float:
        """Saving states is most of the store's work, so unless it is set, a large ward does it less often."""
        return self.snapshot_s or min(max(beds / SNAPSHOTS_PER_S, SHORTEST_S), LONGEST_S)

    def resolve_folder(self, option: Path | str | None = None) -> Path:
        """`--state`, else the setting, else the user's state folder."""
        if chosen := option or self.folder:
            return Path(chosen).expanduser()
        base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_STATE_HOME")
        return (Path(base) if base else Path.home() / ".local" / "state") / "apneastream"
