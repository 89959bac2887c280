"""Installed outside the checkout, with dependencies borrowed from this environment to ask no index."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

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
    paths = [path for name in ("stream", "replay") for path in (packages / name).rglob("*")]
    return {path.relative_to(packages) for path in paths if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    return folder, install(folder, next(folder.glob("*.whl")))


def test_the_wheel_holds_the_weights_and_no_models_package(from_wheel):
    _, packages = from_wheel
    assert {path.name for path in packages.iterdir() if not path.suffix} == {"stream", "replay"}
    weights = list((packages / "stream/weights").rglob("*.*"))
    assert {"spo2.onnx", "spo2.json"} <= {path.name for path in weights}
    assert sum(path.stat().st_size for path in weights) < 10e6


def test_the_demo_runs_from_the_wheel_beside_a_users_own_models_py(from_wheel):
    folder, _ = from_wheel
    (folder / "models.py").write_text("raise SystemExit('the wrong models')")
    assert "simulated" in run(folder / "env/bin/apneastream", "demo", cwd=folder)


def test_a_git_url_installs_the_same(from_wheel, tmp_path):
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    packages = install(tmp_path, f"git+{ROOT.as_uri()}")
    assert files_of(packages) == files_of(from_wheel[1])
    assert "demo" in run(tmp_path / "env/bin/apneastream", "--help", cwd=tmp_path)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_examples_in_the_docs_run(page, tmp_path):
    write_edf(simulate("night", 1, 900, rate_per_h=40, roles=("spo2", "flow")), tmp_path / "night.edf")
    examples = re.findall(r"```python\n(.*?)```", Path(ROOT, page).read_text(), re.DOTALL)
    assert run(sys.executable, "-c", "\n".join(examples), cwd=tmp_path).strip()
