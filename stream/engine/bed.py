"""One bed for one night: its aligner, its graph, and the stamp on its records."""

import logging
from collections import deque
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache
from itertools import groupby
from operator import attrgetter, itemgetter

from stream.core import snapshot
from stream.core.frame import Frame
from stream.core.health import Health
from stream.core.messages import (
    LOSS,
    SILENT,
    STOPPED,
    Condition,
    EndNight,
    Night,
    Output,
    Packet,
    Record,
    Silence,
)
from stream.core.models import ModelSet
from stream.engine import format_1, night_end
from stream.engine.config import BedConfig
from stream.engine.graph import Graph
from stream.engine.intake.aligner import Aligner
from stream.engine.intake.state import AlignerState, load_state
from stream.engine.saved_bed import FORMAT, Rest, SavedBed
from stream.operators.alerts.operator import Alerts
from stream.operators.base import Context, Operator

CLOCK_NOTE = "The device's clock jumped. If it was sending old samples again, they were counted twice."
MODELS_NOTE = "These models were tested on too few people to be validated, and may be far off: "
RESTART_NOTE = "The {name} operator started again after {minutes} min: its saved state did not fit."
WEIGHTS_NOTE = "The {name} model changed after {minutes} min, and started again."
CHILD_CAVEAT = "Not validated for children: the models learned from adults only, so rule-based figures lead."
_DECIDED_AT = itemgetter("decided_at")

BedMessage = Packet | Silence | Condition | EndNight

log = logging.getLogger("apneastream")


@lru_cache(maxsize=4096)
def _time_text(unix_s: float) -> str:
    """Cached, since all of an epoch's records bear the same time."""
    return datetime.fromtimestamp(unix_s, UTC).isoformat("T", "milliseconds")


