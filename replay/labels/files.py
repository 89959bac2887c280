"""Which files hold labels, and which of them belong to a recording."""

import re
from pathlib import Path

from replay.base import bed_name
from replay.edf import file as edf_file
from replay.errors import InputError
from replay.text.table import unreadable

# What may follow a night's name, by format. For events, the first format found is the one used.
_ENDINGS = {
    "epochs": r"[._-]epochs\.[ct]sv",
    "beats": r"\.beats\.[ct]sv",
    "events": r"[._-]events\.[ct]sv",
    "wfdb": r"\.apn",
    "ucddb": r"[._-]respevt\.txt",
    "nsrr": r"([._-](nsrr|profusion|edf))?\.xml",
    "edf": r"(\..+|[ _-](annot|event|label|scor)[a-z]*)?\.(edf|bdf|rec)",
}
# Annotations and viewers' settings, which PhysioNet publishes beside a record.
_BESIDE_WFDB = (".qrs", ".atr", ".st", ".xws", ".arousal")


def is_label_file(path: Path) -> bool:
    name = path.name.lower()
    if path.suffix.lower() in edf_file.SUFFIXES:
        try:
            return path.is_file() and edf_file.EdfFile(path).annotations_only
        except InputError:
            return False  # it is reported when it is opened as a recording
    if path.suffix.lower() in _BESIDE_WFDB:
        return True
    return any(re.search(f".{ending}$", name) for ending in _ENDINGS.values())


def label_files(recording: Path) -> dict[str, list[Path]]:
    """A recording's label files by format. `edf` includes the signal files, which may hold annotations."""
    folders = [recording.parent]
    parts = recording.absolute().parent.parts
    if "edfs" in parts:  # the NSRR keeps annotations in a tree beside that of the signals
        folders.append(Path(*("annotations-events-nsrr" if part == "edfs" else part for part in parts)))
    name = bed_name(recording).casefold()
    try:
        files = [
            path
            for folder in filter(Path.is_dir, folders)
            for path in folder.iterdir()
            if path.name.casefold().startswith(name) and path.is_file()
        ]
    except OSError as error:
        raise unreadable(recording.parent, error) from None
    return {
        kind: sorted(path for path in files if re.fullmatch(ending, path.name.casefold()[len(name) :]))
        for kind, ending in _ENDINGS.items()
    }
