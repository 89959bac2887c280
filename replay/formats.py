"""Telling a file's format by its content, and opening it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from replay.base import ReadOptions, Recording
from replay.devices import contec, viatom, wfdb, xdf
from replay.edf import file as edf_file
from replay.edf.recording import EdfRecording
from replay.errors import InputError
from replay.text.recording import open_text_file
from replay.text.table import read_bytes


class Format(NamedTuple):
    #: Whether a file's first bytes are of this format.
    matches: Callable[[bytes], bool]
    #: A file that matches no format is held to the one that its suffix names, for the sake of the message.
    suffixes: tuple[str, ...]
    open: Callable[[Path, ReadOptions], Recording]


EDF = Format(edf_file.looks_like_edf, edf_file.SUFFIXES, EdfRecording)
WFDB = Format(wfdb.is_wfdb_header, (".hea",), wfdb.WfdbRecording)
TEXT = Format(lambda head: False, (".csv", ".tsv"), open_text_file)
FORMATS = (
    EDF,
    Format(lambda head: head.startswith(xdf.MARK), (".xdf",), xdf.open_xdf),
    Format(viatom.is_viatom, (".vld",), viatom.open_viatom),
    Format(contec.is_contec, (".spo2",), contec.open_contec),
    WFDB,
    TEXT,
)


def format_of(path: Path) -> Format | None:
    """None for a file whose content and suffix say nothing. It may still be text."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: not an ordinary file. Give a recording, such as an EDF or CSV file.")
    head = read_bytes(path, contec.HEAD_BYTES)
    by_content = next((each for each in FORMATS if each.matches(head)), None)
    named = next((each for each in FORMATS if path.suffix.lower() in each.suffixes), None)
    return by_content or (TEXT if named and _is_table(head) else named)


def _is_table(head: bytes) -> bool:
    return b"\0" not in head[:256] and head[:256].count(b"\n") > 3 and head[:256].count(b",") > 3


def header_for(path: Path) -> Path:
    """A WFDB signal file stands for the header beside it."""
    header = path.with_suffix(".hea") if path.suffix.lower() in (".dat", ".mat") else path
    return header if header != path and header.is_file() and path in wfdb.signal_files(header) else path


def is_edf(path: Path) -> bool:
    return format_of(path) is EDF


def open_file(path: Path, options: ReadOptions) -> Recording:
    path = header_for(path)
    return (format_of(path) or TEXT).open(path, options)