class Bed:
    """`take` messages; then, while `advance` finds a frame, pass it through `graph` and call `finish`."""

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
        self.aligner = Aligner(config.intake, AlignerState([(0, night.start)]), self._problem)
        self.graph = Graph(declared, config.settings, Context(night.profile, models), self._operator_failed)
        self.graph.extend(set())
        self._roles: set[str] = set()
        # Also after a restore, which may bring other models.
        self._note_models = True
        self._versions: dict[str, list[str]] = {}
        self._restarts: list[str] = []
        self._messages: deque[BedMessage] = deque()
        self.take = self._messages.append
        #: Once it has ended: the messages that it did not get to, and what to remember of it, if anything.
        self.left_over: list[BedMessage] = []
        self.resting: SavedBed | None = None
        self._over: str | None = None
        self._ending = False
        self._blind_s = 0
        self._decided: list[str] = []
        self._feed_notes: dict[str, str | None] = {}
        alerts = self.graph.operators.get(Alerts.name)
        self._alerts = alerts if isinstance(alerts, Alerts) else Alerts()
        self._soonest_end_s = self.aligner.stop_at_s = night_end.soonest_end_s(self.aligner, self._alerts)
        self.frame = Frame(0, 0, {})
        self._marks: Record = {}
        if night.simulated:
            self._marks["simulated"] = True
        if night.profile == "child":
            self._marks["caveat"] = CHILD_CAVEAT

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
        if (notes := self.aligner.notes) is not self._feed_notes:
            at_s = min(frame.start + 1, frame.end)
            frame.notes += [
                (at_s, key, text) for key, text in notes.items() if text != self._feed_notes.get(key)
            ]
            self._feed_notes = notes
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
        self.frame = frame
        return True

    def finish(self) -> Output:
        frame = self.frame
        if self.awaited and not frame.final:
            self._alerts.process(frame)
        if frame.final and self._only_alerts and self.left_over and isinstance(self.left_over[0], Packet):
            self._alerts.stand_down(frame)
            frame.records.sort(key=lambda record: bool(record.get("final")))
        self._blind_s = blind_s = frame.blind_s
        self.aligner.stop_at_s = frame.end - blind_s + self._soonest_end_s
        self._over = None
        if blind_s + frame.silent_s >= self._soonest_end_s and not self.awaited:
            self._over = night_end.why_over(frame, self.aligner, self._alerts)
        if not frame.records:
            return Output(self.night, frame, [])
        # A stable sort: within one second, records keep the order of the graph at any frame length.
        records = list(map(self._stamp, sorted(frame.records, key=_DECIDED_AT)))
        if self._decided:
            records = [
                record for record in records if record.get("final") or record["id"] not in self._decided
            ]
        if frame.final:
            self._close(records)
        return Output(self.night, frame, records)

    @property
    def _only_alerts(self) -> bool:
        """The bed is there to alert in. Its first samples begin another night."""
        return self.awaited or self.aligner.only_refused

    def _next_frame(self) -> Frame | None:
        messages, aligner = self._messages, self.aligner
        if self._over and aligner.between_packets and not self._ending:
            self._end_early(EndNight(self.night.bed, SILENT, {"ended_by": self._over}))
        while True:
            while messages and isinstance(first := messages[0], Packet):
                if (self.awaited or aligner.state.refusal) and self._only_alerts and first.chunks:
                    return self._final_frame(EndNight(first.bed))
                aligner.push(first)
                messages.popleft()
            if messages and isinstance(messages[0], EndNight):
                aligner.end()
            frame = aligner.pull()
            if frame is None and aligner.screen.next_night:
                self._end_early(EndNight(self.night.bed, None, {"ended_by": night_end.SILENCE}))
                continue
            if frame is not None or not messages:
                return frame
            message = messages.popleft()
            if isinstance(message, EndNight):
                return self._final_frame(message)
            if isinstance(message, Condition):
                if aligner.note(message) and message.name != LOSS:
                    return aligner.empty_frame()
            elif isinstance(message, Silence) and message.refused_at is not None:
                return aligner.refuse(message.cause, message.spo2)
            elif isinstance(message, Silence) and (self.awaited or not aligner.wait(message)):
                if message.seconds >= self._alerts.settings.silent_s:
                    aligner.end(for_good=False)
                if frame := aligner.pull():  # The seconds that were still open come first.
                    messages.appendleft(message)
                    return frame
                frame = aligner.empty_frame()
                frame.silent_s = message.seconds
                if message.outage:
                    frame.feed = frame.feed._replace(faulty=True)
                return frame

    def _end_early(self, end: EndNight) -> None:
        """Leave all that has not been taken in to the bed's next night."""
        aligner, stamp = self.aligner, attrgetter("t")
        tomorrow = groupby(sorted(aligner.screen.next_night, key=stamp), stamp)
        self.left_over = [Packet(end.bed, list(chunks), None, self.night.simulated) for _, chunks in tomorrow]
        self.left_over += [*aligner.arrived, *self._messages]
        aligner.screen.next_night, self._ending = [], True
        aligner.arrived.clear()
        self._messages.clear()
        self._messages.append(end)

    def _final_frame(self, end: EndNight) -> Frame:
        if (end.reason == SILENT and not self.awaited) or (
            end.reason == STOPPED and not self._alerts.all_lost
        ):
            self.resting = self._saved()
            self.resting.rest = Rest(end.reason, self._blind_s)
        self.left_over += self._messages
        frame = self.aligner.empty_frame()
        frame.final = self.ended = True
        fields = end.fields or ({"ended_by": night_end.SILENCE} if end.reason == SILENT else {})
        frame.notes += [(frame.end, key, value) for key, value in fields.items()]
        return frame

    def _close(self, records: list[Record]) -> None:
        if self.resting and self.resting.rest:
            self.resting.rest.decided = [record["id"] for record in records]
        for record in records:
            if record.get("final") and record["ahi"] is not None:
                record.pop("unused_note", None)  # A file's unused columns only matter for want of an index.

    def _stamp(self, record: Record) -> Record:
        """Ids come from what a record is about, so the same record always has the same one."""
        night, kind = self.night, record["type"]
        at_s = record["onset" if "onset" in record else "decided_at"]
        about = record.get("kind") or record.get("model") or record.get("name")
        state = "final" if record.get("final") else record.get("state")
        what = kind if about is None else f"{kind}/{about}"
        if state is not None:
            what = f"{what}/{state}"
        stamped = {
            "type": kind,
            "bed": night.bed,
            "night": night.id,
            "id": f"{night.bed}/{night.id}/{what}/{at_s}",
            "time": _time_text(self.aligner.unix_time(at_s)),
            **record,
        }
        if self._marks:
            stamped |= self._marks
        return stamped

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
        return snapshot.dump(self._saved())

    def _saved(self) -> SavedBed:
        self.aligner.compact()
        return SavedBed(
            FORMAT,
            self.night,
            snapshot.dump(self.aligner.state),
            sorted(self._roles),
            self.graph.save(),
            list(self.graph.failed),
            self.shed,
            self._model_versions(),
            self._restarts,
            decided=self._decided,
            feed_notes=self._feed_notes,
            awaited=self.awaited,
        )

    def restore(self, saved: SavedBed) -> None:
        """A night that had ended by itself goes on. After a clean stop the bed is only awaited."""
        state, set_aside = load_state(saved.aligner)
        self.awaited, self._decided, self._feed_notes = saved.awaited, saved.decided, saved.feed_notes
        if saved.rest and saved.rest.reason == STOPPED:
            self.awaited, state.conditions = True, []
        elif saved.rest:
            self._decided, state.gap_end_s = saved.rest.decided, state.released_s
        self.aligner = Aligner(self.aligner.settings, state, self._problem)
        self.aligner.stop_at_s = state.released_s  # Until the next frame tells for how long it has been dark.
        self.aligner.arrived.extend(Packet(self.night.bed, [chunk]) for chunk in set_aside)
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
        if self.awaited and not saved.awaited:
            self._alerts.start_over()
