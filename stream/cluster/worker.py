"""One engine of a cluster: an ordinary service, on its own beds' topics, with its database elsewhere."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import ray

from stream.app import add_views, prepare_process, wire
from stream.cluster.gate import Gate
from stream.cluster.keeper import RemoteArchive, RemoteDatabase
from stream.cluster.scout import Held, Scout
from stream.config import Config
from stream.health import Health, log
from stream.mqtt.link import MqttLink
from stream.store.database import Database
from stream.store.store import Store
from stream.web.settings import Address


class Plan(NamedTuple):
    """What all workers have in common. It holds no secret: each node reads its own environment and files."""

    tables: dict[str, Any]
    source: str
    mqtt: str
    #: Names the cluster at the broker.
    group: str
    http: bool
    report: str | None


class Whereabouts(NamedTuple):
    node: str
    host: str
    pid: int
    url: str | None


class Worker:
    """An async actor. Ray restarts it empty; the coordinator then calls `start` and `wait` again."""

    def __init__(self, number: int) -> None:
        logging.basicConfig(format=f"apneastream worker {number}: %(message)s", level=logging.WARNING)
        self._number = number
        self._started = False

    async def start(
        self, start: int, plan: Plan, keeper: Any, own: Sequence[str], known: Sequence[str]
    ) -> Whereabouts:
        """Resume the beds in `own`. `start` counts this worker's starts."""
        if self._started:
            # It was out of reach and given up for dead. Only a fresh process is sure to score no bed twice.
            os._exit(1)
        self._started = True
        health = Health()
        config = Config(plan.tables, source=plan.source)
        database = cast(Database, RemoteDatabase(keeper, start))
        self._store = Store(database, config.section("state"), health, durable=True)
        mqtt = config.section("mqtt")
        client_id = f"{plan.group}-{self._number}"
        self._link = MqttLink(plan.mqtt, mqtt, health, client_id=client_id, status_topic=None, beds=own)
        self._gate = Gate(self._link.source())
        self._scout = Scout(self._link.broker, mqtt, health, plan.group, self._number)
        self._scout.know(known)
        service = self._service = wire(config, [self._gate], health, self._store, self._link)
        host = ray.util.get_node_ip_address()
        add_views(service, RemoteArchive(keeper), str(Address(host, 0)) if plan.http else None, plan.report)
        prepare_process(service.engine)

        self._running = asyncio.create_task(service.run(signals=False))
        ready = asyncio.create_task(service.ready.wait())
        await asyncio.wait((self._running, ready), return_when=asyncio.FIRST_COMPLETED)
        ready.cancel()
        if self._running.done():
            self._running.result()
        log.setLevel(logging.INFO)
        self._scouting = asyncio.create_task(self._scout.run())
        with contextlib.suppress(TimeoutError):  # With the broker down, the scout says so and keeps trying.
            await asyncio.wait_for(self._scout.connected.wait(), 10)
        url = next((cast(Any, sink).url for sink in service.sinks if sink.name == "http"), None)
        return Whereabouts(
            ray.get_runtime_context().get_node_id(), host, os.getpid(), url and url.rstrip("/")
        )

    async def wait(self) -> None:
        await self._running

    async def stop(self) -> None:
        self._scouting.cancel()
        self._service.stop()

    async def sighted(self) -> list[str]:
        """Beds that the scout has heard and nobody owns."""
        return list(self._scout.held)

    async def subscribe(self, beds: Sequence[str]) -> None:
        self._gate.hold(beds)
        await self._link.add_beds(beds)

    async def collect(self, beds: Sequence[str]) -> Held:
        """Give up what the scout holds of these beds, which now have an owner."""
        await self._scout.sync()
        self._scout.know(beds)
        return self._scout.take(beds)

    async def admit(self, scouted: Held, names: Sequence[tuple[str, str, int]]) -> None:
        """Begin to score the beds subscribed to. `names` keeps their night ids apart from earlier owners'."""
        self._store.names.load(names)
        with contextlib.suppress(ConnectionError):
            await self._link.sync()
        for bed in list(self._gate.held):
            await self._gate.let_through(bed, scouted.get(bed, ()))

    async def busy(self) -> list[str]:
        """The beds with a night in progress."""
        return list(self._service.engine.beds)

    async def watch(self, beds: Sequence[str]) -> bool:
        """Have the scout treat these beds as new again. False if it could not hear them now."""
        await self._scout.sync()
        self._scout.forget(beds)
        return self._scout.connected.is_set()

    async def release(self, beds: Sequence[str]) -> list[str]:
        """Let go of those that are still between nights, and return them."""
        try:
            await self._link.sync()
        except ConnectionError:
            return []
        self._gate.hold(beds)
        stored = asyncio.Event()
        await self._service.inbox.put(None, stored.set)
        await stored.wait()
        idle = [bed for bed in beds if bed not in self._service.engine.beds and not self._gate.held[bed]]
        await self._link.remove_beds(idle)
        for bed in idle:
            del self._gate.held[bed]
        for bed in beds:
            await self._gate.let_through(bed)
        return idle
