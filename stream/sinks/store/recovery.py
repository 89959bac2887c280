"""Brings an engine back to where the last commit left it."""

import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TYPE_CHECKING

from stream.core.health import log
from stream.core.messages import Message, Night, Output, Record, Shed
from stream.sinks.store import journal
from stream.sinks.store.database import Saved
from stream.sinks.store.decoding import decode_record
from stream.sinks.store.schema import night_key
from stream.sinks.store.store import Store

if TYPE_CHECKING:
    from stream.engine.engine import Engine

#: Scored again in one call, so that each bed takes many seconds in one step.
RESCORE_MESSAGES = 40_000

Deliver = Callable[[Sequence[Output]], Awaitable[None]]
Resume = Callable[[Night, list[Record]], None]


async def recover(store: Store, engine: "Engine", resume: Resume, deliver: Deliver) -> float:
    """Restore the snapshots and score the journal again. Returns the seconds since the last commit."""
    database = store.database
    if store.durable:  # Said only now, so that an unusable option gets its one message and nothing else.
        log.info("keeping state in %s", database.folder)
    saved: Saved = await store.call(database.load)
    store.resume(saved.progress)
    store.names.load(saved.beds)
    store.names.avoid(saved.imports)
    store.receipts.load(saved.receipts)
    if not store.durable:
        return 0.0

    async def resume_sinks(night: Night) -> None:
        records = []
        for text in await store.call(database.standing_records, night_key(night.bed, night.id)):
            try:
                records.append(decode_record(text))
            except ValueError as error:
                store.health.problem("state_unusable", f"a damaged record is passed over: {error}")
        resume(night, records)

    for channel, load in store.delivery_queues.items():
        load((number, text) for to, number, text in saved.deliveries if to == channel)
    covered = {snapshot.bed: snapshot.batch for snapshot in saved.snapshots}
    unusable = set()
    for bed, _, data in saved.snapshots:
        try:
            if data is not None:
                engine.restore(data)
        except (
            Exception
        ) as error:  # Operators, users' own among them, decode this; one bed must not stop all.
            store.health.problem(
                "state_unusable",
                f"bed {bed!r}: its saved state cannot be used ({error}). Its night is closed with the "
                "records that it has, and its next sample begins a new one.",
            )
            unusable.add(bed)
            covered[bed] = store.batch

    for row in saved.open_nights:
        if row.bed not in unusable:
            await resume_sinks(store.reopen(row))
    for bed, restored in engine.beds.items():
        if store.night_id(bed) is None:  # Its night has ended, but it is expected back.
            if restored.awaited:
                store.await_bed(restored.night, restored.aligner.state.released_s)
            await resume_sinks(restored.night)

    engine.begun_as = {(row.bed, row.id): row.profile for row in saved.open_nights}
    await _score_journal(store, engine, covered, deliver)
    engine.begun_as = {}

    for row in saved.open_nights:
        if row.bed not in engine.beds or store.night_id(row.bed) != row.id:
            store.abandon(row)
    for bed in unusable:
        store.take_snapshot(engine, bed)
    await store.commit(store.batch)
    if engine.beds:
        log.info("resumed %d night(s) in progress", len(engine.beds))
    return max(0.0, time.time() - saved.progress.saved_at)


async def _score_journal(store: Store, engine: "Engine", covered: dict[str, int], deliver: Deliver) -> None:
    async for first, nights, messages in _uncovered(store, covered):
        store.names.recalled = nights
        outputs = engine.process(messages)
        store.note(first, messages, outputs, new=False)
        for _, frame, _ in outputs:  # They were stored before the restart, so they are not the present.
            frame.feed = frame.feed._replace(old=True)
        await deliver(outputs)
    store.names.recalled = []
    stop_shedding = [Shed(False)]
    store.note(store.batch, stop_shedding, engine.process(stop_shedding), new=False)


async def _uncovered(
    store: Store, covered: dict[str, int]
) -> AsyncIterator[tuple[int, list[tuple[str, str]], list[Message]]]:
    """What no snapshot holds, in runs of batches: (the first's number, the nights begun, the messages)."""
    number, first, shed = 0, 0, False
    nights: list[tuple[str, str]] = []
    messages: list[Message] = []
    while entries := await store.call(store.database.journal_after, number):
        for number, data in entries:
            try:
                batch = journal.decode(data)
            except ValueError as error:
                store.health.problem(
                    "state_unusable", f"stored samples are damaged and become a gap: {error}"
                )
                continue
            first = first or number
            nights += [night for night in batch.nights if covered.get(night[0], 0) < number]
            for message in (Shed(batch.shed), *batch.messages):
                if not isinstance(message, Shed):
                    if covered.get(message.bed, 0) < number:
                        messages.append(message)
                elif message.on != shed or number == first:
                    shed = message.on
                    messages.append(message)
        if len(messages) >= RESCORE_MESSAGES:
            yield first, nights, messages
            first, nights, messages = 0, [], []
    if messages:
        yield first, nights, messages
