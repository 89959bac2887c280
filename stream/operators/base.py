"""What every operator has in common."""

from collections.abc import Set
from typing import Any, ClassVar, NamedTuple

import msgspec

from stream.core.frame import Frame
from stream.core.models import Job, ModelSet
from stream.core.settings import Settings
from stream.core.state import Saved, State


class Context(NamedTuple):
    """What an operator may know of its bed."""

    profile: str = "adult"
    models: ModelSet = ModelSet()


class Operator:
    """One step of a bed's graph: no I/O, no wall clock, the same result for any frame length.

    It is built at the second when the bed first has the roles that it needs, and sees every frame
    from then on, so its first frame need not start at 0.
    """

    #: Its name in the graph and in saved state, and its table in the config file.
    name: ClassVar[str]
    #: It runs once the bed has a role from each group: `(("spo2",), ("ecg", "rr"))`.
    needs: ClassVar[tuple[tuple[str, ...], ...]] = ()
    settings_type: ClassVar[type[Settings]] = Settings
    #: Settings that differ under the child profile, as they would be written in the config table.
    child_defaults: ClassVar[dict[str, Any]] = {}
    #: Raise it when the state changes shape or meaning, and carry the older ones over in `migrate_state`.
    state_version: ClassVar[int] = 1
    #: The fields of the state that are kept, as far as they fit, when the operator has to start again.
    night_totals: ClassVar[tuple[str, ...]] = ()

    def __init__(self, settings: Any = None, context: Context | None = None) -> None:
        self.context = context or Context()
        if settings is None:
            defaults = self.child_defaults if self.context.profile == "child" else {}
            settings = msgspec.convert(defaults, self.settings_type)
        self.settings = settings
        self.state = self.initial_state()

    @classmethod
    def applies(cls, roles: Set[str], settings: Any, context: Context) -> bool:
        return all(not roles.isdisjoint(group) for group in cls.needs)

    def initial_state(self) -> Any:
        return State()

    def migrate_state(self, saved: Saved, version: int) -> Saved:
        """A state of this version as the next one. Where that raises, the operator starts again."""
        raise NotImplementedError(f"no migration from version {version}")

    def expected_state(self, saved: Saved) -> Any:
        """A state with every array in the shape that a restored one must have."""
        return self.initial_state()

    def process(self, frame: Frame) -> None:
        raise NotImplementedError


class ModelOperator(Operator):
    """An operator in two halves, so that inference can be batched across beds between them.

    All of a bed's `prepare` calls come before its first model's `process`. When `frame.shed` is
    set, `prepare` keeps its buffers going and returns no jobs.
    """

    #: The card that it loads, and the version of the inputs that it builds for it.
    model_name: ClassVar[str]
    features: ClassVar[str]

    @classmethod
    def applies(cls, roles: Set[str], settings: Any, context: Context) -> bool:
        return super().applies(roles, settings, context) and context.models.has(cls.model_name)

    def prepare(self, frame: Frame) -> list[Job]:
        """Return the jobs that `process` needs. By then each holds its outputs."""
        raise NotImplementedError

    def forget(self) -> None:
        """Drop what only the weights that left it can read."""

    def run(self, frame: Frame) -> None:
        """Both halves at once, for use without an engine."""
        for job in self.prepare(frame):
            job.outputs = job.model.run(job.inputs)
        self.process(frame)
