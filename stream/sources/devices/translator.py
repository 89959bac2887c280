"""From the lines of a capture to the engine's messages. A live night and its replay both come this way."""

import math
from typing import Any

import numpy as np

from replay.chunk import Chunk
from replay.roles import ROLES
from stream.core.health import Health
from stream.core.messages import LOSS, Condition, Message, Packet
from stream.sources.devices.capture import Line
from stream.sources.devices.kind import (
    LOW_BATTERY_PERCENT,
    Battery,
    Ecg,
    Heartbeats,
    Kind,
    Oximetry,
    Reading,
    Refusal,
)
from stream.sources.devices.timing import PAUSE_S, Backlog, CountingClock, Seconds, Timed

#: A trouble is told again this often, for a night that has begun since.
REPEAT_S = 30.0
#: A device that has sent nothing this long after the start opens its night empty, so that it is alerted.
ABSENT_AFTER_S = 60.0
#: A strap reports about once a second, with the beats since the last time, so this long means none.
NO_BEATS_S = 10.0
RECHARGED_PERCENT = 5
NO_BEATS = "it sends a heart rate but no beat intervals"


def _lost_second(role: str, t: float) -> Chunk:
    rate_hz = ROLES[role].grid_hz
    return Chunk(role, t, rate_hz, np.full(rate_hz or 1, np.nan, np.float32))


