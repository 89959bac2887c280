import json
import signal
import subprocess

import numpy as np
import pytest

from replay.edf.writer import write_edf
from replay.recording import ArrayRecording
from replay.simulator.sensors import simulate
from tests.support import APNEASTREAM


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nights")
    for seed, name in enumerate(["ann", "bob"]):
        write_edf(
            simulate(name, seed, 900, rate_per_h=40, roles=("spo2", "flow")), folder / f"{name}.night.edf"
        )
    return folder


def parsed(text):
    return [json.loads(line) for line in text.splitlines()]


def test_standard_output_carries_records_alone(cli, folder):
    done = cli("replay", folder / "ann.night.edf", "--jsonl", "-", "--profile", "child")
    records = parsed(done.stdout)
    assert done.returncode == 0
    assert records[-1]["final"]
    assert all(record["bed"] == "ann" and "children" in record["caveat"] for record in records)
    assert all(
        words in done.stderr for words in ("ann (simulated)", "AHI", "children", "not a medical device")
    )


def test_a_batch_goes_on_past_a_bad_file_and_matches_a_paced_replay(cli, folder, tmp_path):
    (tmp_path / "bad.edf").write_bytes(b"0       " + b"x" * 50)
    batch = cli("replay", tmp_path / "bad.edf", folder, "--jobs", 2, "--jsonl", tmp_path / "batch.jsonl")
    assert batch.returncode == 2
    assert "bad.edf" in batch.stderr
    assert [line.split()[1] for line in batch.stdout.splitlines()[2:5]] == ["ann", "bob", "bad"]
    paced = parsed(cli("replay", folder, "--speed", 3000, "--jsonl", "-").stdout)
    assert parsed((tmp_path / "batch.jsonl").read_text()) == sorted(paced, key=lambda record: record["bed"])


def test_nights_with_one_name_stay_apart(cli, folder, tmp_path):
    (tmp_path / "ann.edf").write_bytes((folder / "bob.night.edf").read_bytes())
    records = parsed(cli("replay", folder / "ann.night.edf", tmp_path, "--jobs", 1, "--jsonl", "-").stdout)
    assert [record["bed"] for record in records if record.get("final")] == ["ann", "ann-2"]


def test_a_night_without_a_valid_sample_says_so(cli, tmp_path):
    write_edf(ArrayRecording("off", 1e9, {"spo2": (1.0, np.zeros(1800, np.float32))}), tmp_path / "off.edf")
    done = cli("replay", tmp_path / "off.edf", "--jsonl", "-")
    assert done.returncode == 0
    assert "no valid sample" in done.stderr
    assert parsed(done.stdout)[-1]["ahi"] is None


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["missing.edf"], "missing.edf"),
        (["ann.night.edf", "--sped", "2"], "--speed"),
        (["ann.night.edf", "--speed", "0"], "above 0"),
        (["ann.night.edf", "--channel", "eeg=C3"], "ROLE=LABEL"),
        (["ann.night.edf", "--channel", "flow=Nose"], "Nose"),
        (["ann.night.edf", "--jsonl", "no/such/folder.jsonl"], "cannot write"),
        (["ann.night.edf", "--jsonl", "/dev/full"], "No space left"),
        (["ann.night.edf", "--jsonl", "ann.night.edf"], "overwrite"),
    ],
)
def test_unusable_input_exits_2_with_one_message(cli, folder, arguments, named):
    done = cli("replay", *arguments, cwd=folder)
    assert (done.returncode, done.stdout) == (2, "")
    (message,) = done.stderr.splitlines()
    assert named in message


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_night_with_a_final_index(spawn, folder, number):
    arguments = ("replay", folder / "ann.night.edf", "--speed", 20, "--jsonl", "-")
    process = spawn(*APNEASTREAM, *arguments, stdout=subprocess.PIPE, text=True)
    process.stdout.readline()
    process.send_signal(number)
    last = parsed(process.stdout.read())[-1]
    assert process.wait(60) == 0
    assert last["final"]
    assert last["decided_at"] < 900


def test_a_closed_pipe_is_no_traceback(spawn, folder):
    arguments = ("replay", folder / "ann.night.edf", "--speed", 300, "--jsonl", "-")
    process = spawn(*APNEASTREAM, *arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    process.stdout.readline()
    process.stdout.close()
    assert "Traceback" not in process.stderr.read()
