import random

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from replay.chunk import Chunk
from stream.core import snapshot
from stream.core.frame import GRID_HZ
from stream.core.messages import Packet
from stream.engine.intake.aligner import Aligner
from stream.engine.intake.reclocking import SEGMENT_BREAK_S
from stream.engine.intake.state import AlignerState, IntakeSettings, load_state

T0 = 1773444600.0
YEAR = 3.15e7


def packet(t, **channels):
    chunks = [Chunk(role, T0 + t, rate, np.asarray(v, np.float32)) for role, (rate, v) in channels.items()]
    return Packet("bed", chunks)


def reading(second):
    return 60 + second % 40


def oximeter(seconds, shift=0.0):
    return [packet(second + shift, spo2=(1, [reading(second)])) for second in seconds]


class Run:
    def __init__(self, packets, batch=1, end=True):
        self.problems, self.frames = [], []
        start = packets[0].chunks[0].t
        self.aligner = Aligner(
            IntakeSettings(), AlignerState([(0, start)]), lambda reason, _: self.problems.append(reason)
        )
        for i in range(0, len(packets), batch):
            for each in packets[i : i + batch]:
                self.aligner.push(each)
            self.frames += iter(self.aligner.pull, None)
        if end:
            self.aligner.end()
            self.frames += iter(self.aligner.pull, None)

    def __getitem__(self, role):
        if role == "rr":
            return np.concatenate([f.rr for f in self.frames if f.rr is not None])
        absent = [np.full((f.end - f.start) * GRID_HZ[role], np.nan) for f in self.frames]
        return np.concatenate([f.signals.get(role, gap) for f, gap in zip(self.frames, absent, strict=True)])


def expected(seconds, lost=()):
    return [np.nan if second in lost else reading(second) for second in range(seconds)]


def test_channels_of_different_rates_line_up():
    def step(second, rate, low, high):
        return rate, np.full(rate, high if second >= 20 else low)

    run = Run(
        [
            packet(s, ecg=step(s, 256, 0, 1), flow=step(s, 10, 0, 1), spo2=step(s, 8, 90, 95))
            for s in range(40)
        ]
    )
    assert np.flatnonzero(run["ecg"] > 0.5)[0] == 2000
    assert np.flatnonzero(run["flow"] > 0.5)[0] == 500
    assert run["spo2"].tolist() == [90] * 20 + [95] * 20


def test_a_slow_reading_is_held():
    run = Run([packet(4 * i, spo2=(0.25, [90 + i])) for i in range(5)])
    assert run["spo2"].tolist() == np.repeat(np.arange(90, 95), 4).tolist()


def test_lost_codes_are_not_averaged_into_readings():
    run = Run([packet(0, spo2=(4, [96, 0, 96, 127, 0, 255, -1, 96]), pulse=(1, [511, 60]))])
    np.testing.assert_equal(run["spo2"], [96, np.nan])
    np.testing.assert_equal(run["pulse"], [np.nan, 60])


def test_jitter_changes_no_reading():
    jitter = random.Random(1)
    run = Run([packet(s + jitter.uniform(-0.3, 0.3), spo2=(1, [reading(s)])) for s in range(900)])
    np.testing.assert_allclose(run["spo2"][:899], expected(899), atol=0.5)
    assert not run.problems


@pytest.mark.parametrize(("true_hz", "samples"), [(500.6, 500), (499.4, 50), (505.0, 100), (500.6, 30_000)])
def test_a_drifting_clock_makes_no_gap_and_stays_on_time(true_hz, samples):
    jitter = random.Random(2)
    packets = []
    for first in range(0, int(1800 * true_hz), samples):
        times = (first + np.arange(samples)) / true_hz
        packets.append(packet(times[0] + (first and jitter.uniform(-0.04, 0.04)), ecg=(500, times)))
    run = Run(packets)
    ecg = run["ecg"][:-100]
    assert not np.isnan(ecg).any()
    assert not run.problems
    assert np.abs(ecg - np.arange(len(ecg)) / 100).max() < 0.5


