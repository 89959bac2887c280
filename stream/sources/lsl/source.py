"""Samples from every Lab Streaming Layer outlet in sight that has a channel with a role."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from replay.errors import InputError
from stream.core.health import Health, log
from stream.core.inbox import Inbox
from stream.core.limits import MAX_UNIX_S, MAX_VALUE
from stream.core.messages import EndNight, Packet
from stream.sources.base import Source
from stream.sources.lsl.order import Track, release
from stream.sources.lsl.streams import LslSettings, Stream, describe, load_pylsl

__all__ = ["LslSettings", "LslSource"]

MAX_STREAMS = 256
# A lab has many streams that are none of our business, and they must not flood the log.
UNUSED_STREAM_HINTS = 20
POLL_S = 0.05
LOOK_EVERY_S = 0.25
# An outlet that answers no query and sends nothing for this long is gone.
GONE_AFTER_S = 5.0
OPEN_TIMEOUT_S = 5.0
RETRY_S = 2.0
# An inlet's buffer holds this many samples, six minutes at least; a playback's holds all of it.
BUFFER_SAMPLES, MAX_PLAYBACK_SAMPLES = 250_000, 50_000_000
_PULL_VALUES = 65_536
_IRREGULAR_HZ = 100  # how liblsl counts an irregular stream's buffer

T = TypeVar("T")


class _Feed:
    """An inlet, and the track that its samples go to."""

    def __init__(self, uid: str, stream: Stream) -> None:
        self.uid = uid
        self.stream = stream
        self.track = Track(stream)
        self.inlet: Any = None
        self.correction_s = 0.0
        self.heard_at = time.monotonic()
        self.complete = False


class LslSource(Source):
    name = "lsl"

    def __init__(self, settings: LslSettings | None = None, health: Health | None = None) -> None:
        self._settings = settings or LslSettings()
        self._health = health or Health()
        self._pylsl = load_pylsl()
        self._beds: dict[str, list[_Feed]] = {}
        #: For each outlet in sight, when to consider it next. Infinite once it is taken or turned down.
        self._consider_at: dict[str, float] = {}
        self._unix_offset_s = time.time() - self._pylsl.local_clock()
        self._hints_left = UNUSED_STREAM_HINTS

    async def run(self, inbox: Inbox) -> None:
        # Opening and closing inlets blocks, and must not take the threads that inference uses.
        self._threads = ThreadPoolExecutor(8, "lsl")
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._look_for_outlets(tasks))
                while True:
                    more = False
                    for bed in list(self._beds):
                        more |= await self._serve(bed, inbox)
                    await asyncio.sleep(0 if more else POLL_S)
        finally:
            self._threads.shutdown(wait=False, cancel_futures=True)
            self._beds.clear()

    async def _look_for_outlets(self, tasks: asyncio.TaskGroup) -> None:
        resolver = self._pylsl.ContinuousResolver(forget_after=GONE_AFTER_S)
        while True:
            now = time.monotonic()
            in_sight = {info.uid(): info for info in resolver.results()}
            feeds = [feed for feeds in self._beds.values() for feed in feeds]
            for feed in feeds:
                if feed.inlet and feed.uid not in in_sight and now - feed.heard_at > GONE_AFTER_S:
                    self._lose(feed)
                self._correct_clock(feed)
            known = in_sight.keys() | {feed.uid for feed in feeds}
            self._consider_at = {uid: at for uid, at in self._consider_at.items() if uid in known}
            for uid, info in in_sight.items():
                if self._consider_at.get(uid, now) <= now:
                    self._consider_at[uid] = math.inf
                    tasks.create_task(self._consider(uid, info))
            # LSL's clock stands still while the machine sleeps. Smaller differences would only add jitter.
            if abs((offset_s := time.time() - self._pylsl.local_clock()) - self._unix_offset_s) > 2.0:
                self._unix_offset_s = offset_s
            self._health.gauges["lsl_streams"] = len(feeds)
            await asyncio.sleep(LOOK_EVERY_S)

    async def _consider(self, uid: str, info: Any) -> None:
        feed = None
        try:
            stream = await self._in_thread(lambda: read_stream(info, self._settings))
            feed = self._admit(uid, stream) if stream.columns else None
            for reason in stream.passed_over[:UNUSED_STREAM_HINTS] if feed or not stream.columns else ():
                log.warning("LSL stream %r: %s. [[lsl.map]] can name it all the same", stream.name, reason)
            if not stream.columns:
                if self._hints_left and not stream.passed_over:
                    self._hints_left -= 1
                    log.info(
                        "LSL stream %r is not used: it has no channel with a role. [[lsl.map]] can name one",
                        stream.name,
                    )
            elif feed:
                feed.inlet, feed.correction_s = await self._in_thread(lambda: self._open(info, stream))
                feed.heard_at = time.monotonic()
                log.info("LSL stream %r gives bed %s: %s", stream.name, stream.bed, ", ".join(stream.columns))
        except InputError as error:
            self._health.problem("lsl_refused", f"left out LSL stream {info.name()!r}: {error}")
        except (RuntimeError, UnicodeError) as error:  # pylsl's timeouts and losses are RuntimeErrors
            self._health.problem("lsl_connection", f"cannot open LSL stream {info.name()!r}: {error}")
            self._consider_at[uid] = time.monotonic() + RETRY_S
            if feed is not None:
                feed.track.ended = True

    def _admit(self, uid: str, stream: Stream) -> _Feed | None:
        """Enter a stream before its inlet opens, so that the bed's other streams wait for it."""
        if sum(map(len, self._beds.values())) >= MAX_STREAMS:
            return self._defer(uid, stream, f"there are {MAX_STREAMS} streams already. Use another process.")
        for rival in self._beds.get(stream.bed, ()):
            if rival.track.ended or not (
                roles := sorted(rival.stream.columns.keys() & stream.columns.keys())
            ):
                continue
            if not stream.source_id or (rival.stream.source_id, rival.stream.name) != (
                stream.source_id,
                stream.name,
            ):
                return self._defer(
                    uid,
                    stream,
                    f"bed {stream.bed} has its {roles[0]} from {rival.stream.name!r} as long as that is in "
                    "sight. If these are two beds, tell them apart under [[lsl.map]].",
                )
            if rival.inlet is not None:
                self._pull(rival)
            rival.track.ended = True  # the same device, restarted
        feed = _Feed(uid, stream)
        self._beds.setdefault(stream.bed, []).append(feed)
        return feed

    def _defer(self, uid: str, stream: Stream, reason: str) -> _Feed | None:
        self._health.problem("lsl_refused", f"left out LSL stream {stream.name!r}: {reason}")
        self._consider_at[uid] = time.monotonic() + RETRY_S
        return None

    def _open(self, info: Any, stream: Stream) -> tuple[Any, float]:
        samples = min(stream.playback.samples, MAX_PLAYBACK_SAMPLES) if stream.playback else BUFFER_SAMPLES
        buffer_s = min(max(math.ceil(samples / (stream.rate_hz or _IRREGULAR_HZ)) + 1, 360), 2**31 - 1)
        # With `recover`, samples that have arrived can still be read after their outlet has closed.
        inlet = self._pylsl.StreamInlet(info, max_buflen=buffer_s, recover=True, as_numpy=True)
        correction_s = 0.0 if stream.playback else inlet.time_correction(OPEN_TIMEOUT_S)
        inlet.open_stream(OPEN_TIMEOUT_S)
        return inlet, correction_s

    def _correct_clock(self, feed: _Feed) -> None:
        if feed.inlet is not None and not feed.stream.playback:
            try:
                feed.correction_s = feed.inlet.time_correction(0.0)
            except RuntimeError:
                return  # while the outlet does not answer, the last estimate stands

    async def _serve(self, bed: str, inbox: Inbox) -> bool:
        """Move a bed's samples on. Returns whether more may be ready at once."""
        feeds = list(self._beds[bed])
        more = False
        for feed in feeds:
            # What is far ahead of the other streams is better off in the inlet's buffer.
            if feed.inlet is not None and not feed.track.ended and feed.track.held_samples < BUFFER_SAMPLES:
                more |= self._pull(feed)
            elif feed.inlet is not None:
                feed.heard_at = time.monotonic()
        playbacks = [feed.stream.playback for feed in feeds if feed.stream.playback]
        simulated = any(playback.simulated for playback in playbacks)
        for chunks in release([feed.track for feed in feeds], time.monotonic()):
            await inbox.put(Packet(bed, chunks, None, simulated))
        for feed in feeds:
            if feed.track.ended and not feed.track.held_samples:
                self._beds[bed].remove(feed)
                # Only the thread holds the inlet now, so it is the one to wait for its teardown.
                inlets, feed.inlet = [feed.inlet], None
                self._threads.submit(inlets.clear)
        if not self._beds[bed]:
            del self._beds[bed]
            if all(feed.complete for feed in feeds) and any(playback.end_night for playback in playbacks):
                await inbox.put(EndNight(bed))
        return more

    def _pull(self, feed: _Feed) -> bool:
        stream, playback = feed.stream, feed.stream.playback
        wanted = max(_PULL_VALUES // feed.inlet.channel_count, 128)
        try:
            rows, stamps = feed.inlet.pull_chunk(0.0, wanted)
        except RuntimeError:
            self._lose(feed)
            return False
        if not len(stamps):
            return False
        feed.heard_at = time.monotonic()
        if playback:
            times = stamps - playback.zero_stamp + playback.start
            feed.complete = feed.track.ended = bool(stamps[-1] >= playback.last_stamp - 1e-5)
        else:
            times = stamps + (feed.correction_s + self._unix_offset_s)
        positions, scales = zip(*stream.columns.values(), strict=True)
        values = rows[:, positions].astype(np.float64)
        values[~(np.abs(values) <= MAX_VALUE)] = np.nan
        timed = np.abs(times) < MAX_UNIX_S
        if not timed.all():
            self._health.problem("bad_timestamp", f"LSL stream {stream.name!r} has stamps that are no times")
        if timed.any():
            feed.track.add(times[timed], (values[timed] * scales).astype(np.float32), feed.heard_at)
        return len(stamps) == wanted

    def _lose(self, feed: _Feed) -> None:
        if not feed.track.ended:
            feed.track.ended = True
            self._consider_at[feed.uid] = time.monotonic() + RETRY_S
            self._health.problem(
                "lsl_connection", f"lost LSL stream {feed.stream.name!r}; waiting for its return"
            )

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)


def read_stream(info: Any, settings: LslSettings) -> Stream:
    """Ask an outlet for its full description. This blocks, and does not count as a consumer."""
    inlet = load_pylsl().StreamInlet(info, max_buflen=1, recover=False)
    return describe(inlet.info(OPEN_TIMEOUT_S), settings)
