"""Grad-CAM, integrated gradients and SHAP, on the ONNX model alone.

Each gives, for every second that a piece owns, its share of the model's total. ONNX Runtime has no
gradients, so they are finite differences, which is affordable per channel or per stretch.
"""

from collections.abc import Callable

import numpy as np

from replay.errors import InputError
from stream.explain.probe import ACTIVATIONS, NUDGE, nudge_shape
from stream.explain.readings import STRETCH_S, Piece, Reading

# Small against activations and inputs, which are of order 1, and large against float32 rounding.
_DIFFERENCE = 0.002
PATH_STEPS = 8
#: Each is also used backwards, which cancels most of the sampling error.
PERMUTATIONS = 4


def grad_cam(reading: Reading, piece: Piece) -> np.ndarray:
    """Each channel of one layer, weighted by the total's mean gradient in it.

    Activations are taken from those for steady signal, so that uneventful stretches stay at zero.
    The map is scaled to what the piece's signal added to the total: gradients vanish where a model is
    certain, which would leave the worst hours of a night the palest.
    """
    shape = nudge_shape(reading.model)
    if shape is None:
        raise InputError(
            f"{reading.model.path} was exported without the probe that Grad-CAM needs. "
            "Retrain it with this release, or use --method integrated-gradients."
        )
    seconds = len(piece.signal)
    both = reading.inputs(piece, np.array([np.ones(seconds), np.zeros(seconds)]))
    layer, steady = np.moveaxis(reading.model.session.run([ACTIVATIONS], both)[0], int(np.argmax(shape)), 2)
    inputs = {name: values[:1] for name, values in both.items()}
    nudges = np.eye(max(shape), dtype=np.float32) * _DIFFERENCE
    nudged = [reading.total(piece, inputs | {NUDGE: nudge.reshape(shape)})[0] for nudge in nudges]
    gradients = np.array(nudged) - reading.total(piece, inputs)
    heat = np.maximum((layer - steady) @ gradients, 0)
    step_s = -((reading.margin_s - seconds) // len(layer))
    middles = reading.margin_s / 2 + (np.arange(len(layer)) + 0.5) * step_s
    heat = np.interp(np.arange(seconds) + 0.5, middles, heat)[piece.own]
    masked, real = _totals(reading, piece, np.repeat([[0], [1]], _stretches(piece), axis=1))
    return heat * max(real - masked, 0) / (heat.sum() or 1)


def _totals(reading: Reading, piece: Piece, by_stretch: np.ndarray) -> np.ndarray:
    kept = np.ones((len(by_stretch), len(piece.signal)), np.float32)
    kept[:, piece.own] = by_stretch.repeat(STRETCH_S, axis=1)
    return reading.total(piece, reading.inputs(piece, kept))


def _stretches(piece: Piece) -> int:
    return int(piece.own.stop - piece.own.start) // STRETCH_S


def integrated_gradients(reading: Reading, piece: Piece) -> np.ndarray:
    """The gradient in each stretch's scale, averaged along the way from steady signal to the real one."""
    count = _stretches(piece)
    steps = np.r_[np.zeros((1, count)), np.eye(count) * _DIFFERENCE]
    shares = np.zeros(count)
    for scale in (np.arange(PATH_STEPS) + 0.5) / PATH_STEPS:
        totals = _totals(reading, piece, scale + steps)
        shares += (totals[1:] - totals[0]) / _DIFFERENCE
    return np.repeat(shares / (PATH_STEPS * STRETCH_S), STRETCH_S)


def shap(reading: Reading, piece: Piece) -> np.ndarray:
    """Shapley values by sampling: what each stretch adds when they are unmasked in random order."""
    count = _stretches(piece)
    rng = np.random.default_rng(0)
    shares = np.zeros(count)
    for _ in range(PERMUTATIONS):
        forwards = rng.permutation(count)
        for turn in (forwards, count - 1 - forwards):
            shares += np.diff(_totals(reading, piece, turn < np.arange(count + 1)[:, None]))[turn]
    return np.repeat(shares / (2 * PERMUTATIONS * STRETCH_S), STRETCH_S)


#: Name -> (title, function).
METHODS: dict[str, tuple[str, Callable[[Reading, Piece], np.ndarray]]] = {
    "grad-cam": ("Grad-CAM", grad_cam),
    "integrated-gradients": ("Integrated gradients", integrated_gradients),
    "shap": ("SHAP", shap),
}


def attribute(reading: Reading, method: str) -> np.ndarray:
    """For each second of the night, how much it raised the model's total. NaN where nothing was read."""
    shares = np.full(len(reading.read), np.nan)
    for piece in reading.pieces:
        seconds = piece.first_s + np.arange(piece.own.start, piece.own.stop)
        inside = (seconds >= 0) & (seconds < len(shares))
        shares[seconds[inside]] = METHODS[method][1](reading, piece)[inside]
    return np.where(reading.read, shares, np.nan)