@pytest.mark.parametrize("gap_s", [1, 5, 45, 600, 5000])
def test_a_real_gap_stays_a_gap(gap_s):
    lost = range(100, 100 + gap_s)
    run = Run(oximeter([s for s in range(200 + gap_s) if s not in lost]))
    np.testing.assert_equal(run["spo2"], expected(200 + gap_s, lost))


def test_a_gap_just_before_the_end_is_kept():
    run = Run(oximeter([*range(100), 400, 401]))
    np.testing.assert_equal(run["spo2"], expected(402, range(100, 400)))


@pytest.mark.parametrize("back_s", [1, 8, 30, 900])
def test_redelivered_packets_are_dropped(back_s):
    run = Run(oximeter([*range(1000), *range(1000 - back_s, 1100)]))
    np.testing.assert_equal(run["spo2"], expected(1100))
    assert run.problems == ["duplicate"] * back_s


def test_overlapping_packets_are_counted_once():
    run = Run([packet(s, spo2=(1, [reading(s + i) for i in range(10)])) for s in range(0, 100, 7)])
    np.testing.assert_equal(run["spo2"], expected(108))


def test_a_late_packet_fills_its_place_within_the_grace_period_only():
    order = [s for s in range(100) if s not in (30, 60)]
    order.insert(order.index(38), 30)
    order.insert(order.index(80), 60)
    run = Run(oximeter(order))
    np.testing.assert_equal(run["spo2"], expected(100, [60]))
    assert run.problems == ["late"]


def test_a_second_is_released_by_the_packet_that_completes_it():
    assert Run(oximeter(range(25)), end=False).frames[-1].end == 25


@pytest.mark.parametrize("shift", [-3600, -T0, YEAR])
def test_a_clock_reset_starts_a_new_segment(shift):
    run = Run(oximeter(range(100)) + oximeter(range(100, 200), shift))
    whole = expected(200)
    np.testing.assert_equal(run["spo2"], whole[:100] + [np.nan] * SEGMENT_BREAK_S + whole[100:])
    assert run.problems == ["clock_reset"]
    assert run.aligner.unix_time(50) == T0 + 50
    assert run.aligner.unix_time(150 + SEGMENT_BREAK_S) == T0 + shift + 150


@pytest.mark.parametrize("shift", [3 * YEAR, 1800, -1800])
def test_one_stray_stamp_disturbs_nothing(shift):
    run = Run(oximeter(range(50)) + oximeter([7], 50 + shift) + oximeter(range(50, 100)))
    np.testing.assert_equal(run["spo2"], expected(100))
    assert len(run.frames) == 91  # None was held up.
    assert run.problems == ["bad_timestamp"]


def test_a_rebooted_device_is_not_taken_for_a_repeat():
    breaths = np.random.default_rng(1).normal(size=(400, 25))
    run = Run([packet(second % 200, spo2=(1, [97]), flow=(25, breaths[second])) for second in range(400)])
    assert np.isfinite(run["flow"]).sum() == breaths.size
    assert run.problems[-1] == "clock_reset" and np.isfinite(run["spo2"]).sum() >= 385


def test_a_state_from_when_a_bed_had_one_clock_goes_on_with_what_it_had_set_aside():
    before = Run(oximeter(range(100)), end=False)
    fields = msgspec.msgpack.decode(snapshot.dump(before.aligner.state))
    del fields["tracks"]
    fields["suspects"] = [each.chunks[0] for each in oximeter(range(300, 305))]
    state, set_aside = load_state(snapshot.dump(fields))
    aligner = Aligner(IntakeSettings(), state, lambda reason, _: before.problems.append(reason))
    for each in [*(Packet("bed", [chunk]) for chunk in set_aside), *oximeter([*range(305, 330), 50, 330])]:
        aligner.push(each)
    before.frames += iter(aligner.pull, None)
    np.testing.assert_equal(before["spo2"], expected(331, range(100, 300)))
    assert before.problems == ["duplicate"]


