"""One engine of a cluster: an ordinary service, on its own beds' topics, with its database elsewhere."""

import asyncio
import logging
import os
from collections import ChainMap
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import ray

from stream.core.health import Health, log
from stream.engine.config import Config
from stream.runtime.app import add_views, prepare_process, wire
from stream.runtime.cluster.database_actor import RemoteArchive, RemoteDatabase
from stream.runtime.cluster.handover_source import HandoverSource
from stream.sinks.store.database import Database
from stream.sinks.store.store import Store
from stream.sinks.web.settings import Address
from stream.transport.mqtt.link import MqttLink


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
        self, start: int, plan: Plan, database_actor: Any, own: Sequence[str], arriving: Sequence[str]
    ) -> Whereabouts:
        """Resume the beds in `own`, of which `arriving` await a handover. `start` counts its starts."""
        if self._started:
            # It was out of reach and given up for dead. Only a fresh process is sure to score no bed twice.
            os._exit(1)
        self._started = True
        health = Health()
        config = Config(plan.tables, source=plan.source)
        database = cast(Database, RemoteDatabase(database_actor, start))
        store = Store(database, config.section("state"), health, durable=True)
        mqtt = config.section("mqtt")
        client_id = f"{plan.group}-{self._number}"
        link = MqttLink(plan.mqtt, mqtt, health, client_id=client_id, status_topic=None, beds=own)
        self.source = HandoverSource(link, store, arriving)
        service = self._service = wire(config, [self.source], health, store, link)
        host = ray.util.get_node_ip_address()
        add_views(
            service, RemoteArchive(database_actor), str(Address(host, 0)) if plan.http else None, plan.report
        )
        prepare_process(service.engine)

        self._running = asyncio.create_task(service.run(signals=False))
        ready = asyncio.create_task(service.ready.wait())
        await asyncio.wait((self._running, ready), return_when=asyncio.FIRST_COMPLETED)
        ready.cancel()
        if self._running.done():
            self._running.result()
        log.setLevel(logging.INFO)
        url = next((cast(Any, sink).url for sink in service.sinks if sink.name == "http"), None)
        return Whereabouts(
            ray.get_runtime_context().get_node_id(), host, os.getpid(), url and url.rstrip("/")
        )

    async def wait(self) -> None:
        await self._running

    async def stop(self) -> None:
        self._service.stop()

    async def busy(self) -> list[str]:
        return list(self._nights())

    def _nights(self) -> ChainMap[str, Any]:
        """By bed: a night in progress, or one that has ended by itself and can go on only here."""
        engine = self._service.engine
        return ChainMap[str, Any](engine.beds, engine.resting)

    async def subscribe(self, beds: Sequence[str]) -> bool:
        return await self.source.subscribe(beds)

    async def admit(self, early: bytes, mark: int, names: Sequence[tuple[str, str, int]]) -> bool:
        return await self.source.admit(early, mark, names)

    async def pause_idle(self, beds: Sequence[str]) -> list[str]:
        return await self.source.pause_idle(beds, self._nights())

    async def release(self, beds: Sequence[str]) -> None:
        await self.source.release(beds)
