"""The times that readings are given, whatever the pattern of their arrival."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream.core.health import Health
from stream.core.messages import Packet
from stream.engine.intake.checks import check_chunk
from stream.sources.devices.capture import Line
from stream.sources.devices.kinds import KINDS
from stream.sources.devices.translator import Translator
from tests.stream.sources.devices import frames
from tests.transport_support import T0


def chunks_from(kind, messages):
    translator = Translator(KINDS[kind], "home", kind, Health())
    sent = [m for at_s, data in messages for m in translator.take(Line(T0 + at_s, kind, data.hex()))]
    return [message.chunks[0] for message in sent if isinstance(message, Packet)]


def spo2_by_time(kind, messages):
    chunks = chunks_from(kind, messages)
    return {c.t - T0 + i: value for c in chunks for i, value in enumerate(c.values.tolist())}


@settings(max_examples=30)
@given(st.sampled_from(sorted(frames.OXIMETERS)), st.integers(0, 1000))
def test_jitter_neither_drops_nor_repeats_a_second(kind, seed):
    rng, readings = random.Random(seed), frames.dipping(120)
    messages = [(i + 0.4 * rng.random(), frames.second_of(kind, *each)) for i, each in enumerate(readings)]
    values = list(spo2_by_time(kind, messages).values())
    assert len(values) >= 119 and values == [spo2 for spo2, _ in readings][: len(values)]


def stalled(times, stall_s):
    """Arrivals over a link that stalls every 40 s, and then delivers all that it held."""
    return [t if t < 20 or t % 40 >= stall_s else t - t % 40 + stall_s - 0.01 + t % 40 / 1000 for t in times]


@pytest.mark.parametrize("stall_s", [2, 5, 9])
@pytest.mark.parametrize("kind", sorted(frames.OXIMETERS))
def test_a_stall_that_ends_in_a_burst_moves_no_reading(kind, stall_s):
    data = [frames.second_of(kind, *each) for each in frames.dipping(150)]
    on_time = spo2_by_time(kind, enumerate(data))
    assert spo2_by_time(kind, zip(stalled(range(150), stall_s), data, strict=True)) == on_time


def test_a_stall_that_ends_in_a_burst_moves_no_heartbeat():
    messages = [(at_s, frames.heart_rate([500, 500])) for at_s in stalled(range(150), 9)]
    times = np.concatenate([chunk.times for chunk in chunks_from("heart-rate", messages)])
    assert np.diff(times) == pytest.approx([0.5] * 299)


@pytest.mark.parametrize("every_s", [0.25, 0.98, 1.02, 2, 4])
def test_a_reading_at_any_rate_fills_each_second_once(every_s):
    seconds = spo2_by_time("plx", [(at_s, frames.plx(97, 60)) for at_s in np.arange(0, 600.1, every_s)])
    assert list(seconds) == list(range(len(seconds))) and len(seconds) == pytest.approx(600, abs=2)


@pytest.mark.parametrize("true_hz", [1, 30, 59, 61])
def test_a_stream_off_its_rate_keeps_to_the_clock(true_hz):
    counts = np.diff((np.arange(3601) * true_hz).astype(int))
    seconds = spo2_by_time("cms50", [(i + 1, frames.cms50(97, 60) * n) for i, n in enumerate(counts)])
    assert max(seconds) == pytest.approx(3600, abs=2) and len(seconds) == pytest.approx(3600, abs=2)


def test_a_stream_played_faster_than_real_time_is_timed_by_its_count():
    readings = frames.dipping(3000)
    messages = [(i / 100, frames.second_of("cms50", *each)) for i, each in enumerate(readings)]
    assert list(spo2_by_time("cms50", messages).values()) == [spo2 for spo2, _ in readings][:2999]


def test_a_gap_stays_a_gap_after_a_burst_has_put_the_count_ahead():
    arrivals = [*range(60), *[99] * 40, *range(100, 160), *range(190, 250)]
    times = list(spo2_by_time("berry", [(at_s, frames.second_of("berry", 97, 60)) for at_s in arrivals]))
    assert np.diff(times)[-100:].max() == pytest.approx(31, abs=2)


def test_a_clock_that_is_set_back_stops_nothing():
    arrivals = [*range(5000, 5060), *range(60)]
    assert len(spo2_by_time("pc60fw", [(at_s, frames.pc60fw(97, 60)) for at_s in arrivals])) == 120


@pytest.mark.parametrize("kind", ["berry", "cms50-old", "cms50"])
def test_noise_gives_no_reading(kind):
    rng = random.Random(3)
    assert not spo2_by_time(kind, [(i / 4, rng.randbytes(120)) for i in range(2000)])


@settings(max_examples=60)
@given(st.sampled_from(sorted(KINDS)), st.integers(0, 10**6))
def test_no_message_at_any_time_gives_a_chunk_that_the_engine_refuses(kind, seed):
    rng, at_s, messages = random.Random(seed), 0.0, []
    for _ in range(60):
        at_s += rng.choice([0, 0.01, 1, 1, 1, 7, 5000, -2, -5000])
        if kind in frames.OXIMETERS:
            whole = frames.second_of(kind, 97, 60)
        else:
            whole = (
                frames.heart_rate([900])
                if kind == "heart-rate"
                else frames.polar_ecg(rng.getrandbits(34), [1])
            )
        messages.append(
            (at_s, rng.choice([whole, whole[: rng.randrange(9)] + rng.randbytes(rng.randrange(9))]))
        )
    for chunk in chunks_from(kind, messages):
        check_chunk(chunk)
        assert chunk.times is None or (np.diff(chunk.times) > 0).all()


def test_beats_keep_their_spacing_and_follow_a_clock_that_drifts():
    rng = random.Random(4)
    messages = [(i * 0.999 + 0.5 * rng.random(), frames.heart_rate([500, 500])) for i in range(10_000)]
    times = np.concatenate([chunk.times for chunk in chunks_from("heart-rate", messages)]) - T0
    assert abs(np.diff(times) - 0.5).max() < 0.021 and times[-1] == pytest.approx(9990, abs=2.5)


def test_a_lost_ecg_frame_is_a_gap_and_a_damaged_time_is_none():
    step_s, numbers = 73 / 130, [n for n in range(40) if n != 10]
    clocks = [2**62 if n == 20 else round((n + 5) * step_s * 1e9) for n in numbers]
    messages = [(n * step_s, frames.polar_ecg(ns, [0] * 73)) for n, ns in zip(numbers, clocks, strict=True)]
    starts = np.array([chunk.t for chunk in chunks_from("polar-ecg", messages)])
    assert (starts - starts[0]) / step_s == pytest.approx(numbers, abs=0.01)
