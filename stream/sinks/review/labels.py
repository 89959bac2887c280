"""A reviewed night as a recording with labels, which `evaluate` and `train` read."""

import csv
import io
import tempfile
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from replay.edf.writer import write_edf
from replay.errors import InputError
from replay.recording import INDEX_NAME, ArrayRecording
from replay.roles import ROLES
from stream.core.events import RESPIRATORY_KINDS
from stream.core.frame import EPOCH_S
from stream.sinks.files import file_stem, write_whole
from stream.sinks.review.edits import second_of
from stream.sinks.review.view import NightView

ORIGIN = "scored by apneastream's detectors, then reviewed"
_COLUMNS = ("night", "subject", "ahi", "labels")


def write_labels(view: NightView, folder: Path) -> None:
    """Adds the night to a folder, which may hold others. What the review left out is lost signal."""
    night, index = view.night, view.index
    if not view.edits:
        raise InputError(
            f"night {night.id} of {night.bed} has not been reviewed, so its labels would be our own scoring. "
            "Review it on the dashboard first; setting lights off is enough to mark it."
        )
    counted = index.get("ahi_source") == "polygraphy"
    if not counted and index.get("odi3") is None:
        raise InputError(f"night {night.id} of {night.bed} has too little SpO2 or breathing to be labelled.")
    name, files = file_stem(night.bed, night.id), {}
    with tempfile.TemporaryDirectory() as scratch:
        for path in write_edf(_recording(view, name), Path(scratch, f"{name}.edf")):
            files[path.name] = path.read_bytes()
    # Without breathing, a dip marks its epoch: whether it was an apnea or a hypopnea is not known.
    kinds = RESPIRATORY_KINDS if counted else (*RESPIRATORY_KINDS, "desaturation")
    events = [event for event in view.events() if event["kind"] in kinds]
    if counted:
        columns = ("onset", "duration", "kind", "cause")
        files[f"{name}.events.csv"] = _csv(columns, ([event[key] for key in columns] for event in events))
    middles = ({"onset": event["onset"] + event["duration"] / 2} for event in events)
    marked = {second_of(middle, len(view.kept)) // EPOCH_S for middle in middles}
    whole = view.kept[: len(view.kept) // EPOCH_S * EPOCH_S].reshape(-1, EPOCH_S).all(axis=1)
    epochs = ((epoch * EPOCH_S, EPOCH_S, int(epoch in marked)) for epoch in np.flatnonzero(whole).tolist())
    files[f"{name}.epochs.csv"] = _csv(("onset", "duration", "apneic"), epochs)
    # The bed stands for the person, so that one sleeper's nights are never split between folds.
    row = (name, file_stem(night.bed, "BED"), index["ahi"] if counted else None, ORIGIN)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        files[INDEX_NAME] = _with_row(folder / INDEX_NAME, dict(zip(_COLUMNS, row, strict=True)))
    except (OSError, UnicodeError, ValueError) as error:
        raise InputError(f"{folder}: cannot add the night there ({error}). Choose another folder.") from error
    for file_name, content in files.items():
        write_whole(folder / file_name, content)


def labels_zip(view: NightView) -> bytes:
    packed = io.BytesIO()
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as file:
        write_labels(view, Path(folder))
        for path in sorted(Path(folder).iterdir()):
            file.write(path, path.name)
    return packed.getvalue()


def _recording(view: NightView, name: str) -> ArrayRecording:
    night, kept = view.night, view.kept
    signals: dict[str, tuple[Any, Any]] = {}
    for role, trace in view.archive.signals(night.bed, night.id, 0, len(kept), ROLES).items():
        mask = np.repeat(kept, int(trace.rate_hz))[: len(trace.values)]
        signals[role] = (trace.rate_hz, np.where(mask, trace.values, np.nan))
    beats = view.archive.beats(night.bed, night.id)
    beats = beats[np.isfinite(beats[:, 1]) & kept[beats[:, 0].astype(int).clip(0, len(kept) - 1)]]
    if len(beats):
        signals["rr"] = (beats[:, 0].clip(0), beats[:, 1] * 1000)
    return ArrayRecording(name, night.start, signals, simulated=night.simulated)


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([header, *rows])
    return text.getvalue().encode()


def _with_row(path: Path, row: dict[str, Any]) -> bytes:
    """The folder's list of nights. A subject that the user has entered for this night stays."""
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines())) if path.exists() else []
    if any("night" not in each or None in each for each in rows):
        raise ValueError(f"its {path.name} is not a comma-separated table with a column `night`")
    earlier = next((each for each in rows if each["night"] == row["night"]), {})
    rows = [each for each in rows if each is not earlier]
    rows.append(earlier | row | {"subject": earlier.get("subject") or row["subject"]})
    header = list(dict.fromkeys(key for each in rows for key in each))
    return _csv(header, ([each.get(key) for key in header] for each in rows))