def test_a_stray_first_stamp_does_not_freeze_the_bed():
    run = Run(oximeter([0], 3 * YEAR) + oximeter(range(100)), end=False)
    assert run["spo2"][-100:].tolist() == expected(100)


def test_channels_join_and_leave():
    packets = []
    for second in range(200):
        packets += oximeter([second])
        if 50 <= second < 100 or second >= 150:
            packets.append(packet(second, flow=(25, np.ones(25))))
    run = Run(packets, end=False)
    np.testing.assert_equal(run["spo2"], expected(200))
    # Sent on its own, a newcomer's first packet finds its second closed.
    present = np.flatnonzero(run["flow"][::25] == 1).tolist()
    assert present == [*range(51, 100), *range(151, 200)]


def test_a_channel_may_begin_inside_a_long_packet():
    both = Packet(
        "bed", [*packet(0, spo2=(1, expected(300))).chunks, *packet(200, pulse=(1, [60] * 100)).chunks]
    )
    np.testing.assert_equal(Run([both])["pulse"], [np.nan] * 200 + [60] * 100)


def test_a_device_that_sends_in_long_packets_is_waited_for():
    packets = [packet(0, spo2=(1, expected(30)))]
    for second in range(150):
        packets.append(packet(second, flow=(25, np.ones(25))))
        if second % 30 == 29 and second > 30:
            packets.append(packet(second - 29, spo2=(1, expected(second + 1)[-30:])))
    np.testing.assert_equal(Run(packets)["spo2"], expected(150))


def test_readings_without_a_rate_are_held_but_not_across_a_gap():
    times = [0, 2.1, 3.9, 6.0, 40.2, 41.0]
    chunks = [Chunk("spo2", T0 + t, 0, np.float32([90 + i]), np.array([T0 + t])) for i, t in enumerate(times)]
    spo2 = Run([Packet("bed", [chunk]) for chunk in chunks])["spo2"]
    np.testing.assert_equal(spo2, [90, 90, 91, 92, 92, 92, 93, *[np.nan] * 33, 94, 95])


def test_intervals_keep_their_order_and_come_once():
    order = [*range(20), 21, 20, 21, *range(22, 40)]
    run = Run([packet(1.6 * i, rr=(0, [800, 800])) for i in order])
    np.testing.assert_allclose(run["rr"][:, 0], 0.8 * np.arange(79), atol=1e-3)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["spo2", "flow", "ecg", "rr"]),
            st.sampled_from([0, 0.25, 1, 12.5, 250]),
            st.integers(1, 40),
            st.floats(-15, 15) | st.sampled_from([-900.0, 300.0, YEAR]),
        ),
        min_size=1,
        max_size=60,
    )
)
def test_any_packets_give_contiguous_frames_however_they_are_batched(steps):
    packets, t = [], 0.0
    for role, rate, samples, step in steps:
        t += step
        values = np.arange(samples) + (800 if role == "rr" else 60)
        packets.append(packet(t, **{role: (0 if role == "rr" else rate, values)}))
    singly, together = Run(packets), Run(packets, batch=len(packets))
    assert [f.start for f in singly.frames[1:]] == [f.end for f in singly.frames[:-1]]
    assert singly.problems == together.problems
    for role in ("spo2", "flow", "ecg") if singly.frames else ():
        np.testing.assert_equal(singly[role], together[role])


@pytest.mark.parametrize(("role", "rate_hz"), [("flow", 0.5), ("ecg", 25)])
def test_a_waveform_too_slow_to_score_is_lost_signal_and_spares_the_other_channels(role, rate_hz):
    waveform = {role: (rate_hz, np.ones(int(20 * rate_hz)))}
    run = Run([packet(0, spo2=(1, [97] * 20), **waveform)])
    assert run.problems == ["too_slow"]
    assert np.isnan(run[role]).all() and run["spo2"].tolist() == [97] * 20
