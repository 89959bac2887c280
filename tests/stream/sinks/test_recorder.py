import asyncio
import signal
import sys

import numpy as np
import pyedflib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.edf.writer import write_edf
from replay.errors import InputError
from replay.recording import find_recordings, merge, open_recording
from replay.simulator.sensors import simulate
from stream import EndNight, Engine, Frame, Output, Packet, score
from stream.core.health import Health
from stream.core.messages import Night
from stream.core.models import ModelSet
from stream.sinks.edf_log import EdfLog
from stream.sinks.recorder import Recorder, RecordSettings
from tests.support import wait_until
from tests.transport_support import T0, events_of

NIGHT = Night("a", "20260313T233000Z", T0, "adult", False)


def record(folder, outputs, health=None):
    async def write():
        recorder = Recorder(RecordSettings(str(folder)), health)
        await recorder.open()
        await recorder.write(outputs)
        await recorder.close()

    asyncio.run(write())


def recorded(folder):
    (paths,) = find_recordings([folder])
    return merge(map(open_recording, paths))


def signals_of(recording):
    return {chunk.role: chunk.values for chunk in next(recording.slices(1e6)).chunks}


def test_a_night_with_faults_late_channels_and_a_restart_replays_to_the_same_events(tmp_path):
    faults = [("gap", 900, 100), ("lost_probe", 1500, 120)]
    roles = ("spo2", "pulse", "rr", "flow", "thorax", "abdomen")
    night = simulate("a", 1, 2400, 40, roles, faults, start=T0 + 0.25)
    packets = [
        Packet("a", [c for c in chunks if c.role == "spo2" or since >= night.start + 300], None, True)
        for since, _, chunks in night.slices(5)
    ]
    engine = Engine(models=ModelSet(()), raise_errors=True)
    outputs = [output for message in [*packets, EndNight("a")] for output in engine.process([message])]
    record(tmp_path, outputs[:200])
    for path in tmp_path.iterdir():  # as a crash in mid-write leaves them
        with path.open("ab") as file:
            file.write(b"12")
    record(tmp_path, outputs[150:])

    again = recorded(tmp_path)
    assert (again.start, again.duration_s, again.simulated, again.warnings) == (night.start, 2400, True, [])
    signals = signals_of(again)
    assert np.isnan(signals["flow"][: 300 * 25]).all() and np.isnan(signals["spo2"][1500:1620]).all()
    assert signals["rr"].tolist() == [
        rr for o in outputs if o.frame.rr is not None for rr in o.frame.rr[:, 1]
    ]
    live = events_of(r for output in outputs for r in output.records)
    assert len(live) > 30 and events_of(score(again)) == live
    with pyedflib.EdfReader(str(next(tmp_path.glob("*.edf")))) as strict:
        assert strict.file_duration == 2400


def test_recordings_are_private_and_need_no_pyedflib(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyedflib", None)
    night = simulate("a", 1, 30, 0, ("spo2", "rr", "flow"), start=T0)
    packets = [Packet("a", piece.chunks, (piece.since, piece.until)) for piece in night.slices(10)]
    folder = tmp_path / "recordings"
    record(folder, Engine(models=ModelSet(())).process([*packets, EndNight("a")]))
    assert {path.suffix: path.stat().st_mode & 0o777 for path in folder.iterdir()} == {
        ".edf": 0o600,
        ".csv": 0o600,
    }
    assert folder.stat().st_mode & 0o777 == 0o700
    assert write_edf(recorded(folder), tmp_path / "copy.edf")


def test_the_file_opens_after_kill_9(tmp_path, spawn):
    path = tmp_path / "a.edf"
    program = (
        "import sys, time, pathlib, numpy as np; from stream.sinks.edf_log import EdfLog\n"
        f"log = EdfLog(pathlib.Path(sys.argv[1]), {T0})\n"
        "for s in range(100_000): log.write(s, {'spo2': np.full(1, s % 100.)}); time.sleep(0.001)"
    )
    writer = spawn(sys.executable, "-c", program, path)
    wait_until(lambda: path.exists() and path.stat().st_size > 20_000)
    writer.send_signal(signal.SIGKILL)
    writer.wait()
    spo2 = signals_of(open_recording(path))["spo2"]
    assert len(spo2) > 100 and spo2.tolist() == [s % 100 for s in range(len(spo2))]
    with pyedflib.EdfReader(str(path)) as strict:
        assert strict.file_duration >= len(spo2) - 1


@pytest.mark.filterwarnings("error")
@settings(max_examples=30)
@given(st.floats(-3.5, 9), st.floats(-20, 20), st.floats(1, 1000))
def test_a_waveform_of_any_size_keeps_its_detail(tmp_path_factory, power, offset, growth):
    wave = np.sin(np.arange(100 * 25) / 7) * np.linspace(1, growth, 100 * 25)
    flow = (10**power * (offset + wave)).astype(np.float32)
    path = tmp_path_factory.mktemp("sizes") / "a.edf"
    log = EdfLog(path, T0)
    for start_s in range(0, 100, 20):
        log.write(start_s, {"flow": flow[start_s * 25 :][: 20 * 25]})
    recording = open_recording(path)
    unit = float(recording.channels["flow"].unit.removeprefix("x") or 1)
    assert np.abs(signals_of(recording)["flow"] * unit - flow).max() < np.ptp(flow) / 4000


def test_one_wild_sample_does_not_coarsen_the_night(tmp_path):
    flow = np.sin(np.arange(200 * 25, dtype=np.float32) / 7)
    flow[3000] = 1e20
    log = EdfLog(tmp_path / "a.edf", T0)
    for second in range(200):
        log.write(second, {"flow": flow[second * 25 :][:25]})
    assert np.abs(np.delete(signals_of(open_recording(log.path))["flow"] - flow, 3000)).max() < 1e-3


def output(start_s, seconds, night=NIGHT):
    return Output(night, Frame.of(start_s, spo2=np.full(seconds, 95)), [])


def test_seconds_that_never_came_are_lost_signal(tmp_path):
    record(tmp_path, [output(5, 5), output(1500, 5)])
    assert np.flatnonzero(signals_of(recorded(tmp_path))["spo2"] == 95).tolist() == [
        *range(5, 10),
        *range(1500, 1505),
    ]


def test_any_number_of_beds_with_any_names(tmp_path):
    beds = ["..", "a.b", "a_b", "A_b", "-rf", "C:\\x", *map(str, range(70))]
    record(tmp_path / "out", [output(0, 2, NIGHT._replace(bed=bed)) for bed in beds])
    assert len(find_recordings([tmp_path / "out"])) == len(beds) and len(list(tmp_path.iterdir())) == 1


def test_a_file_that_cannot_be_written_is_reported_and_spares_other_beds(tmp_path):
    (tmp_path / f"a_{NIGHT.id}.edf").write_bytes(b"something else")
    health = Health()
    record(tmp_path, [output(0, 5), output(0, 5, NIGHT._replace(bed="b"))], health)
    assert "bed a" in health.faults["recorder"] and health.problems == {"recorder_failed": 1}
    assert open_recording(tmp_path / f"b_{NIGHT.id}.edf").duration_s == 5
    with pytest.raises(InputError, match="Choose another folder"):
        record(tmp_path / f"a_{NIGHT.id}.edf", [])