class Translator:
    """For one device. It reads no clock, so the same lines always give the same messages."""

    def __init__(self, kind: Kind, bed: str, label: str, health: Health) -> None:
        self.kind, self.bed, self.label = kind, bed, label
        #: When the last reading came, of any quality.
        self.heard_at = -math.inf
        #: Why it gives no signal, and its battery while that is low.
        self.lost: str | None = None
        self.battery: Battery | None = None
        #: Why it would not start on this connection.
        self.refusal: str | None = None
        self._health = health
        self._rest = b""
        self._now = self._told_at = -math.inf
        self._told: tuple[str | None, Battery | None] = (None, None)
        self._began = self._beat_at = math.nan
        self._has_sent = False
        self._reset_clocks()

    def take(self, line: Line) -> list[Message]:
        if math.isnan(self._began):
            self._began = self._beat_at = line.t
        if line.t < self._now - PAUSE_S:  # This computer's clock was set back.
            self._reset_clocks()
        self._now = line.t
        readings = self._decode(bytes.fromhex(line.hex)) if line.hex else []
        if line.percent is not None:
            readings.append(Battery.at(line.percent))
        timed = self._timed(readings)
        if line.event in ("pause", "lost"):
            timed += self._backlog.release(line.t)
        packets = [packet for at, each in timed for packet in self._packets(at, each)]
        if line.event in ("connected", "lost"):
            self._rest, self.lost = b"", line.cause or self.lost
        if line.event == "lost":
            self.refusal = None
        if self.lost and not (packets or self._has_sent) and line.t - self._began >= ABSENT_AFTER_S:
            packets = [[_lost_second(role, line.t) for role in self.kind.roles]]
        if packets and not self._has_sent:
            self._has_sent, self._told_at = True, -math.inf
        return [*(Packet(self.bed, chunks, arrived=line.t) for chunks in packets), *self._conditions()]

    def finish(self) -> list[Message]:
        """What was waiting for a next message, when none will come."""
        return self.take(Line(self._now, self.kind.name, "", event="pause"))

    def _reset_clocks(self) -> None:
        self._backlog = Backlog()
        self._seconds = Seconds(self.kind.frame_hz)
        self._beats = CountingClock(gap_s=3.0, slack_s=1.5, steer=0.02)
        self._ecg = CountingClock(gap_s=5.0, slack_s=0.5, steer=0.005)
        self._ecg_ns, self._ecg_at = 0, -math.inf

    def _decode(self, data: bytes) -> list[Reading]:
        data = self._rest + data
        readings, self._rest, damaged = self.kind.decode(data)
        if damaged:
            self._health.problems["device_damaged_bytes"] += damaged
        # Without a checksum, noise passes for a frame now and then.
        return [] if self.kind.frame_hz and damaged > len(data) / 2 else readings

    def _timed(self, readings: list[Reading]) -> list[Timed]:
        """Notes what the readings say of the device, and passes on those that hold signal."""
        if self.kind.frame_hz:
            signal, duration_s = readings, len(readings) / self.kind.frame_hz
        else:
            signal, duration_s = [], 0.0
            for reading in readings:
                if seconds := self._note(reading):
                    signal.append(reading)
                    duration_s += seconds
        if not signal:
            return []
        self.heard_at = self._now
        return self._backlog.add(self._now, signal, duration_s)

    def _note(self, reading: Reading) -> float:
        """Returns the seconds of signal in it."""
        match reading:
            case Oximetry():
                return 1.0
            case Ecg():
                return len(reading.microvolts) / reading.rate_hz
            case Heartbeats():
                self.heard_at = self._now
                if reading.rr_ms:
                    self._beat_at = self._now
                self.lost = reading.lost or (NO_BEATS if self._now - self._beat_at > NO_BEATS_S else None)
                return sum(reading.rr_ms) / 1000
            case Battery():
                self._of_battery(reading)
            case Refusal(why):
                self.lost = self.refusal = why
        return 0.0

    def _packets(self, at: float, readings: list[Any]) -> list[list[Chunk]]:
        """A device's signal is all of one type."""
        if isinstance(readings[0], Oximetry):
            return self._of_oximetry(at, readings)
        convert = self._of_ecg if isinstance(readings[0], Ecg) else self._of_beats
        return [packet for reading in readings for packet in convert(at, reading)]

    def _of_battery(self, battery: Battery) -> None:
        """A level that wavers at the limit must not raise the alert again and again."""
        if battery.low:
            self.battery = battery
        elif battery.percent is None or battery.percent > LOW_BATTERY_PERCENT + RECHARGED_PERCENT:
            self.battery = None

    def _of_oximetry(self, at: float, readings: list[Oximetry]) -> list[list[Chunk]]:
        packets = []
        for t, seconds in self._seconds.add(at, readings):
            self.lost = seconds[-1].lost
            spo2, pulse = (np.array([each[i] for each in seconds], np.float32) for i in (0, 1))
            packets.append([Chunk("spo2", t, 1.0, spo2), Chunk("pulse", t, 1.0, pulse)])
        return packets

    def _of_beats(self, at: float, reading: Heartbeats) -> list[list[Chunk]]:
        elapsed_s = np.cumsum(reading.rr_ms) / 1000
        times = self._beats.place(at, float(elapsed_s[-1])) + elapsed_s
        return [[Chunk("rr", float(times[0]), 0.0, np.array(reading.rr_ms, np.float32), times)]]

    def _of_ecg(self, at: float, frame: Ecg) -> list[list[Chunk]]:
        """The strap's clock shows a lost frame, and its true rate. It is believed while it makes sense."""
        length_s, step_s = len(frame.microvolts) / frame.rate_hz, (frame.clock_ns - self._ecg_ns) / 1e9
        if step_s == 0 and at - self._ecg_at < PAUSE_S:
            return []
        if not (self._ecg_ns and 0.9 * length_s < step_s < length_s + at - self._ecg_at + PAUSE_S):
            step_s = length_s
        self._ecg_ns, self._ecg_at, self.lost = frame.clock_ns, at, None
        end = self._ecg.place(at, step_s) + step_s
        return [[Chunk("ecg", end - length_s, frame.rate_hz, np.array(frame.microvolts, np.float32))]]

    def _conditions(self) -> list[Message]:
        lost, battery = state = (self.lost, self.battery)
        if state == self._told and not (any(state) and self._now - self._told_at >= REPEAT_S):
            return []
        (was_lost, was_low), self._told, self._told_at = self._told, state, self._now
        conditions: list[Message] = []
        if lost or was_lost:
            conditions.append(Condition(self.bed, LOSS, lost and f"{self.label}: {lost}", self.kind.roles))
        if battery or was_low:
            text = battery and f"The battery of {self.label} is low ({battery.level}). Charge or change it."
            conditions.append(
                Condition(self.bed, "battery_low", text, self.kind.roles, battery and battery.percent)
            )
        return conditions
