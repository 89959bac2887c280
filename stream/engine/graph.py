"""Runs one bed's operators in order."""

from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any

from stream.core.frame import Frame
from stream.core.models import Card, Job, Model
from stream.engine import operator_state
from stream.engine.operator_state import SavedOperator
from stream.engine.plugin_frames import process_apart
from stream.engine.wiring import BUILT_IN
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
        self._initial_shapes: dict[str, operator_state.Shapes] = {}
        self.failed: list[str] = []
        self._early: list[Operator] = []
        self.models: list[ModelOperator] = []
        self._late: list[Operator] = []

    def extend(self, roles: Set[str]) -> None:
        """Add the operators that these roles newly allow."""
        for kind in self._declared:
            if kind.name in self.operators or kind.name in self.failed:
                continue
            settings = self._settings.get(kind.name)
            try:
                if kind.applies(roles, settings, self._context):
                    operator = self.operators[kind.name] = kind(settings, self._context)
                    self._initial_shapes[kind.name] = operator_state.shapes(operator.state)
            except Exception as error:
                self._fail(kind.name, error)
        self._arrange()

    def begin(self, frame: Frame) -> list[Job]:
        return self.begin_all([self], [frame])

    def finish(self, frame: Frame) -> None:
        self.finish_all([self], [frame])

    @classmethod
    def begin_all(cls, graphs: Sequence["Graph"], frames: Sequence[Frame]) -> list[Job]:
        """`begin` for many beds, an operator at a time: the same code, run back to back, is faster."""
        cls._process([(graph, graph._early, frames[i]) for i, graph in enumerate(graphs)])
        beds = [(graph, graph.models, frames[i]) for i, graph in enumerate(graphs)]
        jobs: list[Job] = []
        place, more = 0, True
        while more:
            more = False
            for graph, models, frame in beds:
                if place < len(models):
                    more = True
                    try:
                        jobs += models[place].prepare(frame)
                    except Exception as error:
                        graph._fail(models[place].name, error)
            place += 1
        return jobs

    @classmethod
    def finish_all(cls, graphs: Sequence["Graph"], frames: Sequence[Frame]) -> None:
        cls._process([(graph, graph._late, frames[i]) for i, graph in enumerate(graphs)])

    def model_of(self, operator: ModelOperator) -> Model:
        return self._context.models.get(operator.model_name, operator.features)

    def cards(self) -> dict[str, Card]:
        return {operator.model_name: self.model_of(operator).card for operator in self.models}

    def save(self) -> dict[str, SavedOperator]:
        """An operator whose state cannot be saved is taken out, so that the rest of the bed's can be."""
        saved = {}
        for name, operator in list(self.operators.items()):
            try:
                saved[name] = operator_state.save(operator, self._initial_shapes[name])
            except Exception as error:
                self._fail(name, error)
        return saved

    def restore(self, saved: Mapping[str, SavedOperator]) -> dict[str, str]:
        """Returns the operators that had to start again, each with the reason."""
        return {
            name: reason
            for name, operator in self.operators.items()
            if name in saved and (reason := operator_state.restore(operator, saved[name])) is not None
        }

    @staticmethod
    def _process(beds: list[tuple["Graph", list[Operator], Frame]]) -> None:
        place, more = 0, True
        while more:
            more = False
            for graph, operators, frame in beds:
                if place < len(operators):
                    operator, more = operators[place], True
                    try:
                        if operator.name in BUILT_IN:
                            operator.process(frame)
                        else:
                            process_apart(operator, frame)
                    except Exception as error:
                        graph._fail(operator.name, error)
            place += 1

    def _fail(self, name: str, error: Exception) -> None:
        self.operators.pop(name, None)
        self.failed.append(name)
        self._early = [operator for operator in self._early if operator.name != name]
        self.models = [operator for operator in self.models if operator.name != name]
        self._late = [operator for operator in self._late if operator.name != name]
        self._on_error(name, error)

    def _arrange(self) -> None:
        ordered = [self.operators[kind.name] for kind in self._declared if kind.name in self.operators]
        self.models = [operator for operator in ordered if isinstance(operator, ModelOperator)]
        split = ordered.index(self.models[0]) if self.models else len(ordered)
        self._early, self._late = ordered[:split], ordered[split:]
