"""Replaying a capture, also one that was written by hand."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from replay.errors import InputError
from stream.cli import cli
from stream.cli.tools.captures import Capture, CaptureSource
from stream.core.health import Health
from stream.core.messages import Condition, Packet, Silence
from stream.engine.config import Config
from stream.engine.scoring import score
from stream.sources.devices.capture import CaptureWriter, Line, read_capture
from tests.stream.sources.devices import frames
from tests.stream.sources.devices.support import records_in, write_capture
from tests.transport_support import T0

READING = '{"t": 1773444600.0, "device": "pc60fw", "hex": "aa550f08016140005100c05b"}\n'


def replayed(tmp_path, *arguments):
    out = tmp_path / "records.jsonl"
    result = CliRunner().invoke(
        cli, ["replay", *map(str, arguments), "--jsonl", str(out)], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return records_in(out.read_text())


def dips(kind, seconds):
    readings = frames.dipping(max(seconds) + 1)
    return [(i, frames.second_of(kind, *readings[i])) for i in seconds]


def events_in(records):
    return [(r["kind"], r["onset"], r["duration"], r["spo2_nadir"]) for r in records if r["type"] == "event"]


@pytest.mark.parametrize("kind", frames.OXIMETERS)
def test_a_capture_of_three_fields_gives_the_events_of_its_readings(tmp_path, kind):
    records = replayed(tmp_path, write_capture(tmp_path / "anna.capture.jsonl", kind, dips(kind, range(610))))
    expected = events_in(score({"spo2": (1, [spo2 for spo2, _ in frames.dipping(610)])}))
    assert events_in(records) == expected and len(expected) >= 9
    assert {record["bed"] for record in records} == {"anna"} and records[-1]["final"]


def test_an_hour_away_is_alerted_and_left_out_and_the_night_goes_on(tmp_path):
    messages = dips("pc60fw", [*range(600), *range(4320, 4920)])
    records = replayed(tmp_path, write_capture(tmp_path / "told by content", "pc60fw", messages))
    (final,) = [record for record in records if record.get("final")]
    assert final["decided_at"] == 4920 and final["valid_hours"] == pytest.approx(1 / 3, abs=0.02)
    assert [r["state"] for r in records if r.get("name") == "signal_lost"] == ["firing", "resolved"]


def test_a_low_battery_and_the_cause_of_a_loss_reach_the_alerts(tmp_path):
    messages = [(i, frames.viatom(*((97, 60 + i % 5) if i < 200 else (0, 0)), battery=8)) for i in range(450)]
    records = replayed(tmp_path, write_capture(tmp_path / "a.capture.jsonl", "viatom", messages))
    said = {r["name"]: r["message"] for r in records if r["type"] == "alert" and r["state"] == "firing"}
    assert "(8%)" in said["battery_low"] and "off the finger" in said["signal_lost"]


@pytest.mark.parametrize("kind", ["viatom", "heart-rate", "polar-ecg"])
def test_a_device_that_never_connects_is_alerted(tmp_path, kind):
    lines = (
        {"t": T0 + t, "device": kind, "hex": "", "event": "lost", "cause": "out of range"}
        for t in range(0, 400, 7)
    )
    (path := tmp_path / "a.capture.jsonl").write_text("\n".join(map(json.dumps, lines)))
    records = replayed(tmp_path, path)
    (alert,) = [record for record in records if record["type"] == "alert"]
    assert (
        alert["name"] == "signal_lost" and "out of range" in alert["message"] and records[-1]["ahi"] is None
    )


def test_a_ring_and_a_strap_feed_one_bed_and_each_outlasts_the_other(tmp_path):
    ring = dips("viatom", [*range(600), *range(900, 1800)])
    strap = [
        (i + 0.4, frames.heart_rate([990 + 20 * (i % 2)])) for i in (*range(100, 1200), *range(1500, 1800))
    ]
    lines = []
    for kind, messages in (("viatom", ring), ("heart-rate", strap)):
        lines += write_capture(path := tmp_path / "a.capture.jsonl", kind, messages).read_text().splitlines()
    path.write_text("\n".join(sorted(lines, key=lambda line: json.loads(line)["t"])))
    records = replayed(tmp_path, path, "--beats")
    beats = [record["onset"] for record in records if record["type"] == "beat"]
    # Each time that the strap joins, the ring has carried the night past its first two beats.
    assert len(beats) == 1400 - 2 * 2 and not any(1201 < onset < 1499 for onset in beats)
    assert len(events_in(records)) == pytest.approx(25, abs=1) and records[-1]["decided_at"] == 1800


@pytest.mark.parametrize("other", ["plx", "pc60fw:AA:02"])
def test_two_oximeters_are_never_mixed_and_the_second_takes_over(tmp_path, other):
    steady = frames.second_of(other.partition(":")[0], 99, 60)
    lines = [(i, "pc60fw", data) for i, data in dips("pc60fw", range(610))]
    lines += [(i + 0.5, other, steady) for i in range(900)]
    text = (json.dumps({"t": T0 + t, "device": kind, "hex": data.hex()}) for t, kind, data in sorted(lines))
    (path := tmp_path / "a.capture.jsonl").write_text("\n".join(text))
    records = replayed(tmp_path, path)
    assert events_in(records) == events_in(score({"spo2": (1, [spo2 for spo2, _ in frames.dipping(610)])}))
    assert records[-1]["decided_at"] == pytest.approx(900, abs=1)


def test_a_folder_of_captures_and_files_fills_the_history_of_one_bed(tmp_path):
    (folder := tmp_path / "nights").mkdir()
    for name, day in (("anna.a", 1), ("anna.b", 0)):
        messages = [(day * 86400 + i, data) for i, data in dips("plx", range(100))]
        write_capture(folder / f"{name}.capture.jsonl", "plx", messages)

    def beds(*options):
        return sorted(r["bed"] for r in replayed(tmp_path, folder, *options) if r.get("final"))

    assert beds() == ["anna", "anna-2"]
    (folder / "ben.csv").write_text("time,spo2\n" + "".join(f"{i},{95 + i % 3}\n" for i in range(100)))
    assert beds("--state", tmp_path / "state") == ["anna", "anna", "ben"]


def test_the_next_evening_is_another_night(tmp_path):
    messages = [(day * 86400 + i, data) for day in (0, 1) for i, data in dips("plx", range(100))]
    records = replayed(tmp_path, write_capture(tmp_path / "a.capture.jsonl", "plx", messages))
    assert len({record["night"] for record in records if record.get("final")}) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,spo2\n", "line 1"),
        (READING + READING.replace("aa55", "zz55"), "line 2: non-hexadecimal"),
        (READING.replace("pc60fw", "ring"), "line 1: 'ring' is no kind of device"),
        (READING.replace("600.0", "600000"), r"line 1: .*\$\.t"),
        (READING.replace('"t"', '"time"'), "line 1: .*missing required field `t`"),
        (READING + READING[:30] + "\n" + READING, "line 2"),
        (READING.replace("}", ', "event": "start", "format": 2}'), "needs a newer apneastream"),
        (READING.replace("}", ', "event": "silence", "fields": {"bed": "a", "seconds": "x"}}'), "line 1"),
        (READING.replace("pc60fw", "viatom"), "no line holds a reading of viatom"),
    ],
)
def test_a_bad_capture_is_refused_with_its_line(tmp_path, content, message):
    (path := tmp_path / "a.capture.jsonl").write_text(content)
    with pytest.raises(InputError, match=message):
        list(Capture(path).messages(Config(), Health()))


def test_a_capture_goes_on_after_a_crash_in_the_middle_of_a_line(tmp_path):
    (path := tmp_path / "a.capture.jsonl").write_text(READING + READING[:30])
    assert len(list(read_capture(path))) == 1
    with CaptureWriter(path, Health()) as writer:
        writer.add(Line(T0, "pc60fw", "", "home", "start", profile="child"), [])
    assert [line.event for line in read_capture(path)] == [None, "start"]
    assert CaptureSource([path], Config()).config.for_bed("home").profile == "child"
    assert CaptureSource([path], Config({"profile": "adult"})).config.for_bed("home").profile == "adult"


def test_a_silence_that_overtook_a_packet_is_written_before_it(tmp_path):
    packet, silence = Packet("home", []), Silence("home", 20.0)
    its_own, overload = (
        Condition("home", "loss", "off"),
        Condition("home", "overloaded", "late", ("spo2",), 3),
    )
    with CaptureWriter(path := tmp_path / "a.capture.jsonl", Health()) as writer:
        writer.add(Line(T0, "plx", "00", "home"), [packet, its_own])
        writer.add(Line(T0, "plx", "01", "home"), [])
        writer.scoring([silence, Silence("a bed on MQTT", 20.0)], T0)
        writer.scoring([packet, its_own, overload], T0)
    assert [line.decision() or line.hex for line in read_capture(path)] == [silence, "00", "01", overload]
    assert all({"t", "device", "hex"} <= json.loads(line).keys() for line in path.read_text().splitlines())


def test_a_capture_spoils_no_other_file_and_a_full_disk_stops_only_the_capture(tmp_path):
    (path := tmp_path / "night.csv").write_text("time,spo2\n")
    with pytest.raises(InputError, match="no capture"):
        CaptureWriter(path, Health())
    with CaptureWriter(Path("/dev/full"), health := Health()) as writer:
        writer.add(Line(T0, "plx", "00", "home"), [])
    assert "Scoring goes on" in health.faults["capture"]
