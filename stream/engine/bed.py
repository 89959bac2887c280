"""One bed for one night: its aligner, its graph, and the stamp on its records."""

import logging
from collections import deque
from collections.abc import Sequence
from datetime import UTC, datetime
from operator import itemgetter

import numpy as np

from stream.core import snapshot
from stream.core.frame import NO_ROWS, Frame
from stream.core.health import Health
from stream.core.messages import Condition, EndNight, Night, Output, Packet, Record, Silence
from stream.core.models import Job, ModelSet
from stream.engine import format_1
from stream.engine.config import BedConfig
from stream.engine.graph import Graph
from stream.engine.intake.aligner import Aligner, AlignerState
from stream.engine.saved_bed import FORMAT, SavedBed
from stream.operators.base import Context, Operator

CLOCK_NOTE = "The device's clock jumped. If it was sending old samples again, they were counted twice."
MODELS_NOTE = "These models were tested on too few people to be validated, and may be far off: "
RESTART_NOTE = "The {name} operator started again after {minutes} min: its saved state did not fit."
WEIGHTS_NOTE = "The {name} model changed after {minutes} min, and started again."
CHILD_CAVEAT = "Not validated for children: the models learned from adults only, so rule-based figures lead."

log = logging.getLogger("apneastream")


class Bed:
    """`take` messages; then, while `advance` finds a frame, run the jobs from `begin` and call `finish`."""

    def __init__(
        self,
        night: Night,
        config: BedConfig,
        declared: Sequence[type[Operator]],
        models: ModelSet,
        health: Health,
        raise_errors: bool = False,
    ) -> None:
        self.night = night
        self.ended = False
        self.shed = False
        #: Its night has ended with a clean stop, and it has not been heard since the restart.
        self.awaited = False
        self._health = health
        self._raise_errors = raise_errors
        self.aligner = Aligner(config.intake, night.start, self._problem)
        self.graph = Graph(declared, config.settings, Context(night.profile, models), self._operator_failed)
        self.graph.extend(set())
        self._roles: set[str] = set()
        # Also after a restore, which may bring other models.
        self._note_models = True
        self._versions: dict[str, list[str]] = {}
        self._restarts: list[str] = []
        self._messages: deque[Packet | Silence | EndNight] = deque()
        self._frame = Frame(0, 0, {})
        self._marks: Record = {}
        if night.simulated:
            self._marks["simulated"] = True
        if night.profile == "child":
            self._marks["caveat"] = CHILD_CAVEAT

    def take(self, message: Packet | Silence | Condition | EndNight) -> None:
        if not isinstance(message, Condition):
            self._messages.append(message)

    def advance(self) -> bool:
        """Line up the next frame. False when there is nothing to do."""
        frame = self._next_frame()
        if frame is None:
            return False
        if len(frame.signals) + (frame.rr is not None) != len(self._roles):
            self._roles = set(frame.signals) | (set() if frame.rr is None else {"rr"})
            self.graph.extend(self._roles)
            self._note_models = True
        if self._note_models:
            self._note_models = False
            doubtful = ", ".join(name for name, card in self.graph.cards().items() if not card.validated)
            if self._restarts:
                frame.notes.append((min(frame.start + 1, frame.end), "resume_note", " ".join(self._restarts)))
            if doubtful:
                frame.notes.append(
                    (min(frame.start + 1, frame.end), "models_note", MODELS_NOTE + doubtful + ".")
                )
        if self.graph.failed:
            frame.notes.append((frame.start, "failed_operators", list(self.graph.failed)))
        if len(segments := self.aligner.state.segments) > 1:
            frame.notes += [
                (at_s, "clock_note", CLOCK_NOTE) for at_s, _ in segments if frame.start < at_s <= frame.end
            ]
        if frame.final:
            versions = self._model_versions()
            frame.notes.append((frame.end, "models", {name: each[-1] for name, each in versions.items()}))
            if earlier := {name: each[:-1] for name, each in versions.items() if each[:-1]}:
                frame.notes.append((frame.end, "earlier_models", earlier))
        frame.shed = self.shed
        self._frame = frame
        return True

    def begin(self) -> list[Job]:
        return self.graph.begin(self._frame)

    def finish(self) -> Output:
        frame = self._frame
        self.graph.finish(frame)
        if not frame.records:
            return Output(self.night, frame, [])
        # A stable sort: within one second, records keep the order of the graph at any frame length.
        ordered = sorted(frame.records, key=itemgetter("decided_at"))
        return Output(self.night, frame, [self._stamp(record) for record in ordered])

    def _next_frame(self) -> Frame | None:
        messages = self._messages
        while messages and isinstance(first := messages[0], Packet):
            self.aligner.push(first)
            messages.popleft()
        if messages and isinstance(messages[0], EndNight):
            self.aligner.end()
        frame = self.aligner.pull()
        if frame is not None or not messages:
            return frame
        now = self.aligner.state.released_s
        nothing = {role: np.empty(0, np.float32) for role in self._roles if role != "rr"}
        frame = Frame(now, now, nothing, NO_ROWS if "rr" in self._roles else None)
        message = messages.popleft()
        if isinstance(message, Silence):
            frame.silent_s = message.seconds
        elif isinstance(message, EndNight):
            frame.final = self.ended = True
            frame.notes += [(now, key, value) for key, value in (message.fields or {}).items()]
        return frame

    def _stamp(self, record: Record) -> Record:
        """Ids come from what a record is about, so the same record always has the same one."""
        night, kind = self.night, record["type"]
        at_s = record["onset" if "onset" in record else "decided_at"]
        about = record.get("kind") or record.get("model") or record.get("name")
        state = "final" if record.get("final") else record.get("state")
        key = "/".join(
            [str(part) for part in (night.bed, night.id, kind, about, state, at_s) if part is not None]
        )
        time = datetime.fromtimestamp(self.aligner.unix_time(at_s), UTC).isoformat(timespec="milliseconds")
        return {
            "type": kind,
            "bed": night.bed,
            "night": night.id,
            "id": key,
            "time": time,
            **record,
            **self._marks,
        }

    def _problem(self, reason: str, message: str) -> None:
        self._health.problem(reason, f"bed {self.night.bed}: {message}")

    def _operator_failed(self, name: str, error: Exception) -> None:
        if self._raise_errors:
            raise error
        log.debug("operator %s failed", name, exc_info=error)
        text = f"the {name} operator failed and is off for the rest of the night: {error!r}"
        self._health.faults["operator"] = f"bed {self.night.bed}: {text}"
        self._problem("operator_failed", text)

    def _model_versions(self) -> dict[str, list[str]]:
        """Every version of each model that has scored the night, oldest first."""
        for name, card in self.graph.cards().items():
            if self._versions.setdefault(name, [])[-1:] != [card.version]:
                self._versions[name].append(card.version)
        return self._versions

    def save(self) -> bytes:
        self.aligner.compact()
        return snapshot.dump(
            SavedBed(
                FORMAT,
                self.night,
                snapshot.dump(self.aligner.state),
                sorted(self._roles),
                self.graph.save(),
                self.graph.failed,
                self.shed,
                self._model_versions(),
                self._restarts,
            )
        )

    def restore(self, saved: SavedBed) -> None:
        self.aligner.state = snapshot.load(saved.aligner, AlignerState)
        self.shed, self._roles, self._restarts = saved.shed, set(saved.roles), saved.restarts
        self.graph.failed = list(saved.failed)
        for name in saved.failed:
            self.graph.operators.pop(name, None)
        self.graph.extend(self._roles)
        minutes = self.aligner.state.released_s // 60
        for name, reason in self.graph.restore(saved.operators).items():
            self._problem("operator_restarted", f"the saved state of {name} does not fit: {reason}")
            self._restarts.append(RESTART_NOTE.format(name=name, minutes=minutes))
        self._versions = dict(saved.models or {})
        for operator in self.graph.models:
            name, model = operator.model_name, self.graph.model_of(operator)
            if saved.models is None and operator.name in saved.operators:
                self._versions[name] = [format_1.model_version(model)]
            if self._versions.get(name, [model.card.version])[-1] != model.card.version:
                operator.forget()
                self._restarts.append(WEIGHTS_NOTE.format(name=name, minutes=minutes))
