"""The docs' examples run, the guides' commands do what the guides say, and links lead somewhere."""

import json
import os
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from apneastream import Archive, simulate, write_edf
from tests.support import APNEASTREAM, ROOT, free_port, listening, wait_until

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "import apneastream" in "".join(blocks(page, "python"))],
    ids=lambda page: page.stem,
)
def test_the_python_examples_run(page, tmp_path):
    write_edf(simulate("night", 1, 900, rate_per_h=40, roles=("spo2", "flow")), tmp_path / "night.edf")
    program = "\n".join(blocks(page, "python"))
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_each_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.is_file(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], (
                path
            )


def shell(commands, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", commands], cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_notebook_guide(tmp_path):
    page = ROOT / "docs/guides/notebook.md"
    write_edf(simulate("example", 1, 900, roles=("spo2",)), tmp_path / "example.edf")
    shell(*blocks(page, "sh"), tmp_path)
    assert "example" in (tmp_path / "nights.csv").read_text()


def test_the_guide_to_extending(tmp_path):
    page = ROOT / "docs/guides/extending.md"
    (tmp_path / "my_plugins.py").write_text(*blocks(page, "python"))
    (tmp_path / "plugins.toml").write_text(*blocks(page, "toml"))
    printed = shell(*blocks(page, "sh"), tmp_path).splitlines()[0]
    assert f"prints `{printed}`" in page.read_text()


def test_the_ward_guide(tmp_path, spawn):
    text = (ROOT / "docs/guides/ward.md").read_text().replace("--speed 60", "--speed 1800")
    broker, http = free_port(), free_port()
    start, play, read = re.findall(r"```sh\n(.*?)```", text.replace("1883", str(broker)), re.DOTALL)
    spawn(*APNEASTREAM, *start.replace("8080", str(http)).split()[1:], cwd=tmp_path)
    wait_until(lambda: listening(http) and get(f"http://127.0.0.1:{http}/healthz")["status"] == "ok")
    shell(play, tmp_path)
    archive = Archive(tmp_path / "ward")
    (night,) = wait_until(lambda: [night for night in archive.nights() if night.ended])
    assert "rate_rising" in {alert["name"] for alert in archive.records("bed1", night.id, ["alert"])}
    assert "ended" in shell(read, tmp_path) and "Night report" in (tmp_path / "bed1.html").read_text()


def get(url):
    with urllib.request.urlopen(url) as answer:
        return json.load(answer)
