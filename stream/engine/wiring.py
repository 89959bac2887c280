"""A bed's whole graph, in the order in which it runs. Each operator names the roles that it needs."""

from collections.abc import Sequence

from stream.operators.alerts.operator import Alerts
from stream.operators.base import Operator
from stream.operators.breathing.polygraphy import Polygraphy
from stream.operators.heart.beats import Beats
from stream.operators.index.operator import Index
from stream.operators.inference.epochs import EcgEpochs, FusedEpochs, OximeterEpochs, Spo2Epochs
from stream.operators.inference.inception import Inception
from stream.operators.inference.raw_ecg import RawEcg
from stream.operators.inference.wavelet import Wavelet
from stream.operators.oximetry.desaturation import Desaturation
from stream.operators.oximetry.quality import OximetryQuality


def declare(extra: Sequence[type[Operator]] = ()) -> list[type[Operator]]:
    return [
        OximetryQuality,  # spo2, pulse -> clean readings
        Beats,  # ecg or rr -> beats, heart rate
        Desaturation,  # clean SpO2 -> desaturations
        Polygraphy,  # flow, belts, desaturations -> apneas, hypopneas
        Spo2Epochs,  # clean SpO2, desaturations -> epochs
        OximeterEpochs,  # those and the clean pulse -> epochs
        EcgEpochs,  # beats -> epochs, the night's severity
        FusedEpochs,  # clean SpO2, desaturations, beats -> epochs
        Inception,  # clean SpO2 -> 20 min windows
        Wavelet,  # clean SpO2, flow -> 655 s windows
        RawEcg,  # ecg -> windows, with a user's own weights only
        *extra,
        Index,  # everything above -> index
        Alerts,  # index, clean SpO2, pauses, signal quality -> alerts
    ]


BUILT_IN = frozenset(kind.name for kind in declare())
