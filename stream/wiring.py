"""A bed's whole graph, in the order in which it runs. Each operator names the roles that it needs."""

from collections.abc import Sequence

from stream.operators.alerts import Alerts
from stream.operators.base import Operator
from stream.operators.beats import Beats
from stream.operators.desaturation import Desaturation
from stream.operators.epochs import EcgEpochs, FusedEpochs, Spo2Epochs
from stream.operators.inception import Inception
from stream.operators.index import Index
from stream.operators.polygraphy import Polygraphy
from stream.operators.quality import OximetryQuality
from stream.operators.raw_ecg import RawEcg
from stream.operators.wavelet import Wavelet


def declare(extra: Sequence[type[Operator]] = ()) -> list[type[Operator]]:
    return [
        OximetryQuality,  # spo2, pulse -> clean readings
        Beats,  # ecg or rr -> beats, heart rate
        Desaturation,  # clean SpO2 -> desaturations
        Polygraphy,  # flow, belts, desaturations -> apneas, hypopneas
        Spo2Epochs,  # clean SpO2 -> epochs
        EcgEpochs,  # beats -> epochs, the night's severity
        FusedEpochs,  # both -> epochs
        Inception,  # clean SpO2 -> 20 min windows
        Wavelet,  # clean SpO2, flow -> 655 s windows
        RawEcg,  # ecg -> windows, with a user's own weights only
        *extra,
        Index,  # everything above -> index
        Alerts,  # index, clean SpO2, pauses, signal quality -> alerts
    ]
