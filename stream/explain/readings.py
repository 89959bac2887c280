"""A model reading a night, as a function of its input that the methods can vary.

Inputs are built by the operators' own code. To mask a second is to replace it with steady signal,
which is zero in every input column but those that say whether the signal is there.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from stream.core.frame import EPOCH_S, Frame
from stream.core.models import Arrays, Model, ModelSet
from stream.operators.inference.epoch_inputs import CONTEXT_S, LOOK_AHEAD_BLOCKS, READERS, SPO2_COLUMNS
from stream.operators.inference.epochs import P_APNEIC
from stream.operators.inference.inception import WINDOW_S, Inception, window_input
from stream.operators.inference.windows import MIN_VALID_SHARE

#: The unit in which signal is masked and ranked.
STRETCH_S = 30
#: The epoch models are explained this many blocks at a time; the cost grows with its square.
_PIECE_BLOCKS = 20


@dataclass(frozen=True, eq=False)
class Piece:
    """One input of a model, and the part of it that is to be explained."""

    #: (seconds, columns), from second `first_s` of the night.
    signal: np.ndarray
    first_s: int
    #: The rows to explain, a whole number of stretches. The others are their context.
    own: slice
    #: What each of the model's outputs counts for in the total.
    weights: np.ndarray
    memory: np.ndarray | None = None


class Reading:
    """Per second, `read` says whether the model had signal there that counted."""

    #: What the total adds up, for captions.
    output: ClassVar[str]
    #: Rows that the convolutions use up, half of them on either side.
    margin_s: ClassVar[int] = 0

    def __init__(self, name: str, model: Model, maskable: np.ndarray, duration_s: int) -> None:
        self.name = name
        self.model = model
        self.maskable = maskable
        self.read = np.zeros(duration_s, bool)
        self.pieces: list[Piece] = []

    def inputs(self, piece: Piece, kept: np.ndarray) -> Arrays:
        """A batch with one row for each row of `kept`, which scales each second: 0 masks it."""
        signal = piece.signal * np.where(self.maskable, kept[..., None], 1)
        return self._feed(piece, signal.astype(np.float32))

    def total(self, piece: Piece, inputs: Arrays) -> np.ndarray:
        return self._values(self.model.run(inputs)).astype(float) @ piece.weights

    def night_output(self, kept: np.ndarray) -> float:
        """The total per valid hour, with each second of the night scaled by `kept`."""
        raise NotImplementedError

    def _feed(self, piece: Piece, signal: np.ndarray) -> Arrays:
        raise NotImplementedError

    def _values(self, outputs: Arrays) -> np.ndarray:
        raise NotImplementedError


def _between(values: np.ndarray, first: int, count: int, outside: float) -> np.ndarray:
    """`count` values from index `first`, which may reach past either end."""
    index = np.arange(first, first + count)
    inside = (index >= 0) & (index < len(values))
    return np.where(inside, values.take(index, mode="clip"), outside)


class InceptionReading(Reading):
    output = "events"

    def __init__(self, models: ModelSet, spo2: np.ndarray) -> None:
        model = models.get(Inception.model_name, Inception.features)
        super().__init__(Inception.model_name, model, np.array([True, False]), len(spo2))
        for onset in range(0, len(spo2), WINDOW_S):
            window = _between(spo2, onset, WINDOW_S, np.nan)
            if np.isfinite(window).mean() >= MIN_VALID_SHARE:
                self.pieces.append(Piece(window_input(window).T, onset, slice(0, WINDOW_S), np.ones(1)))
                self.read[onset : onset + WINDOW_S] = np.isfinite(spo2[onset : onset + WINDOW_S])

    def _feed(self, piece: Piece, signal: np.ndarray) -> Arrays:
        return {"spo2": np.ascontiguousarray(signal.transpose(0, 2, 1))}

    def _values(self, outputs: Arrays) -> np.ndarray:
        return outputs["events"]

    def night_output(self, kept: np.ndarray) -> float:
        inputs = [
            self.inputs(piece, _between(kept, piece.first_s, WINDOW_S, 1)[None]) for piece in self.pieces
        ]
        events = sum(max(self.total(*pair)[0], 0) for pair in zip(self.pieces, inputs, strict=True))
        return float(events * 3600 / self.read.sum())


class EpochReading(Reading):
    """Each piece starts from the memory that the unmasked night left, and looks ahead as it does live.

    Only the epochs at `scored_onsets`, for which the operator gave a probability, count.
    """

    output = "apneic epochs"
    margin_s = CONTEXT_S

    def __init__(self, name: str, models: ModelSet, frame: Frame, scored_onsets: np.ndarray) -> None:
        reader, duration_s = READERS[name], frame.end
        flags = [0, SPO2_COLUMNS] if reader.spo2 and (reader.beats or reader.pulse) else [0]
        maskable = ~np.isin(np.arange(reader.columns), flags)
        super().__init__(name, models.get(name, reader.features), maskable, duration_s)
        rows = reader.night(
            duration_s, frame.signals["spo2_clean"], frame.beats, frame.signals["pulse_clean"]
        )
        epochs = duration_s // EPOCH_S
        valid = _between(reader.valid(rows), reader.lead_in_s, epochs * EPOCH_S, 0).reshape(epochs, EPOCH_S)
        scored = np.isin(np.arange(epochs) * EPOCH_S, scored_onsets)
        self.read[: valid.size] = (valid * scored[:, None]).ravel()
        weights = np.r_[np.zeros(LOOK_AHEAD_BLOCKS), scored]
        memory = np.zeros((1, self.model.card.inputs["memory"][1] or 0), np.float32)
        self._night = Piece(rows, -reader.lead_in_s, slice(0), weights, memory)
        for block in range(0, len(weights), _PIECE_BLOCKS):
            first, steps = block * EPOCH_S, weights[block : block + _PIECE_BLOCKS + 2 * LOOK_AHEAD_BLOCKS]
            signal = rows[first : first + CONTEXT_S + len(steps) * EPOCH_S]
            own = slice(CONTEXT_S, min(CONTEXT_S + _PIECE_BLOCKS * EPOCH_S, len(signal)))
            if steps.any():
                self.pieces.append(Piece(signal, first - reader.lead_in_s, own, steps, memory))
            memory = self.model.run({"signal": signal[None, : own.stop], "memory": memory})["next_memory"]

    def _feed(self, piece: Piece, signal: np.ndarray) -> Arrays:
        assert piece.memory is not None
        return {"signal": signal, "memory": piece.memory.repeat(len(signal), axis=0)}

    def _values(self, outputs: Arrays) -> np.ndarray:
        return outputs["scores"][..., P_APNEIC]

    def night_output(self, kept: np.ndarray) -> float:
        night = self._night
        inputs = self.inputs(night, _between(kept, night.first_s, len(night.signal), 1)[None])
        return float(self.total(night, inputs)[0] * 3600 / (night.weights.sum() * EPOCH_S))
