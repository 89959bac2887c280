import struct

import edfio
import numpy as np
import pytest

from replay.base import DEFAULT_OPTIONS
from replay.collection import list_nights
from replay.edf.writer import write_edf
from replay.labels.reference import find_labels
from replay.recording import open_recording
from replay.simulator.sensors import simulate
from stream.evaluation.night import evaluate_night


def evaluated(folder):
    (entry,) = list_nights(folder)
    return evaluate_night(entry, {"models": {"enabled": False}}, DEFAULT_OPTIONS)


def test_minutes_without_breathing_signal_do_not_count_as_scored(tmp_path):
    night = simulate("a", 0, 2400, 10, roles=("spo2", "flow"), faults=[("loose_cannula", 1200, 900)])
    write_edf(night, tmp_path / "a.edf")
    (tmp_path / "a.events.csv").write_text("onset,duration,kind\n300,20,apnea\n")
    said = evaluated(tmp_path).epochs["polygraphy"][:, 1]
    assert np.isfinite(said[3:19]).all()
    assert np.isnan(said[22:34]).all()


@pytest.mark.parametrize("lead_s", [0, 600])
def test_labels_in_a_nights_second_file_keep_their_place_and_their_hours(tmp_path, lead_s):
    signal = edfio.EdfSignal(np.resize([96.0, 97.0], 1200), 1, label="SpO2", physical_range=(0, 100))
    notes = [edfio.EdfAnnotation(300, 20, "Obstructive apnea")]
    dated = edfio.Recording(startdate=np.datetime64("2026-03-13").item())
    edfio.Edf([signal], annotations=notes, recording=dated).write(tmp_path / "a.edf")
    start = open_recording(tmp_path / "a.edf").start - lead_s
    (tmp_path / "a.csv").write_text("time,pulse\n" + "".join(f"{start + i},60\n" for i in range(1200)))
    result = evaluated(tmp_path)
    assert result.reference == 3
    assert [event.onset for event in find_labels([tmp_path / "a.csv", tmp_path / "a.edf"]).events] == [
        300 + lead_s
    ]

    # One minute, labelled apneic. Minutes cannot be moved by any number of seconds.
    (tmp_path / "a.apn").write_bytes(struct.pack("<2H", 8 << 10, 0))
    assert ("starts 600 s earlier" in evaluated(tmp_path)) == bool(lead_s)
