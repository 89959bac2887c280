import asyncio
import subprocess
from shutil import which

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from replay.chunk import Chunk
from replay.recording import ArrayRecording
from stream.core.messages import EndNight, Packet, Silence
from stream.core.models import ModelSet
from stream.engine.engine import Engine
from stream.engine.scoring import packets
from stream.sinks.prometheus import BEDS_PER_SLICE, LINGER_S, Metrics


class Ward:
    def __init__(self):
        self.now = 0.0
        self.engine = Engine(models=ModelSet(()), raise_errors=True)
        self.metrics = Metrics(self.engine, clock=lambda: self.now)

    def send(self, *messages):
        outputs = self.engine.process(messages)
        asyncio.run(self.metrics.write(outputs))
        return outputs

    def sleep(self, spo2, bed="a", simulated=False):
        signals = {"spo2": (1, spo2), "pulse": (1, 60 + np.arange(len(spo2)) % 2)}
        recording = ArrayRecording(bed, 1.7e9, signals, simulated=simulated)
        return self.send(*(packet._replace(bed=bed) for packet in packets(recording, 600)))

    def text(self):
        return asyncio.run(self.metrics.render())

    def scrape(self, bed="a"):
        """Values by name, or by name and the other labels' values."""
        found = {}
        for family in text_string_to_metric_families(self.text().decode()):
            for sample in family.samples:
                labels, name = dict(sample.labels), sample.name.removeprefix("apneastream_")
                if labels.pop("bed", None) == bed:
                    found[(name, *labels.values()) if labels else name] = sample.value
        return found


@pytest.fixture
def ward():
    return Ward()


def dips(count):
    return np.tile(np.interp(np.arange(120), [0, 60, 80, 90, 120], [97, 97, 91, 97, 97]), count)


def low():
    return np.concatenate([dips(10), np.linspace(97, 84, 30), 84 + np.arange(100) % 2])


def test_a_bed_shows_its_latest_index_and_readings(ward):
    outputs = ward.sleep(dips(20), simulated=True)
    index = [record for output in outputs for record in output.records if record["type"] == "index"][-1]
    found = ward.scrape()
    for name in "ahi", "hourly_rate", "odi3", "odi4", "valid_hours":
        assert found[name] == index[name] > 0
    assert found["events_total", "desaturation"] == 20
    assert (found["spo2_percent"], found["pulse_per_minute"]) == (97, 61)
    assert found["signal_quality_ratio", "spo2"] == found["bed_info", "odi3", "adult", "true"] == 1
    assert ("events_total", "apnea") not in found


def test_a_live_bed_appears_with_its_first_sample_each_night(ward):
    for t in 1.7e9, 1.8e9:
        assert ward.send(Packet("a", [Chunk("spo2", t, 1.0, np.full(1, 97, np.float32))])) == []
        found = ward.scrape()
        assert found["night_ended"] == found["alert_firing", "signal_lost"] == 0
        ward.send(EndNight("a"))


def test_unknown_values_are_absent(ward):
    ward.sleep(np.zeros(900))
    found = ward.scrape()
    assert not {"ahi", "ahi_low", "hourly_rate", "odi3", "spo2_percent"} & found.keys()
    assert (found["signal_valid", "spo2"], found["alert_firing", "signal_lost"]) == (0, 1)
    assert b"NaN" not in ward.text()


def test_a_silent_feed_has_no_present_readings(ward):
    ward.sleep(dips(10))
    ward.send(Silence("a", 20.0))
    found = ward.scrape()
    assert found["silent_seconds"] == 20 and "ahi" in found
    assert "spo2_percent" not in found and ("signal_valid", "spo2") not in found


def test_an_ended_night_lingers_and_then_leaves_with_its_alerts(ward):
    ward.sleep(low())
    ward.send(EndNight("a"))
    ward.now = LINGER_S - 1
    found = ward.scrape()
    assert found["night_ended"] == found["alert_firing", "spo2_low"] == 1
    assert "ahi" in found and "spo2_percent" not in found
    ward.now = LINGER_S
    assert ward.scrape() == {}


def test_the_next_night_starts_from_zero_and_stays(ward):
    ward.sleep(low())
    ward.send(EndNight("a"))
    ward.sleep(dips(1))
    ward.now = 2 * LINGER_S
    found = ward.scrape()
    assert found["alert_firing", "spo2_low"] == found["night_ended"] == 0
    assert "ahi" not in found


def test_alerts_and_counts_survive_a_restart_and_a_redelivery(ward):
    outputs = ward.sleep(low())
    restarted = Ward()
    restarted.metrics.resume(outputs[0].night, [record for output in outputs for record in output.records])
    assert restarted.scrape()["alert_firing", "spo2_low"] == 1
    asyncio.run(restarted.metrics.write(outputs))
    assert restarted.scrape() == ward.scrape()


def test_the_engine_reports_on_itself(ward):
    ward.sleep(dips(1))
    health = ward.engine.health
    health.problem("bad_payload", "no", 3)
    health.gauges["lag_seconds"], health.queue_depths["inbox"], health.faults["store"] = 0.5, 7, "full"
    found = ward.scrape(bed=None)
    assert (found["beds"], found["lag_seconds"], found["queue_depth", "inbox"]) == (1, 0.5, 7)
    assert (found["dropped_total", "bad_payload"], found["fault", "store"]) == (3, 1)


@pytest.mark.skipif(not which("promtool"), reason="needs promtool")
def test_any_bed_name_stays_text_in_a_scrape_that_promtool_accepts(ward):
    names = ['a"} 1', "back\\n\\", "<b>Zoë 床", *(f"bed{i}" for i in range(BEDS_PER_SLICE))]
    for name in names:
        ward.sleep(dips(1), name)
    assert [ward.scrape(name)["spo2_percent"] for name in names[:3]] == [97] * 3
    check = subprocess.run(["promtool", "check", "metrics"], input=ward.text(), capture_output=True)
    # Its only complaint may be of style: valid_hours keeps the name that it has in records.
    assert [line for line in check.stderr.decode().splitlines() if "valid_hours" not in line] == []


def test_a_scrape_of_many_beds_lets_scoring_go_on(ward):
    night, frame, records = ward.sleep(dips(10))[-1]
    fleet = [(night._replace(bed=f"bed{i}"), frame, records) for i in range(1000)]

    async def main():
        await ward.metrics.write(fleet)
        scrape, turns = asyncio.create_task(ward.metrics.render()), 0
        while not scrape.done():
            await ward.metrics.write([(night._replace(bed=f"late{turns}"), frame, records)])
            await asyncio.sleep(0)
            turns += 1
        return scrape.result(), turns

    text, turns = asyncio.run(main())
    assert text.count(b'apneastream_ahi{bed="bed') == 1000
    assert text.count(b"\n") / turns < 100
