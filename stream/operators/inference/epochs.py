"""A probability for every 30 s epoch, from SpO2, from beats, or from SpO2 with beats or a pulse.

The models share one shape (see `models/epoch_network.py`). Each 30 s block goes through the
network once; the epoch two blocks back is then decided, and a small memory is carried on.
"""

from collections.abc import Set
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np

from replay.errors import InputError
from stream.core.frame import EPOCH_S, Evidence, Frame
from stream.core.models import Job, Model
from stream.core.settings import Settings
from stream.core.severity import SEVERITIES, THRESHOLDS
from stream.core.state import Saved, State
from stream.operators.base import Context, ModelOperator
from stream.operators.heart.rhythm import REASONS, USABLE, Rhythm, RhythmSettings
from stream.operators.inference.epoch_inputs import (
    BEAT_MARGIN_S,
    LEVELS,
    LOOK_AHEAD_BLOCKS,
    READERS,
    new_levels,
)
from stream.operators.inference.falls import Falls
from stream.operators.inference.interval import ErrorBand

#: The columns of a model's `scores`.
P_APNEIC, P_EVENT, HYPOPNEA_SHARE = range(3)
#: An epoch with less valid signal is not scored.
MIN_VALID_S = EPOCH_S // 2
NIGHT_WINDOW_S = 600
NO_SIGNAL = "Too little valid signal."
_BLOCK_BYTES, _BEAT_BYTES = EPOCH_S * 4, 3 * 8
_FINITE = msgspec.Meta(ge=-1e3, le=1e3)


class Calibration(msgspec.Struct, frozen=True):
    """From a card: an epoch's expected events are `offset + slope * max(p_event - threshold, 0)`."""

    slope: Annotated[float, _FINITE]
    offset: Annotated[float, _FINITE]
    threshold: Annotated[float, msgspec.Meta(ge=0, lt=1)] = 0.0
    #: Whether the model learned from events typed as apnea or hypopnea.
    typed: bool = False
    interval: ErrorBand | None = None

    def events(self, p_event: float, valid_s: float) -> float:
        return (self.offset + self.slope * max(p_event - self.threshold, 0.0)) * valid_s / EPOCH_S


class EpochState(State):
    memory: np.ndarray
    #: The input rows of the last blocks, and the baselines that they left.
    history: np.ndarray
    levels: Annotated[np.ndarray, LEVELS]
    #: Signal that is not in a block yet; for beats, also the margin before it. As bytes, which are
    #: much cheaper to append to each second.
    spo2: bytearray
    beats: bytearray
    rhythm: Rhythm | None
    pulse: bytearray = bytearray()
    falls: Falls = msgspec.field(default_factory=Falls)
    #: The block being filled, or -1 before the first frame.
    block: int = -1
    #: The first epoch whose own block went through the network.
    first_epoch: int = 0
    #: For the ECG model: the night's totals, the verdict that the index was last told, and the last
    #: one that withheld an epoch.
    events: float = 0.0
    valid_s: float = 0.0
    withheld_s: float = 0.0
    verdict: int = USABLE
    reason: int = USABLE


