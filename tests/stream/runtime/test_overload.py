"""An engine at twice its capacity says so, wherever the backlog waits."""

import asyncio
import itertools
import threading
import time

import numpy as np
import pytest

from replay.chunk import Chunk
from stream.core.health import Health
from stream.core.messages import Packet
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.operators.base import Operator
from stream.runtime.app import build_service
from stream.runtime.watchdog import LoadGuard
from tests.stream.faulty_feeds import RULES_ONLY, healthy, oximeter
from tests.stream.feeds import START, Bedside, Collector, until

BEDS = [f"bed{number}" for number in range(100)]


class Costly(Operator):
    name = "costly"

    def process(self, frame):
        time.sleep(2 * (frame.end - frame.start) / len(BEDS))


def test_twice_the_capacity_is_alerted_on_every_bed(broker, tmp_path):
    sink, done = Collector(), threading.Event()
    config = Config(RULES_ONLY | {"intake": {"grace_s": 0}}, [Costly])

    def send(bedside):
        bedside.wait_online()
        began = time.time()
        for second in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
            chunk = Chunk("spo2", began + second - 1, 1.0, np.float32([97]))
            bedside.send([Packet(bed, [chunk]) for bed in BEDS], wait=False)
            done.wait(began + second + 1 - time.time())

    def alerted():
        return {record["bed"] for record in sink.records if record.get("name") == "overloaded"}

    async def main(bedside):
        service = build_service(config, [], mqtt=broker.url, mqtt_samples=True, state=tmp_path, sinks=[sink])
        running = asyncio.create_task(service.run())
        sending = asyncio.create_task(asyncio.to_thread(send, bedside))
        try:
            await until(lambda: alerted() == set(BEDS))
            assert "past capacity" in service.health.faults["capacity"]
        finally:
            done.set()
            running.cancel()
            await asyncio.gather(running, sending, return_exceptions=True)

    with Bedside(broker) as bedside:
        asyncio.run(main(bedside))


@pytest.mark.parametrize(("speed", "overloaded"), [(0.5, True), (1, False), (3, False)])
def test_a_backlog_at_the_broker_is_an_overload_only_while_it_grows(speed, overloaded):
    engine, guard, feed = Engine(Config(RULES_ONLY)), LoadGuard(2.0, Health()), oximeter(healthy(200))
    sent = 0
    for now in range(60):
        # After 20 s in step, it is 8 s behind, and then takes `speed` seconds of signal each second.
        reached = now if now < 20 else min(now, 20 + max(int(speed * (now - 28)), 0))
        packets = [p._replace(bed=bed, arrived=START + now) for p in feed[sent:reached] for bed in BEDS[:21]]
        guard.count(engine.process(packets))
        sent = reached
        list(guard.check(guard.transit_s(engine.beds), now, 21))
        engine.process(guard.alerts(engine.beds, now))
    assert guard.shedding == overloaded
    assert all(("overloaded" in bed.aligner.feed.conditions) == overloaded for bed in engine.beds.values())
    for now in range(60, 130):
        list(guard.check(0, now, 21))
        engine.process(guard.alerts(engine.beds, now))
    assert not any(bed.aligner.feed.conditions for bed in engine.beds.values())
