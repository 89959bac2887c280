"""Every import that the docs of 87fa1d2 show."""

import pkgutil
import subprocess
import sys

import pytest

import apneastream
from tests.support import ROOT

RELEASED = {
    "stream": "Chunk Config EndNight Engine Frame InputError "
    "Operator Output Packet Settings Sink State score",
    "stream.operators.qrs": "QrsDetector detect_beats",
    "stream.store.archive": "Archive",
    "replay.collection": "list_nights",
    "replay.labels": "find_labels",
    "replay.recording": "ArrayRecording merge open_recording",
    "replay.simulator": "simulate",
    "replay.writer": "write_edf",
}


def test_each_works_as_a_programs_first_import_and_is_the_name_at_the_front_door():
    for module, names in RELEASED.items():
        program = f"from {module} import {', '.join(names.split())}"
        subprocess.run([sys.executable, "-c", program], check=True)
        for name in names.split():
            assert pkgutil.resolve_name(f"{module}:{name}") is getattr(apneastream, name)
    assert all(getattr(apneastream, name).__name__ == name for name in apneastream.__all__)


@pytest.mark.parametrize("module", ["stream", "models.train", "models.devices"])
def test_each_module_that_ran_as_a_command_does(module):
    done = subprocess.run([sys.executable, "-m", module, "--help"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "Usage" in done.stdout
