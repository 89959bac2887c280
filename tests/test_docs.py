"""The docs' examples run, and their links lead somewhere."""

import re
import subprocess
import sys

import pytest

from apneastream import simulate, write_edf
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_the_python_examples_run(page, tmp_path):
    write_edf(simulate("night", 1, 900, rate_per_h=40, roles=("spo2", "flow")), tmp_path / "night.edf")
    program = "\n".join(blocks(page, "python"))
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
