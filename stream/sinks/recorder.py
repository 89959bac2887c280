"""Records each night's signals, as the engine scored them, to files that `replay` reads."""

import asyncio
import math
import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from replay.base import SIMULATED_MARK
from replay.errors import InputError
from stream.core.frame import GRID_HZ, Frame
from stream.core.health import Health
from stream.core.messages import Night, Output
from stream.core.settings import Settings
from stream.sinks.base import Sink
from stream.sinks.edf_log import EdfLog, sync
from stream.sinks.files import file_stem, make_private

# After a failure, such as a full disk. Reopening reads the whole file, so it is not tried every second.
RETRY_S = 10.0


class RecordSettings(Settings, frozen=True):
    #: Where the files go. Without it, nothing is recorded.
    folder: str | None = None


class _IntervalLog:
    """The `rr` role, which has no rate and so no place in EDF, as a `time,rr_ms` file."""

    def __init__(self, path: Path, simulated: bool) -> None:
        self.path = path
        self._header = f"# {SIMULATED_MARK}\n" * simulated + "time,rr_ms\n"
        self._last_s = -math.inf
        if path.exists():
            text = path.read_bytes()
            lines = text[: text.rfind(b"\n") + 1].splitlines(keepends=True)
            if not lines or not lines[-1][:1].isdigit():
                lines = []
            else:
                self._last_s = float(lines[-1].partition(b",")[0])
                self._header = ""
            make_private(path)
            os.truncate(path, sum(map(len, lines)))  # a line cut off by a crash

    def write(self, rows: np.ndarray) -> None:
        # After a crash, seconds that are already here come again.
        rows = rows[(rows[:, 0].round(4) > self._last_s) & np.isfinite(rows[:, 1])]
        if len(rows):
            if self._header:
                make_private(self.path)
            with self.path.open("a", encoding="ascii", newline="") as file:
                file.write(
                    self._header + "".join(f"{at_s:.4f},{rr_ms:.9g}\n" for at_s, rr_ms in rows.tolist())
                )
            self._header, self._last_s = "", round(rows[-1, 0], 4)


class _NightFiles:
    def __init__(self, folder: Path, night: Night) -> None:
        stem = file_stem(night.bed, night.id)
        self._signals = EdfLog(folder / f"{stem}.edf", night.start, night.simulated)
        self._intervals = _IntervalLog(folder / f"{stem}.rr.csv", night.simulated)

    def write(self, frame: Frame) -> None:
        signals = {role: frame.signals[role] for role in GRID_HZ if role in frame.signals}
        if signals and frame.end > frame.start:
            self._signals.write(frame.start, signals)
        if frame.rr is not None:
            self._intervals.write(frame.rr)
        if frame.final:
            for path in (self._signals.path, self._intervals.path):
                if path.exists():
                    sync(path)


class Recorder(Sink):
    """Buffers nothing: what `write` has taken survives the death of the process."""

    name = "recorder"

    def __init__(self, settings: RecordSettings, health: Health | None = None) -> None:
        if settings.folder is None:
            raise InputError("there is nowhere to record to. Set folder under [record].")
        self._folder = Path(settings.folder).expanduser()
        self._health = health or Health()
        self._nights: dict[tuple[str, str], _NightFiles] = {}
        self._retry_at: dict[tuple[str, str], float] = {}
        self._thread = ThreadPoolExecutor(1, "recorder")

    async def open(self) -> None:
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot record to {self._folder} ({error.strerror}). Choose another folder."
            ) from None
        if not os.access(self._folder, os.W_OK | os.X_OK):
            raise InputError(f"cannot record to {self._folder} (it is not writable). Choose another folder.")

    async def write(self, outputs: Sequence[Output]) -> None:
        failures = await asyncio.get_running_loop().run_in_executor(self._thread, self._write, outputs)
        for failure in failures:
            self._health.faults["recorder"] = failure
            self._health.problem("recorder_failed", failure)
        if not self._retry_at:
            self._health.faults.pop("recorder", None)

    async def close(self) -> None:
        await asyncio.to_thread(self._thread.shutdown)

    def _write(self, outputs: Sequence[Output]) -> list[str]:
        failures = []
        for night, frame, _ in outputs:
            key = night.bed, night.id
            try:
                if time.monotonic() >= self._retry_at.get(key, 0.0):
                    if key not in self._nights:
                        self._nights[key] = _NightFiles(self._folder, night)
                    self._nights[key].write(frame)
                    self._retry_at.pop(key, None)
            except (OSError, ValueError) as error:
                # The next write opens the files afresh, which trims whatever this one left half done.
                self._nights.pop(key, None)
                self._retry_at[key] = time.monotonic() + RETRY_S
                failures.append(
                    f"bed {night.bed}: its signals are not being recorded ({error}); scoring goes on"
                )
            if frame.final:
                self._nights.pop(key, None)
                self._retry_at.pop(key, None)
        return failures
