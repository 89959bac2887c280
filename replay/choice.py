"""Which of a file's signals get the roles."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.base import bed_name
from replay.errors import InputError
from replay.readings import signal_share
from replay.roles import ROLES
from replay.sensors import Sensor, claim, rate_fault
from replay.signal_names import find_label, listed

MAX_CANDIDATES = 8
#: The preferred signal is kept while it has this much of the best one's signal.
GOOD_ENOUGH = 0.7

#: Gives some stretches of the signal at a position, spread over the file.
Probe = Callable[[int], Sequence[np.ndarray]]


class Choice(NamedTuple):
    #: By role, the position of its signal.
    positions: dict[str, int]
    warnings: list[str]
    #: The labels of the signals without a role.
    unused: list[str]


def choose(
    path: Path,
    sensors: Sequence[Sensor],
    named: Mapping[str, str],
    probe: Probe,
    faults: Mapping[int, str] | None = None,
    roles: Collection[str] = ROLES.keys() - {"rr"},
    probe_hz: float = 1.0,
) -> Choice:
    """`named` is --channel, and `faults` says by position why a signal is of no use in any role.

    `roles` are those that the format can hold, and `probe_hz` stands for a rate that a sensor does not give.
    """
    labels, faults, probe = [sensor.name for sensor in sensors], faults or {}, cache(probe)
    chosen, warnings = _named(path, sensors, named, faults, roles), []
    candidates: dict[str, list[tuple[int, int]]] = {}
    for at, sensor in enumerate(sensors):
        found = claim(sensor, sensors, None if at in faults else partial(_joined, probe, at))
        if not found or found.role not in roles or found.role in chosen or at in chosen.values():
            continue
        if fault := faults.get(at) or found.fault:
            warnings.append(f"{path.name}: {sensor.name!r} is not used as {found.role}: it {fault}.")
        else:
            candidates.setdefault(found.role, []).append((found.rank, at))
    for role, ranked in candidates.items():
        rivals = [at for _, at in sorted(ranked)[:MAX_CANDIDATES]]
        chosen[role] = rivals[0]
        if len(rivals) > 1:
            # Montages often list inputs that had no sensor plugged in.
            shares = [signal_share(role, sensors[at].rate_hz or probe_hz, probe(at)) for at in rivals]
            chosen[role] = best = rivals[int(np.argmax(np.array(shares) >= GOOD_ENOUGH * max(shares)))]
            warnings.append(
                f"{path.name}: {listed([labels[at] for at in rivals])} could each be {role}; "
                f"{labels[best]!r} is used{'' if best == rivals[0] else ', because it has more signal'}. "
                f"Choose with --channel {role}=LABEL (LABEL#2 is the second of a repeated label)."
            )
    if not chosen:
        raise InputError(
            f"{path}: no usable channel among the labels found: {listed(labels)}. "
            f"{''.join(warning + ' ' for warning in warnings[:3])}"
            "Name one with --channel ROLE=LABEL, where ROLE is one of "
            f"{', '.join(r for r in ROLES if r in roles)}."
        )
    unused = [label for at, label in enumerate(labels) if label and at not in chosen.values()]
    return Choice({role: chosen[role] for role in ROLES if role in chosen}, warnings, unused)


def _joined(probe: Probe, at: int) -> np.ndarray:
    return np.concatenate([*probe(at)] or [np.zeros(1)])


def _named(
    path: Path,
    sensors: Sequence[Sensor],
    named: Mapping[str, str],
    faults: Mapping[int, str],
    roles: Collection[str],
) -> dict[str, int]:
    labels, chosen = [sensor.name for sensor in sensors], {}
    for role, label in named.items():
        at = find_label(label, labels)
        if role not in roles:
            if at is None:  # meant for a CSV file beside this one
                continue
            raise InputError(
                f"{path}: {label!r} has a fixed rate, so it cannot give each beat. Use the ECG, or put "
                f"the beats in {bed_name(path)}.rr.csv with the columns time,rr_ms."
            )
        if at is None:
            raise InputError(
                f"{path}: --channel {role}={label} matches no signal. Use one of: {listed(labels)}."
            )
        if fault := faults.get(at) or rate_fault(role, sensors[at].rate_hz):
            raise InputError(f"{path}: {label!r} {fault}. Name another signal with --channel.")
        chosen[role] = at
    return chosen
