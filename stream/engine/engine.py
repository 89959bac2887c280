"""Many beds in one process: messages in, outputs out, inference batched across beds."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime

import msgspec
import numpy as np

from replay.chunk import Chunk
from replay.errors import InputError
from stream.core import snapshot
from stream.core.bed_names import check_bed_name
from stream.core.frame import GRID_HZ
from stream.core.health import Health
from stream.core.messages import STOPPED, EndNight, Message, Night, Output, Packet, Shed, Silence
from stream.core.models import Job, ModelSet, run_jobs
from stream.engine import night_end
from stream.engine.bed import Bed, BedMessage
from stream.engine.config import Config
from stream.engine.graph import Graph
from stream.engine.intake.checks import check_chunk
from stream.engine.saved_bed import SavedBed, read_saved
from stream.operators.base import Context, ModelOperator, Operator
from stream.operators.inference.interval import error_band_of


class Engine:
    """Scores beds. The outputs depend on the order of the messages, not on how they are batched.

    `operators` are added to every bed's graph, after the models and before the index. A fault in
    one bed is counted in `health` and reaches no other; with `raise_errors` it is raised instead.
    """

    def __init__(
        self,
        config: Config | None = None,
        operators: Sequence[type[Operator]] = (),
        health: Health | None = None,
        models: ModelSet | None = None,
        name_night: Callable[[str, str], str] | None = None,
        raise_errors: bool = False,
    ) -> None:
        self.config = (config or Config()).with_operators(operators)
        self.health = health or Health()
        self.models = models or self.config.model_set()
        self.name_night = name_night
        self.raise_errors = raise_errors
        self.beds: dict[str, Bed] = {}
        #: The saved states of beds between nights, whose sleep may yet go on. `save` gives these too.
        self.resting: dict[str, SavedBed] = {}
        #: The resting beds that have sent packets without a sleeper in them, until somebody clears this.
        self.idling: set[str] = set()
        #: By (bed, night): the profile of a night that is scored again from its first sample after a crash.
        self.begun_as: dict[tuple[str, str], str] = {}
        self._shed = False
        if models is None and self.config.models.folder:
            self._load_models()  # A user's model is refused now, not in the middle of a night.

    def process(self, messages: Iterable[Message]) -> list[Output]:
        outputs: list[Output] = []
        for jobs in self._steps(messages, outputs):
            self._infer(jobs)
        return outputs

    async def process_async(self, messages: Iterable[Message]) -> list[Output]:
        """`process` with inference in a thread, so that the event loop goes on. One call at a time."""
        outputs: list[Output] = []
        for jobs in self._steps(messages, outputs):
            await asyncio.to_thread(self._infer, jobs)
        return outputs

    def save(self, bed: str) -> bytes:
        return self.beds[bed].save() if bed in self.beds else snapshot.dump(self.resting[bed])

    def knows(self, bed: str) -> bool:
        """Whether `save` has something to give."""
        return bed in self.beds or bed in self.resting

    def restore(self, data: bytes) -> Night:
        """Take up a saved night where it stood."""
        try:
            saved = read_saved(data)
            if saved.rest and saved.rest.reason != STOPPED:
                self.resting[saved.night.bed] = saved
            else:
                self.beds[saved.night.bed] = self._restored(saved)
        except msgspec.DecodeError as error:
            raise InputError(f"a bed's saved state cannot be read: {error}") from error
        self.health.gauges["beds"] = len(self.beds)
        return saved.night

    def _restored(self, saved: SavedBed) -> Bed:
        bed = self._new_bed(saved.night)
        bed.restore(saved)
        return bed

    def warm_up(self) -> None:
        """Load every kernel and model now, so that no live bed has to wait for them."""
        self._load_models()
        seconds = 1300
        chunks = [Chunk("rr", 1.0, 0.0, np.full(seconds - 2, 1000, np.float32))]
        for role, hz in GRID_HZ.items():
            level = {"spo2": 95.0, "pulse": 60.0}.get(role, 0.0)
            chunks.append(
                Chunk(role, 0.0, hz, (level + np.sin(np.arange(seconds * hz) / hz)).astype(np.float32))
            )
        scratch = Engine(self.config, models=self.models, raise_errors=self.raise_errors)
        scratch.process([Packet("warm-up", chunks, (0.0, seconds)), EndNight("warm-up")])

    def _load_models(self) -> None:
        """Raises InputError for a model or a calibration that does not fit."""
        bed = self.config.for_bed("")
        for kind in self.config.operators:
            if issubclass(kind, ModelOperator) and self.models.has(kind.model_name):
                self.models.get(kind.model_name, kind.features)
                kind(bed.settings[kind.name], Context(bed.profile, self.models))
        for method in bed.settings["index"].ranking:
            error_band_of(self.models, method)

    def _steps(self, messages: Iterable[Message], outputs: list[Output]) -> Iterator[list[Job]]:
        """Yields each batch of jobs, and goes on once they have run."""
        busy: dict[str, Bed] = {}
        ending = False
        for message in messages:
            # What follows the end of a night, or a change of policy, must not be mixed with what came before.
            if isinstance(message, Shed) or (ending and not isinstance(message, EndNight)):
                yield from self._run(busy, outputs)
                busy, ending = {}, False
            if isinstance(message, Shed):
                self._shed = message.on
                for each in self.beds.values():
                    each.shed = message.on
                continue
            bed = self._admit(message) if isinstance(message, Packet) else self._addressee(message)
            if bed is not None:
                bed.take(message)
                busy[message.bed] = bed
                ending = ending or isinstance(message, EndNight)
        yield from self._run(busy, outputs)

    def _run(self, busy: dict[str, Bed], outputs: list[Output]) -> Iterator[list[Job]]:
        beds = list(busy.values())
        # All beds take one step before any takes the next: the same code, run back to back, is faster.
        while beds := [bed for bed in beds if self._advance(bed)]:
            scored = [bed for bed in beds if not bed.awaited]
            graphs, frames = [bed.graph for bed in scored], [bed.frame for bed in scored]
            if jobs := Graph.begin_all(graphs, frames):
                yield jobs
            Graph.finish_all(graphs, frames)
            beds = [bed for bed in beds if self._finish(bed, outputs)]
        self.health.gauges["beds"] = len(self.beds)
        if left_over := [message for bed in busy.values() if bed.ended for message in bed.left_over]:
            self.health.totals["packets"] -= sum(isinstance(message, Packet) for message in left_over)
            yield from self._steps(left_over, outputs)

    def _advance(self, bed: Bed) -> bool:
        try:
            return bed.advance()
        except Exception as error:
            self._bed_failed(bed, error)
            return False

    def _finish(self, bed: Bed, outputs: list[Output]) -> bool:
        """Returns whether the bed may have more to do."""
        try:
            output = bed.finish()
        except Exception as error:
            self._bed_failed(bed, error)
        else:
            outputs.append(output)
            self.health.totals["records"] += len(output.records)
        if bed.ended:
            del self.beds[bed.night.bed]
            if bed.resting:
                self.resting[bed.night.bed] = bed.resting
        return not bed.ended

    def _bed_failed(self, bed: Bed, error: Exception) -> None:
        if self.raise_errors:
            raise error
        self.health.problem("bed_failed", f"bed {bed.night.bed}: samples could not be scored: {error!r}")

    def _infer(self, jobs: list[Job]) -> None:
        began = time.perf_counter()
        try:
            run_jobs(jobs)
        except Exception:
            if self.raise_errors:
                raise
            self._infer_singly([job for job in jobs if not job.outputs])
        self.health.totals["inference_seconds"] += time.perf_counter() - began
        self.health.totals["inference_jobs"] += len(jobs)

    def _infer_singly(self, jobs: list[Job]) -> None:
        """A job left without outputs fails its own operator only."""
        for job in jobs:
            try:
                run_jobs([job])
            except Exception as error:
                self.health.problem("inference_failed", f"the {job.model.card.name} model failed: {error}")

    def _admit(self, packet: Packet) -> Bed | None:
        self.health.totals["packets"] += 1
        try:
            for chunk in packet.chunks:
                check_chunk(chunk)
            return self.beds.get(packet.bed) or self._wake(packet)
        except InputError as error:
            if self.raise_errors:
                raise
            self.health.problem("refused_packet", f"bed {packet.bed}: {error}")
            self.health.refused(packet.bed, str(error))
            return None

    def _addressee(self, message: BedMessage) -> Bed | None:
        name = message.bed
        if (saved := self.resting.get(name)) and saved.rest:
            if saved.rest.reason == STOPPED:
                self.beds[name] = self._restored(self.resting.pop(name))
            elif isinstance(message, EndNight) and not message.reason:
                del self.resting[name]
        if name not in self.beds and isinstance(message, Silence) and message.refused_at is not None:
            self.resting.pop(name, None)
            with contextlib.suppress(InputError):  # Its very name may be what was refused.
                return self._open_night(Packet(name, [], (message.refused_at, message.refused_at)))
        return self.beds.get(name)

    def _wake(self, packet: Packet) -> Bed | None:
        """The night for a packet whose bed has none in progress."""
        if bed := self._addressee(packet):
            return bed
        if (saved := self.resting.get(packet.bed)) and saved.rest:
            if not night_end.shows_a_sleeper(packet):
                self.idling.add(packet.bed)
                return None
            del self.resting[packet.bed]
            with contextlib.suppress(msgspec.DecodeError):  # It is a new night, then.
                bed = self._restored(saved)
                if night_end.goes_on(packet, bed.aligner, saved.rest.blind_s):
                    self.beds[packet.bed], bed.shed = bed, self._shed
                    return bed
        return self._open_night(packet)

    def _open_night(self, packet: Packet) -> Bed | None:
        check_bed_name(packet.bed)
        if len(self.beds) >= (limit := self.config.limits.max_beds):
            text = f"bed {packet.bed} was refused: there are {limit} beds already. Raise [limits] max_beds."
            self.health.problem("too_many_beds", text)
            return None
        stamps = packet.span[:1] if packet.span else [chunk.t for chunk in packet.chunks if len(chunk.values)]
        if not stamps:
            return None
        start = float(min(stamps))
        night_id = datetime.fromtimestamp(start, UTC).strftime("%Y%m%dT%H%M%SZ")
        if self.name_night:
            night_id = self.name_night(packet.bed, night_id)
        profile = self.begun_as.get((packet.bed, night_id)) or self.config.for_bed(packet.bed).profile
        bed = self.beds[packet.bed] = self._new_bed(
            Night(packet.bed, night_id, start, profile, packet.simulated)
        )
        bed.shed = self._shed
        return bed

    def _new_bed(self, night: Night) -> Bed:
        config = self.config.for_bed(night.bed, night.profile)
        return Bed(night, config, self.config.operators, self.models, self.health, self.raise_errors)
