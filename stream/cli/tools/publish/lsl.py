"""A device on LSL: one outlet for each channel."""

import secrets
import time
from collections.abc import Callable
from typing import Any

from replay.pacing import Pacer
from replay.recording import Recording
from stream.cli.tools.publish.packets import packet_length_s, sample_times
from stream.core.health import log
from stream.sources.lsl.streams import Playback, load_pylsl

STREAM_TYPES = {"spo2": "SpO2", "ecg": "ECG", "rr": "RR"}
# LSL has no acknowledgements. Outlets stay this long, so that their last samples are read in peace.
LINGER_S = 2.0
_POLL_S = 0.2


def publish_lsl(
    recording: Recording,
    bed: str,
    speed: float | None = None,
    *,
    end_night: bool = False,
    progress: Callable[[float], object] = lambda seconds: None,
) -> None:
    """Wait until every channel has a consumer, since LSL keeps nothing for latecomers, then play."""
    pylsl = load_pylsl()
    packet_s = packet_length_s(recording, speed)
    zero = pylsl.local_clock()
    outlets = {}
    for role, (samples, last_s) in _survey(recording).items():
        playback = Playback(recording.start, zero, zero + last_s, samples, recording.simulated, end_night)
        info = _describe(pylsl, recording, bed, role, playback)
        # A push that blocks until it is sent cannot overflow the outlet's buffer at any speed.
        outlets[role] = pylsl.StreamOutlet(info, transport_flags=pylsl.transp_sync_blocking)
    log.info("waiting for a consumer of %s, such as: apneastream run --lsl", ", ".join(outlets))
    while not all(outlet.have_consumers() for outlet in outlets.values()):
        time.sleep(_POLL_S)
    time.sleep(_POLL_S)  # a consumer is counted a moment before it is served
    pacer = Pacer(speed)
    pacer.delay_s(0)
    for since, until, chunks in recording.slices(packet_s):
        time.sleep(pacer.delay_s(until - recording.start))
        for chunk in chunks:
            stamps = zero + sample_times(chunk, recording.start)
            outlets[chunk.role].push_chunk(chunk.values, stamps.tolist() if len(stamps) > 1 else stamps[0])
        progress(until - since)
    time.sleep(LINGER_S)


def _survey(recording: Recording) -> dict[str, tuple[int, float]]:
    """For each role that has samples: how many, and the second of the last one."""
    found: dict[str, tuple[int, float]] = {}
    for piece in recording.slices(packet_length_s(recording, None)):
        for chunk in piece.chunks:
            samples = found.get(chunk.role, (0, 0.0))[0] + len(chunk.values)
            found[chunk.role] = samples, float(sample_times(chunk, recording.start)[-1])
    return found


def _describe(pylsl: Any, recording: Recording, bed: str, role: str, playback: Playback) -> Any:
    channel = recording.channels[role]
    kind = STREAM_TYPES.get(role, role.title())
    # Unique, or an inlet would take the next playback for a restart of this one and keep the old clock.
    source_id = f"apneastream-{secrets.token_hex(8)}"
    info = pylsl.StreamInfo(f"{bed} {kind}", kind, 1, channel.rate_hz, pylsl.cf_float32, source_id)
    info.set_channel_labels([kind])
    info.set_channel_units([channel.unit])
    info.desc().append_child_value("bed", bed)
    playback.write(info.desc())
    return info