class EpochOperator(ModelOperator):
    outputs: ClassVar[tuple[str, ...]] = ("p_apneic",)
    state: EpochState

    def __init__(self, settings: Settings | None = None, context: Context | None = None) -> None:
        self._reader = READERS[self.model_name]
        self._model = (context or Context()).models.get(self.model_name, self.features)
        self._calibration = self._checked(self._model)
        #: Between `prepare` and `process`: the job, its first block, and each one's valid time and verdict.
        self._due: tuple[Job, int, list[float], list[int]] | None = None
        self._first_due_s = self._reader.block_end(0) + self._reader.wait_s
        self._memory_size = self._model.card.inputs["memory"][1] or 0
        super().__init__(settings, context)

    def _checked(self, model: Model) -> Calibration:
        card, remedy = model.card, "Retrain it with this release."
        signal, memory = card.inputs.get("signal"), card.inputs.get("memory", [])
        if signal != [None, None, self._reader.columns] or len(memory) != 2 or not memory[1]:
            raise InputError(f"{model.path}: the {self.model_name} model cannot take {card.inputs}. {remedy}")
        if len(card.inputs) != 2 or card.outputs != {"scores": [None, None, 3], "next_memory": memory}:
            raise InputError(
                f"{model.path}: the {self.model_name} model cannot give {card.outputs}. {remedy}"
            )
        try:
            return msgspec.convert(card.calibration, Calibration)
        except msgspec.ValidationError as error:
            raise InputError(
                f"{model.path}: its card's calibration is unusable ({error}). {remedy}"
            ) from error

    def initial_state(self) -> EpochState:
        return EpochState(
            memory=self._blank_memory(),
            history=self._reader.new_history(),
            levels=new_levels(),
            spo2=bytearray(),
            beats=bytearray(),
            rhythm=Rhythm() if self._reader.beats else None,
        )

    def _blank_memory(self) -> np.ndarray:
        return np.zeros((1, self._memory_size), np.float32)

    def expected_state(self, saved: Saved) -> EpochState:
        """Other weights may have left a memory of another size, which `forget` then replaces."""
        return msgspec.structs.replace(self.initial_state(), memory=saved["memory"])

    def forget(self) -> None:
        self.state.memory, self.state.first_epoch = self._blank_memory(), self.state.block
        self.state.falls.skip_to(self.state.block)

    def prepare(self, frame: Frame) -> list[Job]:
        state, reader = self.state, self._reader
        if state.block < 0:
            self._begin(frame.start)
        if reader.spo2:
            state.spo2 += frame.signals["spo2_clean"].tobytes()
            for record in frame.records:
                if record.get("kind") == "desaturation":
                    state.falls.add(
                        record["onset"], record["duration"], record["spo2_drop"], record["decided_at"]
                    )
        if reader.pulse:
            state.pulse += frame.signals["pulse_clean"].tobytes()
        if reader.beats and len(frame.beats):
            state.beats += frame.beats.tobytes()
        if frame.final:
            blocks = frame.end // EPOCH_S + LOOK_AHEAD_BLOCKS - state.block
        else:
            blocks = (frame.end - self._first_due_s) // EPOCH_S + 1 - state.block
        return self._take(blocks, frame.shed) if blocks > 0 else []

    def _begin(self, start_s: int) -> None:
        state, reader = self.state, self._reader
        state.block = state.first_epoch = (start_s - reader.block_end(0)) // EPOCH_S + 1
        before = np.full(start_s - reader.block_end(state.block - 1), np.nan, np.float32).tobytes()
        state.spo2 += before * reader.spo2
        state.pulse += before * reader.pulse

    def _take(self, blocks: int, shed: bool) -> list[Job]:
        state, reader, block = self.state, self._reader, self.state.block
        signals = state.spo2, state.beats, state.pulse
        signal, valid_s = reader.advance(block, blocks, signals, state.history, state.levels)
        state.block += blocks
        del state.spo2[: blocks * _BLOCK_BYTES], state.pulse[: blocks * _BLOCK_BYTES]
        if state.rhythm is None:
            verdicts = [USABLE] * blocks
        else:
            beats, end = (
                np.ndarray((len(state.beats) // _BEAT_BYTES, 3), float, state.beats),
                reader.block_end(block),
            )
            verdicts = state.rhythm.verdicts(beats, end, blocks, self.settings)
            needed_from = float(end + (blocks - 1) * EPOCH_S - BEAT_MARGIN_S)
            state.beats = state.beats[int(beats[:, 0].searchsorted(needed_from)) * _BEAT_BYTES :]
        if shed:
            self.forget()
            return []
        if state.memory.shape[1] != self._memory_size:
            state.memory = self._blank_memory()  # Format 1 did not say which weights had left it.
        job = Job(self._model, {"signal": signal, "memory": state.memory})
        self._due = job, block, valid_s, verdicts
        return [job]

    def process(self, frame: Frame) -> None:
        if self._due is None:
            return
        (job, block, valid_s, verdicts), self._due = self._due, None
        self.state.memory = job.outputs["next_memory"].copy()
        after_s = EPOCH_S + self._reader.delay_s + self._reader.wait_s
        for i, scores in enumerate(job.outputs["scores"].tolist()[0]):
            if (epoch := block - LOOK_AHEAD_BLOCKS + i) >= self.state.first_epoch:
                onset = epoch * EPOCH_S
                self._decide(frame, min(onset + after_s, frame.end), onset, scores, valid_s[i], verdicts[i])

    def _decide(
        self, frame: Frame, decided_at: int, onset: int, scores: list[float], valid_s: float, verdict: int
    ) -> float | None:
        """Emit one epoch, and return its expected events if it could be scored."""
        events = None
        scored = valid_s >= MIN_VALID_S and verdict == USABLE
        expected = self._calibration.events(scores[P_EVENT], valid_s) if scored else 0.0
        added = self.state.falls.shortfall(onset // EPOCH_S, expected) if self._reader.spo2 else 0.0
        record = {
            "type": "epoch",
            "decided_at": decided_at,
            "model": self.model_name,
            "onset": onset,
            "duration": EPOCH_S,
        }
        if scored:
            record |= self._probabilities(scores)
            events = round(expected + added, 5)
            frame.evidence.append(Evidence(self.model_name, decided_at, onset, valid_s, events))
        else:
            record |= dict.fromkeys(self.outputs)
            record["reason"] = NO_SIGNAL if valid_s < MIN_VALID_S else REASONS[verdict]
        frame.records.append(record)
        return events

    def _probabilities(self, scores: list[float]) -> dict[str, Any]:
        return {"p_apneic": round(scores[P_APNEIC], 4)}


class Spo2Epochs(EpochOperator):
    """`p_apneic`: the epoch holds the mark of an event. It is split into `p_apnea` and `p_hypopnea`."""

    name = "spo2_model"
    model_name = "spo2"
    features = READERS[model_name].features
    needs = (("spo2",),)
    outputs = ("p_apneic", "p_apnea", "p_hypopnea")

    def _probabilities(self, scores: list[float]) -> dict[str, Any]:
        apneic = round(scores[P_APNEIC], 4)
        if not self._calibration.typed:
            return {"p_apneic": apneic, "p_apnea": None, "p_hypopnea": None}
        hypopnea = round(apneic * scores[HYPOPNEA_SHARE], 4)
        return {"p_apneic": apneic, "p_apnea": round(apneic - hypopnea, 4), "p_hypopnea": hypopnea}


class OximeterEpochs(EpochOperator):
    """The SpO2 model's target, from SpO2 and the oximeter's own pulse."""

    name = "oximeter_model"
    model_name = "oximeter"
    features = READERS[model_name].features
    needs = (("spo2",), ("pulse",))

    @classmethod
    def applies(cls, roles: Set[str], settings: Any, context: Context) -> bool:
        """The shipped weights must not take the headline from a user's own SpO2 model."""
        models = context.models
        displaces = models.is_shipped(cls.model_name) and models.has("spo2") and not models.is_shipped("spo2")
        return not displaces and super().applies(roles, settings, context)


class FusedEpochs(EpochOperator):
    """The SpO2 model's target, from both signals. Without either, the next best method takes the epoch."""

    name = "fused_model"
    model_name = "fused"
    features = READERS[model_name].features
    needs = (("spo2",), ("ecg", "rr"))
    settings_type = RhythmSettings


class EcgEpochs(EpochOperator):
    """`p_apneic`: the epoch lies in a minute of disordered breathing.

    Every 10 min, and when the night ends, an `ecg_night` window gives the chance of each severity
    from all the epochs so far.
    """

    name = "ecg_model"
    model_name = "ecg"
    features = READERS[model_name].features
    needs = (("ecg", "rr"),)
    settings_type = RhythmSettings
    night_totals = ("events", "valid_s", "withheld_s", "verdict", "reason")

    def process(self, frame: Frame) -> None:
        if self._due is None and not frame.final:
            return
        super().process(frame)
        scored_until = frame.end - frame.end % EPOCH_S
        if frame.final and scored_until % NIGHT_WINDOW_S and scored_until > self.state.first_epoch * EPOCH_S:
            self._emit_night(frame, frame.end, scored_until)

    def _decide(
        self, frame: Frame, decided_at: int, onset: int, scores: list[float], valid_s: float, verdict: int
    ) -> float | None:
        state = self.state
        events = super()._decide(frame, decided_at, onset, scores, valid_s, verdict)
        if events is not None:
            state.events += events
            state.valid_s += valid_s
        elif valid_s >= MIN_VALID_S:
            state.withheld_s += valid_s
            state.reason = verdict
        if verdict == USABLE and state.withheld_s > state.valid_s:
            verdict = state.reason  # The lesser part of a night does not stand for the whole.
        if verdict != state.verdict:
            state.verdict = verdict
            frame.notes.append((decided_at, "ecg_withheld", REASONS.get(verdict)))
        if (onset + EPOCH_S) % NIGHT_WINDOW_S == 0:
            self._emit_night(frame, decided_at, onset + EPOCH_S)
        return events

    def _emit_night(self, frame: Frame, decided_at: int, end_s: int) -> None:
        state, hours = self.state, self.state.valid_s / 3600
        fields: dict[str, Any] = {"ahi": None, "p_severity": None}
        if state.verdict != USABLE:
            fields["reason"] = REASONS[state.verdict]
        elif state.valid_s < NIGHT_WINDOW_S / 2:
            fields["reason"] = NO_SIGNAL
        else:
            ahi = max(state.events, 0.0) / hours
            fields["ahi"] = round(ahi, 1)
            if band := self._calibration.interval:
                chances = band.chances(ahi, hours, THRESHOLDS[self.context.profile])
                fields["p_severity"] = {
                    name: round(p, 4) for name, p in zip(SEVERITIES, chances, strict=True)
                }
            else:
                fields["reason"] = "This model was trained without validation, so its error is unknown."
        onset = (end_s - 1) // NIGHT_WINDOW_S * NIGHT_WINDOW_S
        frame.emit("window", decided_at, model="ecg_night", onset=onset, duration=end_s - onset, **fields)
