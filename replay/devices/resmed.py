"""A ResMed machine's card: a set of EDF files for each time that the mask went on."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from replay.base import ReadOptions, Recording
from replay.clock import unix_time
from replay.edf.file import EdfFile
from replay.edf.recording import EdfRecording
from replay.errors import InputError
from replay.labels.formats import read_edf_events
from replay.machine import MachineEvent, MachineScore
from replay.nights import sleeps
from replay.parts import Excerpt, Joined
from replay.readings import readable

_SESSION_FILE = re.compile(r"\d{8}_\d{6}_([A-Z][A-Z\d]{2})\.(edf|crc)(\.gz)?", re.IGNORECASE)
_FLOW, _OXIMETRY, _EVENTS = ("BRP",), ("SAD", "SA2"), ("EVE",)
#: The files of one session are stamped some seconds apart.
_STAMPS_DIFFER_S = 120


def card_of(path: Path) -> Path | None:
    """The card, or else the folder, that a session's file or the card's settings belong to."""
    folder = Path(os.path.abspath(path)).parent
    if path.name.upper() in ("STR.EDF", "STR.CRC") and (folder / "DATALOG").is_dir():
        return folder
    if not _SESSION_FILE.fullmatch(path.name):
        return None
    return next((each.parent for each in (folder, folder.parent) if each.name.upper() == "DATALOG"), folder)


def card_name(card: Path) -> str:
    return card.name.lstrip(".").split(".")[0] or "resmed"


def _of_kind(paths: Sequence[Path], kinds: Sequence[str]) -> list[Path]:
    named = ((path, _SESSION_FILE.fullmatch(path.name)) for path in paths)
    found = {
        p.name[:19]: p
        for p, parts in named
        if parts and parts[1].upper() in kinds and parts[2].lower() == "edf"
    }
    return [found[name] for name in sorted(found)]


def open_card(paths: Sequence[Path], options: ReadOptions) -> list[Recording]:
    """One night for each sleep, with its sessions joined."""
    card = card_of(paths[0]) or paths[0].parent
    warnings: list[str] = []
    flows = _sessions(_of_kind(paths, _FLOW), ("flow",), options, warnings)
    # Without an oximeter, the machine still writes these files, full of lost readings.
    oximetries = list(
        filter(_has_readings, _sessions(_of_kind(paths, _OXIMETRY), ("spo2", "pulse"), options, warnings))
    )
    if not flows and not oximetries:
        raise InputError(
            f"{card}: no session here holds flow or oximetry. {''.join(each + ' ' for each in warnings[:3])}"
            "Give the card's folder, with the BRP files under DATALOG."
        )
    logs = _event_logs(_of_kind(paths, _EVENTS), options, warnings)
    nights: list[Recording] = []
    sessions = flows + oximetries
    for since, until in sleeps((each.start, each.start + each.duration_s) for each in sessions):
        night = Joined([each for each in sessions if since <= each.start < until])
        night.name, night.unused = card_name(card), []
        night.machine = _machine_score(night, logs)
        nights.append(night)
    nights[0].warnings += warnings
    return nights


def card_nights(paths: Sequence[Path], options: ReadOptions) -> list[list[Path]]:
    """The files of each sleep."""
    starts = [night.start - _STAMPS_DIFFER_S for night in open_card(paths, options)]
    nights: list[list[Path]] = [[] for _ in starts]
    for path in _of_kind(paths, _FLOW + _OXIMETRY + _EVENTS):
        try:
            start = unix_time(EdfFile(path).clock, options.timezone)
        except InputError:
            continue
        nights[max(sum(start >= each for each in starts) - 1, 0)].append(path)
    return nights


def _sessions(
    paths: list[Path], roles: Sequence[str], options: ReadOptions, warnings: list[str]
) -> list[Recording]:
    options = replace(options, channels={r: label for r, label in options.channels.items() if r in roles})
    sessions: list[Recording] = []
    for path in paths:
        try:
            if EdfFile(path).records:  # a mask that was on for under a minute leaves none
                sessions.append(EdfRecording(path, options))
        except InputError as error:
            warnings.append(f"A session is left out. {error}")
    sessions.sort(key=lambda session: session.start)
    # A session's last record is filled up, and so can reach into the next session.
    for at, (session, following) in enumerate(pairwise(list(sessions))):
        if session.start + session.duration_s > following.start:
            sessions[at] = Excerpt(session, 0.0, following.start - session.start)
    return [session for session in sessions if session.duration_s]


def _has_readings(session: Recording) -> bool:
    return any(readable(run.role, run.values).any() for run in session.runs(0, session.duration_s))


def _event_logs(
    paths: list[Path], options: ReadOptions, warnings: list[str]
) -> dict[float, list[MachineEvent]]:
    """By the Unix time at which each log begins, its events in Unix time."""
    logs = {}
    for path in paths:
        try:
            file = EdfFile(path)
            start = unix_time(file.clock, options.timezone)
            # The machine stamps an event when it is over.
            logs[start] = [
                MachineEvent(start + end_s - duration_s, duration_s, kind, cause)
                for end_s, duration_s, kind, cause in read_edf_events(file, 0.0)
            ]
        except InputError as error:
            warnings.append(f"The machine's own count may be short. {error}")
    return logs


def _machine_score(night: Joined, logs: dict[float, list[MachineEvent]]) -> MachineScore | None:
    since, until = night.start - _STAMPS_DIFFER_S, night.start + night.duration_s + _STAMPS_DIFFER_S
    events = {event for log in logs.values() for event in log if since <= event.onset_s < until}
    if not events and not any(since <= start < until for start in logs):
        return None
    sessions = [(at_s, at_s + part.duration_s) for part, at_s in night.parts if "flow" in part.channels]
    placed = [event._replace(onset_s=max(event.onset_s - night.start, 0.0)) for event in events]
    return MachineScore("ResMed", sorted(placed, key=lambda event: event.onset_s), sessions)
