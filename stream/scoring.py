"""Scoring a whole recording from Python."""

from collections.abc import Iterator
from pathlib import Path

from replay.recording import Recording, open_recording
from stream.config import Config
from stream.engine import Engine
from stream.inference import ModelSet
from stream.messages import EndNight, Output, Record
from stream.names import as_bed_name
from stream.sources.recording import FAST_CHUNK_S, packets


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
