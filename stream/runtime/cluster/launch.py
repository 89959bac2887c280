"""The coordinator's process: its lock, its signals, and the outputs that cover all workers."""

import asyncio
import contextlib
import sqlite3
import threading
from collections.abc import Collection, Coroutine, Iterable
from pathlib import Path
from typing import Any, BinaryIO

from replay.errors import InputError
from stream.core.health import Health, log
from stream.engine.config import Config
from stream.runtime.cluster.connect import connected, ray_output_to_stderr
from stream.runtime.cluster.placement import Ledger
from stream.runtime.shutdown import stop_on_signals
from stream.sinks.jsonl import open_lines
from stream.sinks.store.archive import Archive, find_archives
from stream.sinks.store.database import expire_one, lock_folder
from stream.sinks.store.schema import FILE_NAME, connect
from stream.transport.mqtt.link import MqttLink

FOLLOW_EVERY_S = 0.25
EXPIRE_EVERY_S = 60.0


def run_cluster(
    address: str,
    config: Config,
    folder: Path,
    *,
    mqtt: str,
    workers: int | None = None,
    jsonl: str | None = None,
    http: str | None = None,
    report: str | None = None,
) -> None:
    """Until SIGINT or SIGTERM."""
    folder, health = folder.absolute(), Health()
    count = workers or config.section("cluster").workers
    with contextlib.ExitStack() as stack:
        stack.callback(lock_folder(folder).release)
        ledger = Ledger.load(folder)
        group = config.section("mqtt").client_id or f"apneastream-{ledger.token}"
        status = MqttLink(mqtt, config.section("mqtt"), health, client_id=group)
        follower = _Follower(folder, stack.enter_context(open_lines(jsonl, append=True))) if jsonl else None
        stack.enter_context(connected(address))
        stack.enter_context(ray_output_to_stderr())
        from stream.runtime.cluster.coordinator import Coordinator
        from stream.runtime.cluster.worker import Plan

        report = report or config.section("report").folder
        plan = Plan(
            config.tables, config.source, mqtt, group, bool(http), report and str(Path(report).absolute())
        )

        async def serve() -> None:
            stop = asyncio.Event()
            async with contextlib.AsyncExitStack() as parts:
                parts.enter_context(stop_on_signals(stop.set))
                coordinator = Coordinator(config, plan, ledger, folder, count, health)
                if http:
                    from stream.sinks.web.cluster import ClusterWeb
                    from stream.sinks.web.nights import History

                    history = History(
                        lambda: find_archives(folder), config.model_set(), config.section("report")
                    )
                    web = ClusterWeb(
                        http, config.section("http"), lambda: list(coordinator.urls.values()), health, history
                    )
                    await web.open()
                    parts.push_async_callback(web.close)
                parts.push_async_callback(status.close)
                beside = [
                    _announce((coordinator.all_started, coordinator.discovery.connected), status, count)
                ]
                if keep_days := config.section("state").keep_days:
                    beside.append(_expire(folder, coordinator.folders, keep_days, health))
                await _run_with(coordinator.run(stop), beside + ([follower.run()] if follower else []))
                if follower:
                    follower.catch_up()

        asyncio.run(serve())


async def _run_with(main: Coroutine[Any, Any, None], beside: list[Coroutine[Any, Any, None]]) -> None:
    """Run `main` to its end, unless something beside it fails first."""
    tasks = [asyncio.create_task(work) for work in (main, *beside)]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _announce(ready: Iterable[asyncio.Event], status: MqttLink, count: int) -> None:
    """Say `online` once samples can be sent. A broker that is not up yet is waited for."""
    for event in ready:
        await event.wait()
    while not status.is_connected:
        try:
            await status.open()
        except InputError:  # The workers report it, and would have ended the command for a refused login.
            await asyncio.sleep(1)
    log.info("%d workers are scoring", count)
    await asyncio.Future()


async def _expire(folder: Path, in_use: Collection[Path], keep_days: float, health: Health) -> None:
    """Retention for the nights that no worker looks after: those from files, and retired workers'."""

    def expire(place: Path) -> None:
        with contextlib.closing(connect(place, "write")) as db:
            while expire_one(db, keep_days):
                pass

    while True:
        for place in {archive.folder for archive in find_archives(folder)}.difference(in_use):
            try:
                if (place / FILE_NAME).exists():
                    await asyncio.to_thread(expire, place)
            except (InputError, sqlite3.Error) as error:
                health.problem("store_failed", f"cannot delete old nights in {place}: {error}")
        await asyncio.sleep(EXPIRE_EVERY_S)


class _Follower:
    """Copies new records from the workers' databases, which are on this node, to JSON Lines."""

    def __init__(self, folder: Path, output: BinaryIO) -> None:
        self._folder = folder
        self._output = output
        # Cancelling `run` does not stop its thread, which the last copy must not overtake.
        self._copying = threading.Lock()
        self._copied = {archive.folder: archive.newest_record() for archive in self._archives()}

    def _archives(self) -> list[Archive]:
        return [archive for archive in find_archives(self._folder) if archive.folder != self._folder]

    def catch_up(self) -> None:
        with self._copying:
            self._copy()

    def _copy(self) -> None:
        for archive in self._archives():
            with contextlib.suppress(InputError):  # A database that is only now being made has no records.
                while rows := archive.records_after(self._copied.get(archive.folder, 0)):
                    self._output.write("".join(f"{text}\n" for _, text in rows).encode())
                    self._copied[archive.folder] = rows[-1][0]
        self._output.flush()

    async def run(self) -> None:
        while True:
            await asyncio.to_thread(self.catch_up)
            await asyncio.sleep(FOLLOW_EVERY_S)
