"""Scoring a whole recording from Python."""

from collections.abc import Iterator
from pathlib import Path

from replay.recording import Recording, open_recording
from stream.core.bed_names import as_bed_name
from stream.core.messages import EndNight, Output, Packet, Record
from stream.core.models import ModelSet
from stream.engine.config import Config
from stream.engine.engine import Engine

# Long chunks let the models run over many epochs in one call. The records are the same at any length.
FAST_CHUNK_S = 1800.0


def packets(recording: Recording, chunk_s: float) -> Iterator[Packet]:
    bed = as_bed_name(recording.name)
    # A longer chunk would only hold more of the file in memory.
    for piece in recording.slices(min(chunk_s, FAST_CHUNK_S)):
        yield Packet(bed, piece.chunks, (piece.since, piece.until), recording.simulated)


def outputs_of(recording: Recording, engine: Engine, chunk_s: float = FAST_CHUNK_S) -> Iterator[Output]:
    for packet in packets(recording, chunk_s):
        yield from engine.process([packet])
    yield from engine.process([EndNight(as_bed_name(recording.name))])


def score(
    recording: str | Path | Recording,
    config: Config | None = None,
    chunk_s: float = FAST_CHUNK_S,
    models: ModelSet | None = None,
) -> Iterator[Record]:
    """Replay a file through the engine and yield its records in order, ending with the final index."""
    if isinstance(recording, str | Path):
        recording = open_recording(Path(recording))
    for output in outputs_of(recording, Engine(config, models=models, raise_errors=True), chunk_s):
        yield from output.records
