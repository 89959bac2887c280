import asyncio
import os
import subprocess
import sys
import time

import numpy as np
import pylsl
import pytest

from replay.errors import InputError
from stream.core.health import Health
from stream.core.messages import EndNight
from stream.core.models import ModelSet
from stream.engine.engine import Engine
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
        (("ECG bed1", "ECG", ("ch1", "ch2"), 100), ("bed1", {"ecg": 0})),
        (("bed1 heart rate", ""), ("bed1", {"pulse": 0})),
        (("bed1_rr", ""), ("bed1", {"rr": 0})),
        (("ECG2", "ECG", ("",), 100), ("ECG2", {"ecg": 0})),
        (
            ("ward/3", "PSG", ("Fp1", "Pleth", "SaO2", "EKG", "Chest"), 100),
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


def test_wrong_sensors_are_left_out_and_the_log_says_why(caplog):
    async def scenario():
        async with running(LslSource(LslSettings(bed="lab"))) as inbox:
            wrong = [
                pylsl.StreamOutlet(info("THERM", "Thermopile", ("THERM",), 7.5, "emotibit")),
                pylsl.StreamOutlet(info("cap", "EEG", ("O1", "O2"), 250, "cap", "microvolts")),
            ]
            summary = info("ZephyrSummary", "Misc", ("ecg_noise", "ecg_amplitude", "heart_rate"), 1, "zephyr")
            outlet = await consumed(pylsl.StreamOutlet(summary))
            outlet.push_sample([0.1, 0.2, 61])
            await until(lambda: inbox.values("lab", "pulse") and caplog.text.count("is not used as") == 2)
            assert {chunk.role for packet in inbox.messages for chunk in packet.chunks} == {"pulse"}
            assert not any(each.have_consumers() for each in wrong)

    asyncio.run(scenario())


def ecg_scored(packets):
    outputs = Engine(models=ModelSet(())).process([*packets, EndNight(packets[0].bed)])
    return np.concatenate(
        [output.frame.signals["ecg"] for output in outputs if "ecg" in output.frame.signals]
    )


def test_ecg_that_is_stamped_73_samples_at_an_instant_loses_none():
    """As PolarBand2lsl sends it. The samples count up, so that a loss or a repeat shows as a step."""
    late_s = np.random.default_rng(0).uniform(0, 0.4, 60)

    async def scenario():
        async with running(LslSource()) as inbox:
            made = info("PolarBand", "ECG", ("ECG",), 130, "myuid2424", "microvolts")
            outlet = await consumed(pylsl.StreamOutlet(made, 74, 360))
            zero = pylsl.local_clock() - 35
            for burst, delay_s in enumerate(late_s):
                for sample in range(73 * burst, 73 * (burst + 1)):
                    outlet.push_sample([sample], zero + burst * 73 / 130 + delay_s)
                await asyncio.sleep(0.02)
            await until(lambda: len(inbox.values("PolarBand", "ecg")) >= 60 * 73 - 74)
            return inbox

    inbox = asyncio.run(scenario())
    sent = inbox.values("PolarBand", "ecg")
    assert sent == list(range(len(sent)))
    ecg = ecg_scored(inbox.messages)
    assert len(ecg) > 3200 and ecg[0] < 2
    np.testing.assert_allclose(np.diff(ecg), 1.3, atol=0.6)


@pytest.mark.parametrize("true_hz", [129.8, 130.2])
def test_bursts_follow_the_devices_rate_through_a_stall_and_keep_a_real_gap(true_hz):
    one, rng, chunks = track("ecg", 130), np.random.default_rng(1), []
    for burst in (*range(2000), *range(2050, 2100)):
        arrived_s = (burst + 1) * 73 / true_hz + rng.uniform(0, 0.3)
        arrived_s = max(arrived_s, 502 * 73 / true_hz + 0.3) if 500 <= burst <= 502 else arrived_s
        for count in (30, 43):
            add(one, [arrived_s] * count, arrived_s)
        chunks += [chunk for packet in release([one], arrived_s) for chunk in packet]
    ends = np.array([chunk.t + len(chunk.values) / 130 for chunk in chunks])
    jumps_s = np.array([chunk.t for chunk in chunks[1:]]) - ends[:-1]
    assert jumps_s[np.abs(jumps_s) > 0.005] == pytest.approx([50 * 73 / 130], abs=0.6)
    assert ends[-1] - T0 == pytest.approx(2100 * 73 / true_hz, abs=0.6)


def test_a_pylsl_without_its_library_matters_only_to_lsl(tmp_path):
    (tmp_path / "pylsl.py").write_text("raise RuntimeError('LSL binary library file was not found.')")
    (tmp_path / "night.csv").write_text("time,spo2\n0,97\n1,96\n")

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
        command = [sys.executable, "-m", "apneastream", *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)

    assert run("replay", tmp_path / "night.csv").returncode == 0
    refused = run("publish", tmp_path / "night.csv", "--lsl")
    assert (
        refused.returncode == 2 and "install liblsl" in refused.stderr and "Traceback" not in refused.stderr
    )
