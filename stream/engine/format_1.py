"""What a bed's saved state of format 1 did not say about itself. Users have such states: never edit this."""

from stream.core.models import SHIPPED, Model
from stream.engine.operator_state import SavedOperator

_EPOCHS = {
    "levels": "spo2_seen spo2_baseline spo2_previous rr_seen rr_baseline rr_swing",
    "rhythm.recent": "beats zigzags level",
    "rhythm.track": "seen now paced_share irregular_share",
}
#: By operator and array: the fields, in the order in which they were saved.
_FIELDS: dict[str, dict[str, str]] = {
    "quality": {
        "memory": "trusted trusted_age previous steady_s unchanged_s",
    },
    "beats": {
        "track": "source switched beat_s rr_until rate_until beats rate recent*5",
        "qrs.track": (
            "last seconds flat_s peak usable candidates beats level noise rr_s unevenness beat_s "
            "beat_size peaks*7 floors*7 sizes*7 intervals*7"
        ),
        "qrs.candidates": "time_s size score before chosen",
    },
    "desaturation": {
        "memory": "since peak onset left_at nadir nadir_at nadir_until lost_s run_s uncounted_s valid_s",
    },
    "polygraphy": {
        "channels": (
            "last lost_samples present_s flat_s roughness high low at_high at_low block_s last_high "
            "last_low clipped held largest baseline settled quiet_s faulty wake_size awake_s noisy_s "
            "period_s breath_s inhaling typical together steps*5 smooth*25 changes*7 rhythm*7"
        ),
        "track": (
            "now rows reported_until counted_s without_spo2_s without_flow_s source flow_awaited_until "
            "waiting claimed_until reduced since baseline thorax abdomen shortest_s recovered_s pause_s"
            " flat_s frozen_s hiss_s apnea_from apnea_until"
        ),
        "waiting": "kind onset end cause pulse level spo2_ceiling doubt",
        "history": "spo2*320 pulse*320 level*320 effort*320 counted*320",
    },
    "spo2_model": _EPOCHS,
    "ecg_model": _EPOCHS,
    "fused_model": _EPOCHS,
    "inception": {},
    "wavelet": {
        "night_sums": (
            "spo2_d9_mean spo2_d9_sd spo2_d9_skewness spo2_d9_kurtosis spo2_d9_max spo2_d9_energy "
            "spo2_entropy odi3"
        ),
    },
    "raw_ecg": {},
    "index": {
        "headline.recent": "seconds events",
        "headline.retired": "seconds events",
        "oximetry.history": "spo2 depth",
        "oximetry.sums": "valid_s low_s nadir area",
    },
    "alerts": {
        "seconds": "low_s not_low_s recovered_s breathed_s firing*3 seen*3 missing_s*3 present_s*3",
    },
}
_SHIPPED_VERSIONS = {
    "ecg": "699a4102",
    "fused": "bccfc346",
    "inception": "3e131c27",
    "spo2": "b24927ad",
    "wavelet": "19f50fc2",
}


def operator(name: str, state: bytes) -> SavedOperator:
    if name in _FIELDS:
        return SavedOperator(1, state, _FIELDS[name])
    return SavedOperator(1, state, resized=None)


def model_version(model: Model) -> str:
    """Shipped weights were those of that release. A user's own are taken to be the same still."""
    card = model.card
    return _SHIPPED_VERSIONS.get(card.name, card.version) if model.path.parent == SHIPPED else card.version
