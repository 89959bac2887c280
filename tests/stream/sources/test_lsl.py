import asyncio
import time

import numpy as np
import pylsl
import pytest

from replay.errors import InputError
from stream.core.health import Health
from stream.sources.lsl import order as lsl_order
from stream.sources.lsl.order import Track, release
from stream.sources.lsl.source import LslSettings, LslSource
from stream.sources.lsl.streams import Column, Stream, StreamMap, describe
from tests.transport_support import T0, running, until


def info(name, kind, labels=("",), rate_hz=1, source_id="", unit="", format="float32"):
    made = pylsl.StreamInfo(name, kind, len(labels), rate_hz, format, source_id)
    if any(labels) or unit:
        made.set_channel_labels(list(labels))
        made.set_channel_units([unit] * len(labels))
    return made


def understood(made, **settings):
    stream = describe(made, LslSettings(**settings))
    return stream.bed, {role: column.position for role, column in stream.columns.items()}


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (("bed1", "SpO2"), ("bed1", {"spo2": 0})),
        (("bed-1_spo2", "misc"), ("bed-1", {"spo2": 0})),
        (("ECG bed1", "ECG", ("ch1", "ch2")), ("bed1", {"ecg": 0})),
        (("bed1 heart rate", ""), ("bed1", {"pulse": 0})),
        (("bed1_rr", ""), ("bed1", {"rr": 0})),
        (("ECG2", "ECG"), ("ECG2", {"ecg": 0})),
        (
            ("ward/3", "PSG", ("Fp1", "Pleth", "SaO2", "EKG", "Chest")),
            ("ward_3", {"spo2": 2, "ecg": 3, "thorax": 4}),
        ),
        (("finger pulse", "PPG"), ("finger", {})),
        (("cap", "EEG", ("Fp1", "Cz")), ("cap", {})),
    ],
)
def test_beds_and_roles(arguments, expected):
    assert understood(info(*arguments)) == expected


def test_metadata_and_settings_outrank_the_name():
    made = info("Polar H10", "Respiration", ("a", "b"))
    assert understood(info("SpO2", "SpO2", format="string"))[1] == {}
    made.desc().append_child_value("bed", "cot")
    assert understood(made) == ("cot", {})
    assert understood(made, bed="home")[0] == "home"
    rule = StreamMap("Polar*", "b7", {"thorax": "b", "abdomen": 1})
    assert understood(made, bed="home", map=(rule,)) == ("b7", {"thorax": 1, "abdomen": 0})
    with pytest.raises(InputError, match="no channel 3"):
        understood(made, map=(StreamMap("*", None, {"flow": 3}),))
    with pytest.raises(InputError, match="limits"):
        understood(info("fast", "ECG", rate_hz=1e6))


def track(role, rate_hz=1):
    return Track(Stream(role, "", "a", rate_hz, {role: Column(0)}, None))


def add(to, seconds, now):
    seconds = np.array(seconds, np.float64)
    to.add(T0 + seconds, seconds.astype(np.float32)[:, None], now)


def released(tracks, now):
    return [(c.role, c.values.tolist()) for chunks in release(tracks, now) for c in chunks]


def test_a_stream_that_is_ahead_waits_while_the_other_catches_up():
    tracks = fast, slow = track("spo2"), track("flow")
    add(fast, range(1000), 0)
    assert released(tracks, 0) == []
    for step in range(10):
        add(slow, range(10 * step, 10 * step + 10), 2 * step)
        seconds = list(range(10 * step, 10 * step + 10))
        assert released(tracks, 2 * step + 1) == [("spo2", seconds), ("flow", seconds)]


def test_a_stalled_or_slow_stream_holds_back_the_others_only_for_a_moment():
    tracks = good, late = track("spo2"), track("flow")
    for now in range(10):
        add(good, [3600 + now], now)
        add(late, [now], now)
        seen = released(tracks, now)
        assert (("spo2", [3600 + now]) in seen) == (now >= lsl_order.PATIENCE_S)


def test_gaps_and_clock_resets_end_a_chunk_but_jitter_does_not():
    one = track("spo2")
    add(one, [100, 101.25, 102, 104, 105, 0, 1], 0)
    assert [values for _, values in released([one], 0)] == [[100, 101.25, 102], [104, 105], [0, 1]]


async def consumed(outlet):
    await until(outlet.have_consumers)
    await asyncio.sleep(0.2)
    return outlet


@pytest.mark.parametrize("source_id", ["oximeter-1", ""])
def test_outlets_that_appear_late_and_restart(source_id):
    async def scenario():
        def oximeter():
            return pylsl.StreamOutlet(info("cot oximeter", "misc", ("SpO2", "Pulse"), 1, source_id))

        async with running(LslSource(LslSettings(bed="cot"))) as inbox:
            strap = pylsl.StreamOutlet(info("strap", "RR", rate_hz=0, source_id="strap", unit="s"))
            outlet = await consumed(oximeter())
            await consumed(strap)
            sent_at, stamp = time.time(), pylsl.local_clock()
            outlet.push_chunk([[97, 60], [96, np.inf]], stamp)
            strap.push_chunk([0.75, 1.0], [stamp - 1, stamp])
            await until(lambda: len(inbox.values("cot", "spo2")) == len(inbox.values("cot", "rr")) == 2)
            assert inbox.chunks("cot", "spo2")[0].t == pytest.approx(sent_at - 1, abs=0.9)
            assert inbox.values("cot", "rr") == [750, 1000] and inbox.chunks("cot", "rr")[0].rate_hz == 0
            np.testing.assert_array_equal(inbox.values("cot", "pulse"), [60, np.nan])

            del outlet
            outlet = oximeter()
            async with asyncio.timeout(90):
                while 90 not in inbox.values("cot", "spo2"):
                    outlet.push_sample([90, 70])
                    await asyncio.sleep(0.2)

    asyncio.run(scenario())


def test_two_sleepers_are_never_mixed_into_one_bed():
    async def scenario():
        health = Health()
        async with running(LslSource(health=health)) as inbox:
            first = await consumed(pylsl.StreamOutlet(info("twin", "SpO2", source_id="left")))
            second = pylsl.StreamOutlet(info("twin", "SpO2", source_id="right"))
            await until(lambda: health.problems["lsl_refused"])
            second.push_sample([80])
            first.push_sample([97])
            await until(lambda: inbox.values("twin", "spo2"))
            assert inbox.values("twin", "spo2") == [97] and not second.have_consumers()

    asyncio.run(scenario())


def test_a_stream_without_a_role_is_named_in_the_log(caplog):
    async def scenario():
        async with running(LslSource()):
            outlet = pylsl.StreamOutlet(info("belt", "Respiration"))
            await until(lambda: "'belt' is not used" in caplog.text)
            assert "[[lsl.map]]" in caplog.text and not outlet.have_consumers()

    caplog.set_level("INFO", "apneastream")
    asyncio.run(scenario())
