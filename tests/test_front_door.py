import asyncio
import subprocess
import sys

import numpy as np
import pandas
import pytest

from apneastream import Config, InputError, analyze, score, simulate, write_edf

SPO2 = np.tile(np.interp(range(60), [20, 45, 55], [96, 89, 96]), 20)


def test_a_path_several_paths_and_arrays_give_a_night(tmp_path):
    paths = write_edf(simulate("night", 1, 1200, 40, ("spo2", "flow", "rr")), tmp_path / "night.edf")
    night = analyze(paths)
    records = list(score(paths))
    assert night.index == records[-1] and night.index["final"]
    for rows, kind in ((night.events, "event"), (night.epochs, "epoch"), (night.alerts, "alert")):
        assert rows == [record for record in records if record["type"] == kind]
    assert "ecg" in night.index["estimates"] and "ecg" not in analyze(str(paths[0])).index["estimates"]
    table = pandas.DataFrame(night.events)
    assert table.groupby("kind").size().to_dict() == night.index["counts"]
    assert table.duration.dtype == float and pandas.DataFrame(night.epochs).p_apneic.dtype == float

    child = analyze({"spo2": (1, list(SPO2))}, Config({"profile": "child"}))
    assert child.index["odi3"] == pytest.approx(60, abs=3) and "children" in repr(child)


def test_the_report_is_written_from_inside_a_notebooks_event_loop(tmp_path):
    async def cell():
        night = analyze({"spo2": (1, pandas.Series(SPO2))})
        assert f"{night.index['ahi']:.1f}" in night.report(tmp_path / "night.html").read_text()
        with pytest.raises(InputError, match="cannot be written"):
            night.report(tmp_path / "nowhere" / "night.html")

    asyncio.run(cell())


@pytest.mark.parametrize("call", [analyze, lambda *arguments: list(score(*arguments))])
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([SPO2], "Give a path"),
        ([None], "Give a path"),
        ([[97, 96]], "Give a path"),
        ([{}], "Give a path"),
        ([pandas.DataFrame({"spo2": SPO2})], "Give a path"),
        (["nowhere.edf"], "nowhere.edf"),
        ([{"spo2": SPO2}], "no rate"),
        ([{"spo2": [97, 96]}], "spo2"),
        ([{"spo2": (SPO2, 1)}], "spo2"),
        ([{"sats": (1, SPO2)}], "Unknown role"),
        ([{"spo2": (1, ["high"])}], "not numbers"),
        ([{"spo2": ("fast", SPO2)}], "not numbers"),
        ([{"spo2": (1, [])}], "no samples"),
        ([{"spo2": (0.01, SPO2)}], "cannot be scored"),
        ([{"ecg": (10, SPO2)}], "50 Hz"),
        ([{"spo2": (1, SPO2)}, "child"], "must be a Config"),
    ],
)
def test_wrong_arguments_are_named(call, arguments, cause):
    with pytest.raises(InputError, match=cause):
        call(*arguments)


@pytest.mark.parametrize("name", ["stream", "replay"])
def test_a_users_file_that_shadows_ours_is_named_in_one_sentence(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("print('it ran')")
    for arguments in (["-m", "apneastream", "--help"], ["-c", "import apneastream"]):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode and not done.stdout
        assert f"{name}.py hides" in done.stderr.splitlines()[-1]
        assert "-c" in arguments or len(done.stderr.splitlines()) == 1
