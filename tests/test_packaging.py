"""Installed outside the checkout, with dependencies borrowed from this environment to ask no index."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from replay.edf.writer import write_edf
from replay.simulator.sensors import simulate
from tests.support import ROOT

CLEAN = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=CLEAN, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(folder, requirement):
    """Returns the new environment's site-packages."""
    venv.create(folder / "env")
    (packages,) = folder.glob("env/lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    options = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--no-compile")
    run(folder / "env/bin/python", "-m", "pip", "install", *options, requirement, cwd=folder)
    return packages


def files_of(packages):
    paths = [path for name in ("apneastream", "stream", "replay") for path in (packages / name).rglob("*")]
    return {path.relative_to(packages) for path in paths if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    return folder, install(folder, next(folder.glob("*.whl")))


def test_the_wheel_holds_the_weights_and_no_models_package(from_wheel):
    _, packages = from_wheel
    assert {path.name for path in packages.iterdir() if not path.suffix} == {
        "apneastream",
        "stream",
        "replay",
    }
    weights = list((packages / "stream/training/weights").rglob("*.*"))
    assert {"spo2.onnx", "spo2.json"} <= {path.name for path in weights}
    assert (
        sum(path.stat().st_size for path in weights) < 3e6
        and not (packages / "stream/training/weights/folds").exists()
    )


def test_the_demo_runs_from_the_wheel_beside_a_users_own_models_py(from_wheel):
    folder, _ = from_wheel
    (folder / "models.py").write_text("raise SystemExit('the wrong models')")
    assert "simulated" in run(folder / "env/bin/apneastream", "demo", cwd=folder)


def test_analyze_train_and_evaluate_run_from_the_wheel(from_wheel):
    folder, packages = from_wheel
    (folder / "models.py").write_text("raise SystemExit('the wrong models')")
    (nights := folder / "nights").mkdir()
    for seed, name in enumerate(("D7", "mine")):
        night = simulate(name, seed, 2400, rate_per_h=30, roles=("spo2",))
        write_edf(night, nights / f"{name}.edf")
        rows = [f"{event.onset},{event.duration},{event.kind}" for event in night.events]
        (nights / f"{name}.events.csv").write_text("\n".join(["onset,duration,kind", *rows]))
    program = "import apneastream as a; print(a.__file__, a.analyze('nights/mine.edf').index['final'])"
    assert (
        run(folder / "env/bin/python", "-c", program, cwd=folder)
        == f"{packages}/apneastream/__init__.py True\n"
    )
    command = folder / "env/bin/apneastream"
    run(command, "train", nights, "--out=mine", "--model=spo2", "--folds=0", "--effort=0.01", cwd=folder)
    assert (folder / "mine/spo2.onnx").is_file()
    # The shipped models trained on a night of that name, and the wheel has no fold without it.
    found = json.loads(run(command, "evaluate", nights, "--json", "-", cwd=folder))["collections"]["nights"]
    assert ["spo2" in night["trained_on_by"] for night in found["nights"]] == [True, False]


def test_a_git_url_installs_the_same(from_wheel, tmp_path):
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    packages = install(tmp_path, f"git+{ROOT.as_uri()}")
    assert files_of(packages) == files_of(from_wheel[1])
    assert "demo" in run(tmp_path / "env/bin/apneastream", "--help", cwd=tmp_path)
