"""Runs one bed's operators in order."""

from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any

from stream.core.frame import Frame
from stream.core.models import Card, Job
from stream.operators.base import Context, ModelOperator, Operator


class Graph:
    """The declared operators that this bed's channels allow, with no queue between them.

    A frame passes in two steps: `begin` runs what comes before the first model and collects the
    models' jobs; once those have run, `finish` does the rest. An operator that raises is taken out
    for the rest of the night and reported to `on_error`.
    """

    def __init__(
        self,
        declared: Sequence[type[Operator]],
        settings: Mapping[str, Any],
        context: Context,
        on_error: Callable[[str, Exception], None],
    ) -> None:
        self._declared = declared
        self._settings = settings
        self._context = context
        self._on_error = on_error
        self.operators: dict[str, Operator] = {}
        self.failed: list[str] = []
        self._early: list[Operator] = []
        self._models: list[ModelOperator] = []
        self._late: list[Operator] = []

    def extend(self, roles: Set[str]) -> None:
        """Add the operators that these roles newly allow."""
        for kind in self._declared:
            if kind.name in self.operators or kind.name in self.failed:
                continue
            settings = self._settings.get(kind.name)
            try:
                if kind.applies(roles, settings, self._context):
                    self.operators[kind.name] = kind(settings, self._context)
            except Exception as error:
                self._fail(kind.name, error)
        self._arrange()

    def begin(self, frame: Frame) -> list[Job]:
        jobs: list[Job] = []
        self._process(self._early, frame)
        for model in self._models:
            try:
                jobs += model.prepare(frame)
            except Exception as error:
                self._fail(model.name, error)
        return jobs

    def finish(self, frame: Frame) -> None:
        self._process(self._late, frame)

    def cards(self) -> dict[str, Card]:
        loaded = self._context.models.loaded
        return {m.model_name: loaded[m.model_name].card for m in self._models if m.model_name in loaded}

    def _process(self, operators: list[Operator], frame: Frame) -> None:
        for operator in operators:
            try:
                operator.process(frame)
            except Exception as error:
                self._fail(operator.name, error)

    def _fail(self, name: str, error: Exception) -> None:
        self.operators.pop(name, None)
        self.failed.append(name)
        self._early = [operator for operator in self._early if operator.name != name]
        self._models = [operator for operator in self._models if operator.name != name]
        self._late = [operator for operator in self._late if operator.name != name]
        self._on_error(name, error)

    def _arrange(self) -> None:
        ordered = [self.operators[kind.name] for kind in self._declared if kind.name in self.operators]
        self._models = [operator for operator in ordered if isinstance(operator, ModelOperator)]
        split = ordered.index(self._models[0]) if self._models else len(ordered)
        self._early, self._late = ordered[:split], ordered[split:]
