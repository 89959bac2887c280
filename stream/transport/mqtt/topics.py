"""The topic tree, and how a message on it becomes a message for the engine."""

import contextlib
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from replay.errors import InputError
from replay.roles import ROLES
from stream.core import limits
from stream.core.bed_names import check_bed_name
from stream.core.health import Health
from stream.core.messages import Condition, EndNight, Packet
from stream.transport.mqtt import payloads
from stream.transport.mqtt.mapping import TopicMap

ROOT = "apneastream"
STATUS = f"{ROOT}/status"
RECORD_LEVELS = {
    "event": "events",
    "epoch": "epochs",
    "window": "windows",
    "index": "index",
    "alert": "alerts",
    "beat": "beats",
}
# For the types that a user's own operators emit.
OTHER_RECORDS_LEVEL = "records"
_OUTPUT_LEVELS = (*RECORD_LEVELS.values(), OTHER_RECORDS_LEVEL, "state", "alert_state")
# Beside the roles under `samples`, so that a device which may send samples may send this too.
_CONDITION_LEVEL = "condition"
_REMEMBERED_TOPICS = 20_000
_MAX_TOPIC_BYTES = 1024


def samples_topic(bed: str) -> str:
    return f"{ROOT}/{bed}/samples"


def condition_topic(bed: str) -> str:
    return f"{samples_topic(bed)}/{_CONDITION_LEVEL}"


def state_topic(bed: str) -> str:
    return f"{ROOT}/{bed}/state"


def end_topic(bed: str) -> str:
    return f"{ROOT}/{bed}/end"


def record_topic(bed: str, type: str) -> str:
    return f"{ROOT}/{bed}/{RECORD_LEVELS.get(type, OTHER_RECORDS_LEVEL)}"


class _Route(NamedTuple):
    kind: str
    bed: str | None = None
    role: str = ""
    maps: tuple[tuple[TopicMap, str | None], ...] = ()


class Router:
    """Knows which topics carry a bed's input, and reads what arrives on them."""

    def __init__(self, maps: Sequence[TopicMap], health: Health) -> None:
        self._maps = maps
        self._health = health
        self._route = lru_cache(_REMEMBERED_TOPICS)(self._find_route)

    def filters(self, bed: str = "+") -> list[str]:
        """The subscriptions for one bed, or for all. Beds that only payloads tell apart share a topic."""
        mapped = [m.filter(bed) for m in self._maps if bed == "+" or m.bed in (None, bed)]
        own = [samples_topic(bed), f"{samples_topic(bed)}/+", end_topic(bed)]
        return list(dict.fromkeys(own + mapped))

    def read(
        self, topic: bytes, payload: bytes, size: int, arrived: float
    ) -> list[Packet | Condition | EndNight]:
        """What a message of `size` bytes means. One that is refused is counted, and means nothing."""
        route = _Route("refused")
        try:
            if len(topic) > _MAX_TOPIC_BYTES:
                raise limits.OverLimit(f"the topic is over the limit of {_MAX_TOPIC_BYTES} bytes; shorten it")
            kind, bed, role, maps = route = self._route(topic)
            limits.check_size(size)
            if bed is None:
                return [*_read_mapped(maps, payload, arrived)]
            if kind == "end":
                return [EndNight(bed)]
            if role == _CONDITION_LEVEL:
                return [payloads.read_condition(bed, payload)]
            samples = payloads.read_bare(role, payload, arrived) if role else payloads.read_packet(payload)
        except InputError as error:
            reason = "payload_over_limit" if isinstance(error, limits.OverLimit) else "payload_malformed"
            self._health.problem(reason, f"refused a message on {_shown(topic)}: {error}")
            for named, spo2 in _salvage(route, payload, arrived).items():
                self._health.refused(named, str(error), spo2)
            return []
        if samples.unknown:
            self._health.problem(
                "unknown_channel",
                f"left out channel {samples.unknown[0][:40]!r} on {_shown(topic)}; use {', '.join(ROLES)}",
            )
        return [Packet(bed, samples.chunks, None, samples.simulated)] if samples.chunks else []

    def _find_route(self, topic: bytes) -> _Route:
        levels = topic.decode(errors="replace").split("/")
        if levels[0] == ROOT and len(levels) > 1:
            bed, rest = levels[1], levels[2:]
            if rest in (["samples"], ["end"]) or (len(rest) == 2 and rest[0] == "samples"):
                check_bed_name(bed)
                return _Route(rest[0], bed, "".join(rest[1:]))
            if bed == "status" or (rest and rest[0] in _OUTPUT_LEVELS):
                return _Route("output")  # our own, heard through a wide mapped filter
        return _Route("mapped", maps=tuple((m, m.bed_in(levels)) for m in self._maps if m.matches(levels)))


def _read_mapped(maps: Sequence[tuple[TopicMap, str | None]], payload: bytes, arrived: float) -> list[Packet]:
    """Of several entries that give a bed the same role, the first counts. It is enough that one fits."""
    packets, errors = [], []
    taken: set[tuple[str, str]] = set()
    for topic_map, topic_bed in maps:
        try:
            named, chunks = topic_map.read(payload, arrived)
            check_bed_name(bed := named or topic_bed or "")
        except InputError as error:
            errors.append(error)
            continue
        if chunks := [chunk for chunk in chunks if (bed, chunk.role) not in taken]:
            taken.update((bed, chunk.role) for chunk in chunks)
            packets.append(Packet(bed, chunks, hold_s=topic_map.hold_s))
    if errors and len(errors) == len(maps):
        raise errors[0]
    return packets


def _salvage(route: _Route, payload: bytes, arrived: float) -> dict[str, list[float]]:
    """The beds that a refused message is about, with its SpO2 if only its stamps or rate were at fault."""
    named = filter(None, (route.bed, *(bed for _, bed in route.maps)))
    spo2: dict[str, list[float]] = {bed: [] for bed in named}
    with contextlib.suppress(InputError):
        if route.bed and not route.role:
            packets = [Packet(route.bed, payloads.read_packet(payload, limits.untimed_chunk).chunks)]
        else:
            packets = _read_mapped([(each.untimed(), bed) for each, bed in route.maps], payload, arrived)
        for packet in packets:
            values = (v for chunk in packet.chunks if chunk.role == "spo2" for v in chunk.values.tolist())
            spo2.setdefault(packet.bed, []).extend(values)
    return spo2


def _shown(topic: bytes) -> str:
    return topic[:120].decode(errors="replace")
