import asyncio
import json
import sys

import numpy as np
import pytest

from apneastream import Archive, Config, InputError, Operator, Sink, analyze, simulate, write_edf
from stream.runtime import plugins
from stream.runtime.app import build_service
from stream.sources.recording import RecordingSource
from tests.stream.feeds import START, Collector

NIGHT = simulate("bed", 1, 1500, 40, ("spo2", "pulse", "flow"))


def doing(act):
    class Plugin(Operator):
        name = "plugin"

        def process(self, frame):
            if frame.end > frame.start:
                act(frame)

    return [Plugin]


def vandal(frame):
    frame.signals["spo2_clean"][:] = 50
    frame.valid["spo2"][:] = False
    frame.records[0]["duration"] = None
    frame.records.clear()
    frame.evidence.clear()
    frame.notes.append((frame.end, "ahi", 0))


@pytest.fixture(scope="module")
def plain():
    return analyze(NIGHT)


@pytest.mark.parametrize(
    ("act", "fails"),
    [
        (lambda f: f.emit("event", f.end, kind="snore", onset=f.end - 700.0, duration=690.0), False),
        (lambda f: f.emit("event", f.end, kind="snore", onset=f.end - 1), False),
        (
            lambda f: f.emit("event", np.int64(f.end), kind="snore", loud=np.float32("nan"), at=np.ones(2)),
            False,
        ),
        (vandal, False),
        (lambda f: f.emit("event", f.end, kind="snore", id=1, time=2.0, caveat=3), False),
        (lambda f: f.emit("event", f.end, kind="snore", duration=-5), True),
        (lambda f: sys.exit("no"), True),
        (lambda f: f.emit("event", f.end, onset=1), True),
        (lambda f: f.emit("event", f.end, kind="snore", onset=float("inf")), True),
        (lambda f: f.emit("mine", f.end, value=object()), True),
        (lambda f: f.emit("index", f.end, ahi=0), True),
        (lambda f: f.emit("alert", f.end, name="mine"), True),
    ],
)
def test_whatever_an_operator_does_the_rest_is_unchanged(plain, act, fails, tmp_path):
    night = analyze(NIGHT, operators=doing(act))
    assert night.index.pop("failed_operators", None) == (["plugin"] if fails else None)
    night.index["counts"].pop("snore", None)
    assert night.index == plain.index
    assert [event for event in night.events if event["kind"] != "snore"] == plain.events
    assert all(isinstance(event[key], str) for event in night.events for key in ("id", "time"))
    json.dumps(night.events, allow_nan=False)


def test_an_operator_may_add_fields_to_events_and_to_the_index(plain):
    def annotate(frame):
        frame.notes.append((frame.end, "supine_s", np.int64(5)))
        for record in frame.records:
            record["position"] = "supine"

    night = analyze(NIGHT, operators=doing(annotate))
    assert night.index == plain.index | {"supine_s": 5} and night.events[0]["position"] == "supine"


def test_a_sink_that_hangs_holds_up_no_replay(monkeypatch):
    class Hanging(Sink):
        async def write(self, outputs):
            await asyncio.Future()

    monkeypatch.setattr(plugins, "HUNG_S", 0.1)
    service = build_service(Config(), [RecordingSource([NIGHT], chunk_s=60)], sinks=[kept := Collector()])
    service.sinks.append(plugins.PluginSink(Hanging(), service.health))
    asyncio.run(service.run())
    assert kept.records[-1]["final"] and "no answer" in service.health.faults["sink plugin"]


@pytest.mark.parametrize("name", ["index", "desaturation", "mqtt", "profile", "beds"])
def test_a_name_that_is_taken_is_refused(name):
    with pytest.raises(InputError, match=f"{name!r} is taken"):
        Config(operators=[type("Mine", (Operator,), {"name": name})])


def test_two_plugins_cannot_share_a_name_and_each_must_be_of_its_kind():
    with pytest.raises(InputError, match="is taken"):
        Config(operators=doing(print) + doing(print))
    with pytest.raises(InputError, match="subclass of Operator"):
        analyze(NIGHT, operators=[Sink])
    with pytest.raises(InputError, match=r"nowhere\.py"):
        Config({"plugins": {"sinks": ["nowhere.py:Mine"]}})


PLUGINS = f"""
import numpy as np
from apneastream import Chunk, Packet, Settings, Sink, Source

class Level(Settings):
    percent: float = 97

class Steady(Source):
    name, settings_type, live = "steady", Level, False

    async def run(self, inbox):
        await inbox.put("no packet")
        values = self.settings.percent + np.arange(120) % 2
        await inbox.put(Packet("mine", [Chunk("spo2", {START}, 1.0, values)]))

class Broken(Source):
    live = False

    async def run(self, inbox):
        raise OSError("unplugged")

class Place(Settings):
    path: str

class Nadir(Sink):
    name, settings_type = "nadir", Place

    async def write(self, outputs):
        for record in (record for output in outputs for record in output.records):
            if record.get("final"):
                open(self.settings.path, "w").write(str(record["spo2_nadir"]))

class Spoiler(Sink):
    async def write(self, outputs):
        for output in outputs:
            for values in output.frame.signals.values():
                values -= 30
            for record in output.records:
                record.clear()
        raise ValueError("spoiled")
"""


def test_sources_and_sinks_load_from_beside_the_config_and_take_settings(cli, tmp_path):
    (folder := tmp_path / "ward").mkdir()
    (folder / "json.py").write_text(PLUGINS)  # Its name shadows nothing.
    tables = """[plugins]
sources = ["json.py:Broken", "json.py:Steady"]
sinks = ["json.py:Spoiler", "json.py:Nadir"]
[nadir]
path = "nadir.txt"
[steady]
"""
    (folder / "c.toml").write_text(tables + "percent = 91")
    done = cli("run", "--config", "ward/c.toml", "--state", "state", "--jsonl", "-", cwd=tmp_path)
    assert json.loads(done.stdout.splitlines()[-1])["final"], done.stderr
    assert (tmp_path / "nadir.txt").read_text() == "91.0"
    archive = Archive(tmp_path / "state")
    assert archive.signals("mine", archive.nights()[0].id)["spo2"].values.min() == 91
    assert "unplugged" in done.stderr and "put a Packet" in done.stderr

    write_edf(NIGHT, tmp_path / "night.edf")
    done = cli("replay", "night.edf", "--config", "ward/c.toml", "--jsonl", "-", cwd=tmp_path)
    assert done.returncode == 2 and "spoiled" in done.stderr
    assert any(json.loads(line).get("final") for line in done.stdout.splitlines())

    (folder / "c.toml").write_text(tables + "precent = 91")
    done = cli("run", "--config", "ward/c.toml", cwd=tmp_path)
    assert done.returncode == 2 and "Did you mean 'percent'" in done.stderr
