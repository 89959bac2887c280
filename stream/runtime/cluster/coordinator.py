"""`run --cluster`: keeps the workers running, and gives each bed to exactly one of them."""

import asyncio
import contextlib
import itertools
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import ray

from replay.errors import InputError
from stream.core.health import Health, log
from stream.engine.config import Config
from stream.runtime.cluster.database_actor import start_database
from stream.runtime.cluster.discovery import BedDiscovery
from stream.runtime.cluster.handover import Handover, take_back
from stream.runtime.cluster.placement import Ledger, home_of
from stream.runtime.cluster.worker import Plan, Whereabouts, Worker
from stream.sinks.store.archive import find_archives

PLACE_EVERY_S = 0.25
REVIEW_EVERY_S = 5.0
#: A bed that has had no night for this long is forgotten, with its subscription.
FORGET_AFTER_S = 7 * 86_400.0
ANSWER_WITHIN_S = 60.0
RESTART_PAUSE_S = 1.0
SLOW_START_S = 60.0


class Coordinator:
    """A night in progress never moves. Between nights a bed goes to its home by rendezvous hashing."""

    def __init__(
        self, config: Config, plan: Plan, ledger: Ledger, folder: Path, count: int, health: Health
    ) -> None:
        self.up: dict[int, Whereabouts] = {}
        #: The last address of each worker, so that one that is down shows as down.
        self.urls: dict[int, str] = {}
        self.all_started = asyncio.Event()
        self.discovery = BedDiscovery(plan.mqtt, config.section("mqtt"), health, plan.group, ledger.owners)
        self._any_started = asyncio.Event()
        self._plan = plan
        self._ledger = ledger
        self._folder = folder
        self._homes = tuple(range(count))
        self._health = health
        self._max_beds = config.limits.max_beds
        self._stopping = False
        self._failed_stops: list[str] = []
        self._idle_since: dict[str, float] = {}
        #: At most one for each worker, since its store knows only the latest.
        self._handovers: dict[int, Handover] = {}
        # Held while ownership changes, and while a worker starts from it.
        self._placing = asyncio.Lock()
        cpus = config.section("cluster").cpus_per_worker
        actor = ray.remote(num_cpus=cpus, max_restarts=-1, scheduling_strategy="SPREAD")(Worker)
        # A worker beyond the count stays for as long as it owns beds.
        numbers = sorted({*self._homes, *ledger.owners.values()})
        self.folders = [folder / f"worker-{n}" for n in numbers]
        self._database_actors = dict(zip(numbers, map(start_database, self.folders), strict=True))
        self._workers = {n: actor.remote(n) for n in numbers}

    async def run(self, stop: asyncio.Event) -> None:
        supervisors = {n: asyncio.create_task(self._supervise(n)) for n in self._workers}
        placing = asyncio.create_task(self._keep_placing())
        tasks = [*supervisors.values(), placing, *map(asyncio.create_task, (self._discover(), stop.wait()))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
            async with self._placing:
                self._stopping = True
                placing.cancel()
                await self.discovery.sync()
                await self._place()
                running = [supervisors[n] for n in self.up]
                await self._ask_all("stop")
            await asyncio.gather(*running)
            if self._failed_stops:
                raise InputError(" ".join(self._failed_stops))
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _discover(self) -> None:
        await self._any_started.wait()  # So that a refused login gets its one message, from a worker.
        await self.discovery.run()

    async def _supervise(self, number: int) -> None:
        worker, part = self._workers[number], f"worker {number}"
        for start in itertools.count(1):
            self._health.faults[part] = f"{part} is starting"
            try:
                await self._start(number, start)
                del self._health.faults[part]
                await worker.wait.remote()
                return
            except ray.exceptions.RayTaskError as error:
                if isinstance(error.cause, InputError) and not self.all_started.is_set():
                    raise InputError(f"{part}: {error.cause}") from None
                if self._stopping:
                    self._failed_stops.append(f"{part}: {error.cause}")
                    return
                log.warning("%s failed: %r", part, error.cause)
                ray.kill(worker, no_restart=False)
            except ray.exceptions.ActorDiedError as error:
                if not self.all_started.is_set() and "creation task" in str(error):
                    cause = str(error).strip().splitlines()[-1]
                    raise InputError(
                        f"{part} cannot start ({cause}). Install this release on every node."
                    ) from None
                self._report_down(number)
            except ray.exceptions.RayError:
                self._report_down(number)
            finally:
                self.up.pop(number, None)
            if self._stopping:
                return
            await asyncio.sleep(RESTART_PAUSE_S)

    def _report_down(self, number: int) -> None:
        if number in self.up:
            log.warning("worker %d is down. The broker holds its beds' samples until it is back", number)

    async def _start(self, number: int, start: int) -> None:
        async with self._placing:  # From here until it is up, its beds do not change.
            own = self._ledger.beds_of(number)
            arriving = self._handovers[number].beds if number in self._handovers else []
        arguments = (start, self._plan, self._database_actors[number], own, arriving)
        starting = asyncio.ensure_future(self._workers[number].start.remote(*arguments))
        while not (await asyncio.wait([starting], timeout=SLOW_START_S))[0]:
            log.warning("worker %d has not started yet. Does the cluster have a free CPU for it?", number)
        where: Whereabouts = starting.result()
        async with self._placing:  # No exchange that began with its last process may go on with this one.
            self.up[number] = where
        self._any_started.set()
        if where.url:
            self.urls[number] = where.url
        log.info("worker %d is up on %s (pid %d)", number, where.host, where.pid)
        if where.node == ray.get_runtime_context().get_node_id():
            log.warning(
                "worker %d shares this node with its state. Start this node with --num-cpus=0", number
            )
        if self.up.keys() == self._workers.keys():
            self.all_started.set()

    async def _ask(self, number: int, method: str, *arguments: Any) -> Any:
        """None if it is not up. One that hangs or fails is restarted, since its part is then in doubt."""
        if number not in self.up:
            return None
        try:
            async with asyncio.timeout(ANSWER_WITHIN_S):
                return await getattr(self._workers[number], method).remote(*arguments)
        except (TimeoutError, ray.exceptions.RayTaskError) as error:
            if self.up.pop(number, None):
                cause = repr(error.cause) if isinstance(error, ray.exceptions.RayTaskError) else "no answer"
                log.warning("worker %d is being restarted: %s", number, cause)
                ray.kill(self._workers[number], no_restart=False)
        except ray.exceptions.RayError as error:  # Its supervisor sees a death too.
            log.debug("worker %d: %s failed: %s", number, method, error)
        return None

    async def _ask_all(self, method: str) -> list[Any]:
        return await asyncio.gather(*(self._ask(number, method) for number in self.up))

    async def _keep_placing(self) -> None:
        review_at = 0.0
        while True:
            async with self._placing:
                await self._place()
                settled = self.up.keys() == self._workers.keys() and not self._handovers
                if settled and time.monotonic() >= review_at:
                    await self._review()
                    review_at = time.monotonic() + REVIEW_EVERY_S
            await asyncio.sleep(PLACE_EVERY_S)

    async def _place(self) -> None:
        if given := self._choose_owners():
            await self._save_ledger()
            names = await asyncio.to_thread(self._night_names, list(itertools.chain(*given.values())))
            for number, beds in given.items():
                self._handovers[number] = Handover(beds, [names[bed] for bed in beds if bed in names])
        await asyncio.gather(*map(self._hand_over, self._handovers))

    def _choose_owners(self) -> dict[int, list[str]]:
        """Enter the new beds in the ledger. One whose worker cannot take it yet stays with discovery."""
        owners = self._ledger.owners
        # At first a bed waits for its home. Later it takes any worker, rather than wait out an outage.
        homes = tuple(n for n in self._homes if n in self.up or not self.all_started.is_set())
        new = []
        for bed in sorted(bed for bed in self.discovery.held if bed not in owners):
            if len(owners) >= self._max_beds * len(self._homes):
                self._health.problem("too_many_beds", f"bed {bed} was refused. Raise [limits] max_beds.")
                self.discovery.take([bed])
                self.discovery.forget([bed])
            elif homes and (home := home_of(bed, homes)) in self.up and home not in self._handovers:
                owners[bed] = home
                new.append(bed)
        return _by_owner(new, owners)

    async def _hand_over(self, number: int) -> None:
        if await self._handovers[number].attempt(self.discovery, partial(self._ask, number)):
            del self._handovers[number]

    def _night_names(self, beds: Sequence[str]) -> dict[str, tuple[str, str, int]]:
        """Each bed's naming state, from whichever worker had it last. It only ever grows."""
        names: dict[str, tuple[str, str, int]] = {}
        for archive in find_archives(self._folder):
            with contextlib.suppress(InputError):  # A database that is only now being made has no beds.
                for row in archive.night_names(beds):
                    names[row[0]] = max(row, names.get(row[0], row))
        return names

    async def _review(self) -> None:
        """Take back the beds that are between nights and away from home, or long unused."""
        answers, now, owners = await self._ask_all("busy"), time.monotonic(), self._ledger.owners
        busy = {bed for beds in answers for bed in beds or ()}
        self._idle_since = {bed: self._idle_since.get(bed, now) for bed in owners if bed not in busy}
        due = [
            bed
            for bed, since in self._idle_since.items()
            if now - since >= FORGET_AFTER_S or owners[bed] != home_of(bed, self._homes)
        ]
        taken = await asyncio.gather(
            *(
                take_back(own, self.discovery, partial(self._ask, n))
                for n, own in _by_owner(due, owners).items()
            )
        )
        for bed in itertools.chain(*taken):
            del owners[bed], self._idle_since[bed]
        if any(taken) or "ledger" in self._health.faults:
            await self._save_ledger()

    async def _save_ledger(self) -> None:
        try:
            await asyncio.to_thread(self._ledger.save, self._folder)
        except OSError as error:
            self._health.faults["ledger"] = f"cannot store which worker has which bed: {error.strerror}"
            self._health.problem("store_failed", self._health.faults["ledger"])
        else:
            self._health.faults.pop("ledger", None)


def _by_owner(beds: Iterable[str], owners: Mapping[str, int]) -> dict[int, list[str]]:
    groups = defaultdict(list)
    for bed in beds:
        groups[owners[bed]].append(bed)
    return groups
