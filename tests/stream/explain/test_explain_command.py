import re
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest
from click.testing import CliRunner

from replay.edf.writer import write_edf
from replay.errors import InputError
from replay.recording import ArrayRecording
from replay.simulator.sensors import DEFAULT_START, simulate
from stream.cli import explain
from stream.explain.explanation import OPERATORS
from stream.explain.methods import METHODS

PLAIN_INSTALL = """
import sys
for name in ("torch", "onnx", "sklearn", "pywt", "models"):
    sys.modules[name] = None
from stream.cli import main
main()
"""


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    path = tmp_path_factory.mktemp("explain") / "bed$x_$1.edf"
    write_edf(simulate("bed", 1, 1300, rate_per_h=30, roles=("spo2", "ecg")), path)
    return path


def run(*args):
    return CliRunner().invoke(explain.command, list(map(str, args)))


def test_it_draws_a_png_without_the_training_packages(night, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", PLAIN_INSTALL, "explain", night], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "SpO2 and heartbeat model, explained by Grad-CAM" in done.stdout  # It gives the headline.
    start = datetime.fromtimestamp(DEFAULT_START)
    assert re.search(rf"begin at {start:%H}:\d\d:\d\d", done.stdout)
    assert "random ones" in done.stdout
    assert (tmp_path / "bed$x_$1-fused-grad-cam.png").read_bytes().startswith(b"\x89PNG")


def test_model_method_format_and_profile_are_chosen(night, tmp_path):
    done = run(
        night, "--model", "fused", "--method", "shap", "--profile", "child", "--out", tmp_path / "a.SVG"
    )
    assert "SpO2 and heartbeat model, explained by SHAP" in done.output
    assert "Not validated for children" in done.output
    assert "Heart rate" in (tmp_path / "a.SVG").read_text()


def test_the_options_list_every_model_and_method():
    assert (tuple(OPERATORS), tuple(METHODS)) == (explain.MODELS, explain.METHODS)


@pytest.mark.parametrize(("out", "cause"), [("a.edf", "no picture format"), ("none/a.png", "no folder")])
def test_an_unusable_output_is_refused(night, tmp_path, out, cause):
    done = run(night, "--out", tmp_path / out)
    assert (done.exit_code, cause in done.output) == (2, True)


def test_a_missing_signal_and_several_nights_are_refused(night, tmp_path):
    path = tmp_path / "oximeter.edf"
    write_edf(ArrayRecording("oximeter", 1773444600, {"spo2": (1, np.full(1300, 96.0))}), path)
    error = run(path, "--model", "ecg").exception
    assert isinstance(error, InputError)
    assert "10 min of usable heartbeats" in str(error)
    assert "2 nights" in run(path, night).output


def test_a_withheld_rhythm_is_named_as_the_cause(tmp_path):
    path = tmp_path / "paced.rr.csv"
    path.write_text("time,rr_ms\n" + "".join(f"{i},1000\n" for i in range(1, 1800)))
    assert "pacemaker" in str(run(path).exception)


def test_a_picture_from_beats_says_that_they_can_miss_apnea(night, tmp_path):
    assert "does not rule it out" in run(night, "--model", "ecg", "--out", tmp_path / "a.png").output
