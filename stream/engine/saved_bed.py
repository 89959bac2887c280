"""The stored format of a night in progress, and reading every version of it."""

import msgspec

from replay.errors import InputError
from stream.core import snapshot
from stream.core.messages import Night
from stream.engine import format_1
from stream.engine.operator_state import SavedOperator

FORMAT = 2


class _Header(msgspec.Struct):
    format: int


class Rest(msgspec.Struct):
    """Why a night has ended. The state beside it is from just before its final index."""

    #: `SILENT` if the same sleep may go on, `STOPPED` if the bed is expected back after a restart.
    reason: str
    blind_s: int = 0
    #: The ids of the records that the end decided, which must not come again if the night goes on.
    decided: list[str] = []


class SavedBed(msgspec.Struct):
    format: int
    night: Night
    aligner: bytes
    roles: list[str]
    operators: dict[str, SavedOperator]
    failed: list[str]
    shed: bool = False
    #: By model: the versions that have scored the night, oldest first. None in format 1, which did not say.
    models: dict[str, list[str]] | None = None
    #: What restarts have cost the night, in the words of the index's `resume_note`.
    restarts: list[str] = []
    rest: Rest | None = None
    #: `Rest.decided` of a night that has gone on.
    decided: list[str] = []
    #: The notes on the feed that the index has been given.
    feed_notes: dict[str, str | None] = {}
    #: The bed is expected back, and its alerts are about that.
    awaited: bool = False


def read_saved(data: bytes) -> SavedBed:
    version = snapshot.load(data, _Header).format
    if version > FORMAT:
        raise InputError(f"the saved state has format {version}, from a newer release. Upgrade apneastream.")
    if version == 1:
        fields = msgspec.msgpack.decode(data)
        fields["operators"] = {name: format_1.operator(name, s) for name, s in fields["operators"].items()}
        data = snapshot.dump(fields)
    return snapshot.load(data, SavedBed)
