"""The asyncio graph: sources -> inbox -> engine -> store -> a queue for each sink."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from msgspec import Meta

from replay.errors import InputError
from stream.core.health import log
from stream.core.inbox import Ack, Entry
from stream.core.messages import STOPPED, EndNight, Message, Night, Output, Packet, Record
from stream.core.settings import Settings
from stream.runtime.queues import InputQueue, SinkQueue
from stream.runtime.shutdown import stop_on_signals
from stream.runtime.watchdog import LoadGuard, OutageGuard, Watchdog
from stream.sinks.base import Sink
from stream.sources.base import Source

if TYPE_CHECKING:
    from stream.engine.engine import Engine
    from stream.sinks.store.store import Store

# A replay's packets hold many minutes each, so its queues are short.
INBOX_LIVE, INBOX_REPLAY = 20_000, 4
SINK_LIVE, SINK_REPLAY = 20_000, 4
#: The most messages scored at once: the loop serves nothing else meanwhile.
BATCH_MESSAGES = 128
#: Live, fewer are taken if they would hold it for longer than this, so that an overload is noticed.
BATCH_S, FEWEST_MESSAGES = 0.2, 8
#: Live, packets are gathered for this long, since a commit costs the same for one as for many.
GATHER_S, GATHER_STEP_S = 0.05, 0.012
#: When packets stop coming at the same count twice, this or more, the broker is waiting for acknowledgements.
WINDOW_MESSAGES = 16
#: A batch's records go out before the next batch holds the loop, unless the disk takes longer than
#: this, or the batch is too old to be timely anyway.
COMMIT_WAIT_S, TIMELY_S = 0.02, 0.5
#: Scored batches that may wait for the disk.
UNCOMMITTED_BATCHES = 64
TICK_S = 0.25
CHECK_EVERY_S = 1.0
EXPIRE_EVERY_S = 60.0
#: How long a live stop waits for the sinks.
STOP_WAIT_S = 30.0
#: After a longer stop, the sleep that it cut short is over, and nobody expects its bed back.
AWAITED_AFTER_STOP_S = 8 * 3600.0


class ServiceSettings(Settings, frozen=True):
    #: A live bed's night ends when it has been silent for this long.
    end_after_silence_s: Annotated[float, Meta(gt=0)] = 3600.0
    #: Leave nights in progress when stopped, to go on with them after an upgrade or a reboot.
    keep_nights_open: bool = False
    #: The models are shed when scoring stays this far behind its input.
    shed_lag_s: Annotated[float, Meta(gt=0)] = 2.0


class _Scored(NamedTuple):
    batch: int
    outputs: Sequence[Output]
    acks: Sequence[Ack]


def _arrivals(entries: Sequence[Entry]) -> list[Message]:
    """The messages, with the time of arrival on each live packet, so that the journal has it too."""
    epoch = time.time() - time.monotonic()
    return [
        Packet(m.bed, m.chunks, None, m.simulated, epoch + at, m.hold_s)
        if type(m) is Packet and m.arrived is None and m.span is None
        else m
        for m, _, at in entries
        if m is not None
    ]


class Service:
    """Runs until its sources end, `stop` is called, or SIGINT or SIGTERM arrives. Runs once."""

    def __init__(
        self,
        engine: "Engine",
        sources: Sequence[Source],
        sinks: Sequence[Sink],
        store: "Store | None" = None,
        settings: ServiceSettings | None = None,
    ) -> None:
        self.engine = engine
        self.health = engine.health
        self.sources = list(sources)
        self.sinks = list(sinks)
        self.store = store
        self.settings = settings or ServiceSettings()
        self.live = any(source.live for source in sources)
        self.inbox = InputQueue(INBOX_LIVE if self.live else INBOX_REPLAY)
        #: Set once the sinks are open and stored nights are resumed.
        self.ready = asyncio.Event()
        #: Whether a signal stopped it.
        self.interrupted = False
        #: Each is shown every batch of messages just before the engine takes it.
        self.taps: list[Callable[[Sequence[Message]], None]] = []
        self._queues: list[SinkQueue] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._finished: asyncio.Future[None]
        self._scored: asyncio.Queue[_Scored] = asyncio.Queue(UNCOMMITTED_BATCHES if self.live else 1)
        self._committed = 0
        self._watchdog = Watchdog(self.settings.end_after_silence_s)
        self._load = LoadGuard(self.settings.shed_lag_s, self.health)
        self._outage: OutageGuard | None = None
        self._scoring_since: float | None = None

    def stop(self) -> None:
        """Take no more input, score what has arrived, and end every night with a final index."""
        self.inbox.close()

    async def end_night(self, bed: str) -> None:
        self.inbox.push(EndNight(bed))

    async def run(self, signals: bool = True) -> None:
        self._finished = asyncio.get_running_loop().create_future()
        async with contextlib.AsyncExitStack() as stack:
            if self.store:
                stack.callback(self.store.close)
            if signals:
                stack.enter_context(stop_on_signals(self._interrupt))
            for sink in self.sinks:
                await sink.open()
                stack.push_async_callback(self._close, sink)
            if self.store and (link := self.store.outbox.link):
                await link.open()
                stack.push_async_callback(link.close)
            stack.push_async_callback(self._cancel_tasks)
            self._start(self._work())
            await self._finished

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run a task whose failure ends the service, with that error."""
        task = asyncio.create_task(work)
        task.add_done_callback(self._finish_if_failed)
        self._tasks.append(task)
        return task

    def _finish_if_failed(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self._finished.done():
            self._finished.set_exception(error)

    async def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _close(self, sink: Sink) -> None:
        if sink.slow_to_close:
            await sink.close()
        else:
            await self._bounded(sink.close(), f"the {sink.name} output did not close")

    async def _bounded(self, work: Awaitable[Any], otherwise: str) -> None:
        try:
            await asyncio.wait_for(work, STOP_WAIT_S if self.live else None)
        except TimeoutError:
            log.warning("%s within %.0f s", otherwise, STOP_WAIT_S)

    def _interrupt(self) -> None:
        self.interrupted = True
        self.stop()

    async def _work(self) -> None:
        size = SINK_LIVE if self.live else SINK_REPLAY
        self._queues = [SinkQueue(sink, size, self.live, self.health) for sink in self.sinks]
        for queue in self._queues:
            self._start(queue.run())
        if self.store:
            await self._recover(self.store)
            self._start(self._commit(self.store))
            if self.store.outbox.link:
                self._start(self.store.outbox.run(self.store.outbox.link))
        self.ready.set()
        if self.store and self.store.durable:
            log.info("ready for samples")
        self._start(self._stop_after([self._start(source.run(self.inbox)) for source in self.sources]))
        watchers = [self._start(self._tick())]
        if self.store and self.store.durable:
            watchers.append(self._start(self._maintain_store(self.store)))
        await self._score_inbox()
        for task in watchers:
            task.cancel()
        await self._wind_down()
        if not self._finished.done():
            self._finished.set_result(None)

    async def _stop_after(self, sources: Sequence[asyncio.Task[None]]) -> None:
        await asyncio.gather(*sources)
        self.stop()

    async def _recover(self, store: "Store") -> None:
        from stream.sinks.store.recovery import recover

        def resume(night: Night, records: list[Record]) -> None:
            for sink in self.sinks:
                sink.resume(night, records)

        try:
            down_s = await recover(store, self.engine, resume, self._deliver)
        except OSError as error:
            raise InputError(
                f"cannot read the state in {error}. Restore it, or give another --state folder."
            ) from error
        self._committed = store.batch
        if down_s >= AWAITED_AFTER_STOP_S:
            for name in [name for name, bed in self.engine.beds.items() if bed.awaited]:
                self.inbox.push(EndNight(name))
        if down_s >= self.settings.end_after_silence_s and self.engine.beds:
            self._outage = OutageGuard(store.reached(), self.settings.end_after_silence_s)

    async def _score_inbox(self) -> None:
        inbox, scored_at, most = self.inbox, 0.0, BATCH_MESSAGES
        entries: list[Entry] = []
        while inbox.entries or not inbox.closed:
            if not inbox.entries:
                inbox.filled.clear()
                await inbox.filled.wait()
            await asyncio.sleep(0)  # The sources and sinks get their turn.
            if self.live:
                await self._gather(scored_at + GATHER_S, len(entries))
            scored_at = time.monotonic()
            entries = inbox.take(min(most, BATCH_MESSAGES))
            self._scoring_since = entries[0][2] if entries else None
            if self.store:
                self.store.receipts.blank_repeats(entries)
            messages = _arrivals(entries) if self.live else [m for m, _, _ in entries if m is not None]
            await self._score(messages, [ack for _, ack, _ in entries if ack])
            self._scoring_since = None
            if self.live:
                slow = time.monotonic() - scored_at > BATCH_S
                most = (
                    max(len(entries) // 2, FEWEST_MESSAGES) if slow else min(most + most // 4, BATCH_MESSAGES)
                )
            if self.live and entries and time.monotonic() - entries[0][2] < TIMELY_S:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(COMMIT_WAIT_S):
                        await self._scored.join()

    async def _gather(self, until: float, last_size: int) -> None:
        entries, before = self.inbox.entries, -1
        while len(entries) < BATCH_MESSAGES and (left_s := until - time.monotonic()) > 0:
            if len(entries) == before == last_size >= WINDOW_MESSAGES:
                return
            before = len(entries)
            await asyncio.sleep(min(left_s, GATHER_STEP_S))

    async def _score(self, messages: Sequence[Message], acks: Sequence[Ack] = ()) -> None:
        outputs: Sequence[Output] = ()
        if messages:
            if self._outage:
                messages = self._outage.check(messages)
            for tap in self.taps:
                tap(messages)
            outputs = await self.engine.process_async(messages)
            self._load.count(outputs)
        if self.store:
            if messages:
                self.store.stage(messages, outputs, acks)
            deciding = sum(1 for output in outputs if output.records)
            self.store.take_snapshots(self.engine, busy=2 * deciding > len(outputs))
            await self._scored.put(_Scored(self.store.batch, outputs, acks))
        else:
            await self._deliver(outputs, acks)

    async def _commit(self, store: "Store") -> None:
        while True:
            group = [await self._scored.get()]
            group += [self._scored.get_nowait() for _ in range(self._scored.qsize())]
            pending = [batch for queue in self._queues if (batch := queue.oldest_batch) is not None]
            await store.commit(delivered=min(pending, default=self._committed + 1) - 1)
            for batch, outputs, acks in group:
                await self._deliver(outputs, acks)
                self._committed = batch
                self._scored.task_done()

    async def _deliver(self, outputs: Sequence[Output], acks: Sequence[Ack] = ()) -> None:
        for ack in acks:
            ack()
        if outputs:
            for queue in self._queues:
                await queue.put(self._committed + 1, outputs)

    async def _tick(self) -> None:
        checked_at = 0.0
        while True:
            now, entries = time.monotonic(), self.inbox.entries
            waiting_since = self._scoring_since or (entries[0][2] if entries else now)
            self.health.gauges["lag_seconds"] = lag_s = now - waiting_since
            self.health.queue_depths["inbox"] = len(entries)
            self.health.queue_depths.update((queue.sink.name, queue.depth) for queue in self._queues)
            if self.live and now - checked_at >= CHECK_EVERY_S:
                checked_at = now
                # These go first, and silence is judged by the input scored so far: a backlog is no silence.
                beds, load = self.engine.beds, self._load
                silences = self._watchdog.check(self.engine, waiting_since)
                shed = [*load.check(lag_s + load.transit_s(beds), now, len(beds) - self._watchdog.silent)]
                for message in (*silences, *load.alerts(beds, now), *shed):
                    entries.appendleft((message, None, waiting_since))
            self.inbox.filled.set()  # Snapshots fall due even when nothing arrives.
            await asyncio.sleep(TICK_S)

    async def _maintain_store(self, store: "Store") -> None:
        """Obey `nights end`, and apply the retention setting."""
        expire_at = 0.0
        while True:
            try:
                for bed, night in await store.call(store.database.end_requests):
                    if store.night_id(bed) == night:
                        self.inbox.push(EndNight(bed))
                keep_days = store.settings.keep_days
                due = keep_days is not None and time.monotonic() >= expire_at
                if due and not await store.call(store.database.expire, keep_days):
                    expire_at = time.monotonic() + EXPIRE_EVERY_S
            except OSError as error:
                self.health.problem("store_failed", f"cannot use the state folder: {error}")
            await asyncio.sleep(CHECK_EVERY_S)

    async def _wind_down(self) -> None:
        store = self.store
        if not (store and store.durable and self.settings.keep_nights_open):
            beds, reason = list(self.engine.beds), STOPPED if store and store.durable else None
            for i in range(0, len(beds), BATCH_MESSAGES):
                await self._score([EndNight(bed, reason) for bed in beds[i : i + BATCH_MESSAGES]])
        await self._scored.join()
        drained = asyncio.gather(*(queue.drain() for queue in self._queues))
        await self._bounded(drained, "some outputs did not take their last results")
        if store:
            if unsent := await store.outbox.drain():
                log.warning("%d records wait for the broker, and will be sent after the next start", unsent)
            store.take_snapshots(self.engine, everything=True)
            await store.commit(delivered=store.batch, last=True)
