import edfio
import numpy as np
import pytest

from replay.edf.writer import write_edf
from replay.errors import InputError
from replay.recording import ArrayRecording, find_recordings, merge, open_recording
from replay.roles import ROLES
from replay.simulator.sensors import simulate
from tests.replay.files import assert_same, samples

FAULTS = [("loose_cannula", 20, 30), ("lost_probe", 60, 20), ("lead_off", 100, 30), ("gap", 230, 25)]


def during(signals, role, since_s, until_s):
    times_s, values = signals[role]
    return values[(times_s >= since_s - 1e-4) & (times_s < until_s - 1e-4)]


def test_the_seed_alone_decides():
    def night(seed):
        return simulate(
            "n", seed, 400.5, 40, ROLES, FAULTS, rates_hz={"ecg": 128, "spo2": 0.25, "flow": 12.8}
        )

    assert_same(samples(night(1), 7.3), samples(night(1)))
    assert night(1).events != night(2).events and night(1).simulated


def test_signals_show_the_events():
    night = simulate("n", 3, 3600, 50)
    signals = samples(night)
    assert len(night.events) == 50 and len({event[2:4] for event in night.events}) == 5
    for onset, duration, kind, cause, drop in night.events:
        middle, end = onset + duration / 2, onset + duration
        flow = during(signals, "flow", onset + 1, end - 1).std() / during(signals, "flow", 0, 100).std()
        assert flow < 0.1 if kind == "apnea" else 0.3 < flow < 0.55
        if kind == "apnea":
            halves = ((onset + 1, middle - 1), (middle + 1, end - 1))
            effort = [during(signals, "thorax", *half).std() > 0.2 for half in halves]
            assert effort == [cause == "obstructive", cause != "central"]
        assert during(signals, "spo2", end + 5, end + 20).min() == pytest.approx(96 - drop, abs=1.2)
        assert (
            during(signals, "pulse", end + 3, end + 7).mean()
            > during(signals, "pulse", end - 4, end).mean() + 8
        )


def test_ecg_peaks_and_intervals_are_the_true_beats():
    night = simulate("n", 0, 3700, roles=["ecg", "rr"], rates_hz={"ecg": 200})
    signals = samples(night)
    times_s, ecg = signals["ecg"]
    peaks = (ecg[1:-1] > 0.7) & (ecg[1:-1] > ecg[:-2]) & (ecg[1:-1] >= ecg[2:])
    np.testing.assert_allclose(times_s[1:-1][peaks], night.beats, rtol=0, atol=0.006)
    np.testing.assert_allclose(signals["rr"][1], np.diff(night.beats) * 1000, atol=0.01)
    assert signals["rr"][1].min() > 550 and signals["rr"][1].max() < 1500


def test_the_rate_changes_during_a_long_night():
    night = simulate("n", 0, 80 * 3600, [(0, 2), (40 * 3600, 60)])
    assert np.histogram([event.onset for event in night.events], [0, 144_000, 288_000])[0].tolist() == [
        80,
        2400,
    ]
    assert len(next(night.slices(1)).chunks) == 6


def test_faults():
    signals = samples(simulate("n", 0, 300, 0, ROLES, FAULTS))
    assert during(signals, "flow", 20, 50).std() < 0.01 < during(signals, "thorax", 20, 50).std()
    assert during(signals, "spo2", 60, 80).tolist() == [0] * 20
    assert not during(signals, "ecg", 100, 130).any() and not len(during(signals, "rr", 100, 130))
    assert not any(len(during(signals, role, 230, 255)) for role in ROLES)
    assert len(signals["flow"][1]) == 275 * 25


@pytest.mark.parametrize(
    "bad", [{"rate_per_h": 500}, {"roles": ["eeg"]}, {"faults": [("fire", 0, 1)]}], ids=str
)
def test_bad_arguments(bad):
    with pytest.raises(InputError, match="Cannot simulate"):
        simulate(**bad)


def test_a_written_night_reads_back(tmp_path):
    night = simulate("n", 0, 300, 40, ROLES, FAULTS, rates_hz={"spo2": 0.25})
    written = write_edf(night, tmp_path / "n.edf")
    assert find_recordings([tmp_path]) == [written]
    parts = [open_recording(path) for path in written]
    assert [part.simulated for part in parts] == [True, True] and merge(parts).start == night.start
    back = samples(merge(parts))
    for role, (times_s, values) in samples(night).items():
        kept = ~np.isnan(back[role][1])
        np.testing.assert_allclose(back[role][0][kept], times_s, rtol=0, atol=1e-4)
        np.testing.assert_allclose(back[role][1][kept], values, rtol=0, atol=1e-4)
    flow = edfio.read_edf(written[0]).get_signal("flow").data
    np.testing.assert_allclose(flow[:5000], back["flow"][1][:5000], atol=1e-6)


def test_real_signals_are_not_marked_simulated(tmp_path):
    write_edf(ArrayRecording("n", 1e9, {"spo2": (1, [97.25, np.nan, 0])}), tmp_path / "n.edf")
    back = open_recording(tmp_path / "n.edf")
    np.testing.assert_array_equal(samples(back)["spo2"][1], [97.25, np.nan, 0])
    assert not back.simulated


def test_an_unwritable_path(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        write_edf(simulate(duration_s=5), tmp_path / "missing" / "n.edf")
