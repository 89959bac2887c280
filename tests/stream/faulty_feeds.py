"""Feeds as homes and wards really send them, and an engine with its watchdog on a clock that is not real."""

import json
import math
from operator import attrgetter

import numpy as np

from replay.chunk import Chunk
from stream.core.messages import EndNight, Packet
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.runtime.watchdog import Watchdog
from stream.sinks.store import journal
from stream.sinks.store.naming import NightNames
from stream.transport.mqtt.topics import Router
from tests.stream.feeds import START

BED = "bed"
RULES_ONLY = {"models": {"enabled": False}}


def healthy(seconds, seed=0):
    """Whole percents from 96 to 98 that move every few seconds."""
    rng = np.random.default_rng(seed)
    return np.repeat(rng.integers(96, 99, seconds), rng.integers(2, 20, seconds))[:seconds].astype(np.float32)


def falling(seconds, at_s, to=70, seed=0, per_s=2):
    spo2 = healthy(seconds, seed)
    spo2[at_s:] = np.maximum(96 - per_s * np.arange(1, seconds - at_s + 1), to)
    return spo2


def oximeter(spo2, since=0, until=None, packet_s=1, clock=START):
    """Packets of these seconds, each arriving as it ends. `clock` is the stamp of second 0."""
    until = len(spo2) if until is None else until
    return [
        Packet(BED, [Chunk("spo2", clock + s, 1.0, part)], arrived=START + s + len(part))
        for s in range(since, until, packet_s)
        for part in [spo2[s : min(s + packet_s, until)]]
    ]


def strap(seconds, since=0, clock=START, seed=0):
    times = since + np.cumsum(np.random.default_rng(seed).uniform(0.9, 1.0, 2 * seconds))
    beats = zip(times[1:].tolist(), np.float32(1000 * np.diff(times)), strict=True)
    return [
        Packet(BED, [Chunk("rr", clock + t, 0.0, np.array([rr]), np.array([clock + t]))], arrived=START + t)
        for t, rr in beats
        if t < seconds
    ]


def readings(spo2, every_s=None, hold_s=None, role="spo2"):
    """Bare numbers: one in so many seconds, or else only the changes."""
    seconds = range(0, len(spo2), every_s) if every_s else np.flatnonzero(np.diff(spo2, prepend=0)).tolist()
    return [
        Packet(BED, [Chunk(role, t, 0.0, spo2[s : s + 1], np.array([t]))], arrived=t, hold_s=hold_s)
        for s in seconds
        for t in [START + s + 0.25]
    ]


def uploaded(packets, at_s, per_s):
    """The packets as a gateway sends them later, so many in a second."""
    return [packet._replace(arrived=START + at_s + i / per_s) for i, packet in enumerate(packets)]


def restamped(packets, stamp):
    return [p._replace(chunks=[c._replace(t=stamp(c.t - START)) for c in p.chunks]) for p in packets]


def in_order(*feeds):
    return sorted((packet for feed in feeds for packet in feed), key=attrgetter("arrived"))


class Watched:
    """What a live engine makes of packets that arrive when they say, and what it shows each second."""

    def __init__(self, *feeds, until_s=None, tables=None, end=True):
        self.config = Config(RULES_ONLY | (tables or {}))
        self.engine = Engine(self.config, name_night=NightNames(journaled=False), raise_errors=True)
        self.watchdog = Watchdog(self.config.section("service").end_after_silence_s)
        self.messages, self.records = [], []
        #: By id: the second on the wall in which a record came. By second: the SpO2 on show, and the faults.
        self.wall_s, self.shown, self.faults = {}, {}, {}
        self.now_s, self._showing = 0, None
        packets = in_order(*feeds)[::-1]
        for self.now_s in range(until_s or math.ceil(packets[0].arrived - START) + 1):
            while packets and packets[-1].arrived <= START + self.now_s:
                self.send(packets.pop())
            self.send(*self.watchdog.check(self.engine, self.now_s))
            self.shown[self.now_s] = self._showing
            self.faults |= self.engine.health.faults
        if end:
            self.send(EndNight(BED))

    def send(self, *messages):
        self.messages += messages
        for _, frame, records in self.engine.process(messages):
            if frame.end > frame.start or frame.silent_s or frame.final:
                self._showing = frame.reading("spo2")
            self.records += records
            self.wall_s |= {record["id"]: self.now_s for record in records}

    def listen(self, seconds, sent):
        """Go on for so many seconds. In each, `sent` gives (topic, JSON) pairs as a broker would."""
        router = Router(self.config.section("mqtt").map, self.engine.health)
        for _ in range(seconds):
            self.now_s += 1
            for topic, document in sent(self.now_s):
                payload, now = json.dumps(document).encode(), START + self.now_s
                packets = router.read(topic.encode(), payload, len(payload), now)
                self.send(*(packet._replace(arrived=now) for packet in packets))
            self.send(*self.watchdog.check(self.engine, self.now_s))
            self.faults |= self.engine.health.faults
        return self

    def alerts(self, prefix="", state="firing"):
        named = (r for r in self.records if r["type"] == "alert" and r["name"].startswith(prefix))
        return [record for record in named if state in (None, record["state"])]

    def when(self, prefix, state="firing"):
        return [self.wall_s[record["id"]] for record in self.alerts(prefix, state)]

    @property
    def finals(self):
        return [record for record in self.records if record.get("final")]

    def assert_repeatable(self, batch):
        """From the journal, in other batches and with a restart after each, the records are the same."""
        names, again = NightNames(journaled=False), []
        messages = journal.decode(journal.encode(journal.Batch(False, [], self.messages))).messages
        engine = Engine(self.config, name_night=names, raise_errors=True)
        for first in range(0, len(messages), batch):
            again += [r for output in engine.process(messages[first : first + batch]) for r in output.records]
            saved = [engine.save(BED)] if engine.knows(BED) else []
            engine = Engine(self.config, name_night=names, raise_errors=True)
            for state in saved:
                engine.restore(state)
        assert again == self.records
        assert len({record["id"] for record in again}) == len(again)
        json.dumps(again, allow_nan=False)
