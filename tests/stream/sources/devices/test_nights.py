"""Whole real nights from each kind of device, with jitter, a drop, and split and damaged frames."""

import asyncio
import fcntl
import functools
import itertools
import random
import termios
import time

import numpy as np
import pytest
from scipy.signal import resample_poly

from replay.recording import ArrayRecording, open_recording
from stream.core.messages import Packet
from stream.engine.config import Config
from stream.engine.scoring import score
from tests.stream.sources.devices import frames
from tests.stream.sources.devices.pty_device import PtyDevice
from tests.stream.sources.devices.support import conditions, now, reading, scored, sleep_until
from tests.stream.sources.devices.virtual import Air, in_virtual_time
from tests.transport_support import T0

#: The device is away for these seconds of the night. Finding it again, and settling, may take a little more.
AWAY = range(3000, 3300)
UNSETTLED = range(AWAY.start - 90, AWAY.stop + 300)
BEATS = Config({"beats": {"emit": True}})


def chunks_of(path, role):
    recording = open_recording(path)
    chunks = [c for piece in recording.slices(86400) for c in piece.chunks if c.role == role]
    return chunks, recording.start


def values_of(path, role):
    return np.concatenate([chunk.values for chunk in chunks_of(path, role)[0]])


@functools.cache
def oximeter_night(path):
    """Whole numbers for each second, as a device shows them, and the records that the file gives."""
    (chunk, *_), _ = chunks_of(path, "spo2")
    spo2 = np.nan_to_num(values_of(path, "spo2")[:: round(chunk.rate_hz)]).round().astype(int)
    spo2[(spo2 < 30) | (spo2 > 100)] = 0
    pulse = np.where(spo2 > 0, 120 + np.arange(len(spo2)) // 3 % 16, 0)  # Either side of the top bit.
    signals = {"spo2": (1, spo2), "pulse": (1, pulse)}
    return list(zip(spo2.tolist(), pulse.tolist(), strict=True)), list(score(signals))


def roughened(data, rng):
    """A second's bytes in pieces. Now and then they are split, and a damaged copy of a frame comes first."""
    if rng.random() < 0.02:
        damaged = bytearray(data[:21])
        damaged[rng.randrange(len(damaged))] ^= 1 << rng.randrange(8)
        data = bytes(damaged[: rng.randrange(3, 22)]) + data if len(data) < 30 else bytes(damaged) + data[21:]
    cut = rng.randrange(1, len(data)) if rng.random() < 0.1 else len(data)
    return [piece for piece in (data[:cut], data[cut:]) if piece]


async def play(messages, send, leave, come):
    """Send each of (second, pieces) up to 0.2 s late, except while the device is away."""
    rng, began, away = random.Random(1), now(), False
    for at_s, pieces in messages:
        await sleep_until(began + at_s + 0.2 * rng.random())
        if away != (AWAY.start <= at_s < AWAY.stop):
            await (leave() if (away := not away) else come())
        for piece in () if away else pieces:
            await send(piece)
    await asyncio.sleep(1)


async def over_bluetooth(kind, messages):
    async with Air() as air:
        device = await air.add(kind)
        async with reading(device.option) as inbox:
            await asyncio.sleep(2.5)
            await play(messages, device.send, device.leave, device.come)
        return inbox, device


async def from_a_ring(seconds):
    """It speaks only when asked, in notifications of 20 bytes."""
    async with Air(mtu=23) as air:
        ring, began, pieces = await air.add("viatom"), None, dict(seconds)

        async def answer(_):
            nonlocal began
            began = began or now()
            for piece in pieces.get(round(now() - began), ()):
                for at in range(0, len(piece), 20):
                    await ring.send(piece[at : at + 20])

        ring.on_write = answer
        async with reading(ring.option) as inbox:
            await asyncio.sleep(AWAY.start)
            await ring.leave()
            await asyncio.sleep(len(AWAY))
            await ring.come()
            await sleep_until(began + len(seconds))
        return inbox, ring


async def over_a_cable(kind, messages, link):
    with PtyDevice(kind, link) as device:

        def waiting():
            return int.from_bytes(fcntl.ioctl(device.slave, termios.FIONREAD, bytes(4)), "little")

        async def send(data):
            """The system passes bytes on in real time, so virtual time must wait for it."""
            if waiting() < 2000:
                expected = waiting() + device.send(data)
                while waiting() < expected:
                    time.sleep(0)
            device.listen()

        async def unplug():
            device.unplug()

        async def plug_in():
            device.plug_in()

        async with reading(device.option) as inbox:
            await asyncio.sleep(1)
            await play(messages, send, unplug, plug_in)
        return inbox, device


def settled(records, type):
    return [r for r in records if r["type"] == type and int(r["onset"]) not in UNSETTLED]


def assert_same_index(ours, files, tolerance):
    assert ours["final"] and ours["ahi_source"] == files["ahi_source"]
    assert ours["ahi"] == pytest.approx(files["ahi"], rel=tolerance)
    assert len(AWAY) - 60 < (files["valid_hours"] - ours["valid_hours"]) * 3600 < len(AWAY) + 400


@pytest.mark.parametrize("kind", frames.OXIMETERS)
def test_an_oximeter_gives_the_events_of_the_file(kind, nights, tmp_path):
    readings, expected = oximeter_night(nights / "hugcdn" / "D15.edf")
    rng, second_of = random.Random(2), functools.cache(frames.second_of)
    seconds = [(i, roughened(second_of(kind, *each), rng)) for i, each in enumerate(readings)]
    if kind == "plx":  # Its notifications arrive whole, or cut short.
        seconds = [
            (i, [second_of(kind, *r)[:7]] * (i % 50 == 9) + [second_of(kind, *r)])
            for i, r in enumerate(readings)
        ]
    if kind.startswith("cms50"):
        inbox, _ = in_virtual_time(over_a_cable(kind, seconds, tmp_path / "port"))
    else:
        inbox, _ = in_virtual_time(
            from_a_ring(seconds) if kind == "viatom" else over_bluetooth(kind, seconds)
        )
    records = scored(inbox.messages)
    events, in_file = settled(records, "event"), settled(expected, "event")
    assert len(in_file) > 100 and inbox.health.problems["device_damaged_bytes"] > 100
    assert [e["spo2_nadir"] for e in events] == [e["spo2_nadir"] for e in in_file]
    assert [e["onset"] for e in events] == pytest.approx([e["onset"] for e in in_file], abs=1)
    assert_same_index(records[-1], expected[-1], 0.03)
    assert any("out of range" in text or "unplugged" in text for text in conditions(inbox, "loss") if text)


def test_a_strap_gives_the_index_of_the_file(nights):
    path = nights / "hugcdn" / "D15.rr.csv"
    chunks, start = chunks_of(path, "rr")
    beats = [
        (t - start, ms) for chunk in chunks for t, ms in zip(chunk.times, chunk.values.tolist(), strict=True)
    ]
    by_second = {s: [ms for _, ms in each] for s, each in itertools.groupby(beats, lambda beat: int(beat[0]))}
    messages = []
    for second in range(max(by_second) + 1):
        packet = frames.heart_rate(by_second.get(second, []) + [52] * (second % 97 == 5))
        messages.append((second, [packet + b"\x01"] * (second % 61 == 7) + [packet]))
    inbox, strap = in_virtual_time(over_bluetooth("heart-rate", messages))
    records, expected = scored(inbox.messages), list(score(path))
    assert_same_index(records[-1], expected[-1], 0.05)
    assert same_calls(records, expected) > 0.95
    assert (strap.written, strap.connections) == ([], 2)


def same_calls(records, expected):
    ours = {r["onset"]: r["p_apneic"] for r in settled(records, "epoch")}
    pairs = [
        (ours.get(r["onset"]), r["p_apneic"]) for r in settled(expected, "epoch") if r["p_apneic"] is not None
    ]
    assert len(pairs) > 300
    return np.mean([p is not None and (p > 0.5) == (q > 0.5) for p, q in pairs])


def test_a_polar_ecg_gives_the_beats_and_the_index_of_the_file(nights):
    ecg = values_of(nights / "full" / "a01.edf", "ecg")
    microvolts = (resample_poly(ecg, 13, 10) * 1000).round().astype(int)
    rate_hz, messages = 130.045, []  # As a real strap's clock runs.
    for number, at in enumerate(range(0, len(microvolts) - 73, 73)):
        end_s = (at + 72) / rate_hz
        frame = frames.polar_ecg(599_616_000 * 10**9 + round(end_s * 1e9), microvolts[at : at + 73])
        messages.append((end_s, [frame[:21]] if number % 3001 == 3000 else [frame]))
    inbox, strap = in_virtual_time(over_bluetooth("polar-ecg", messages))
    records = scored(inbox.messages, BEATS)
    expected = list(score(ArrayRecording("home", T0, {"ecg": (100 * rate_hz / 130, ecg)}), BEATS))
    ours, in_file = (np.array([r["onset"] for r in settled(each, "beat")]) for each in (records, expected))
    nearest = ours[np.searchsorted(ours, in_file - 0.4).clip(max=len(ours) - 1)]
    assert np.mean(abs(nearest - in_file) < 0.4) > 0.995 and len(ours) == pytest.approx(
        len(in_file), rel=0.005
    )
    assert_same_index(records[-1], expected[-1], 0.05)
    assert same_calls(records, expected) > 0.95
    assert strap.written == ["02000001820001010e00", "02000001820001010e00", "0300"]
    assert sum(isinstance(message, Packet) for message in inbox.messages) > 25_000
