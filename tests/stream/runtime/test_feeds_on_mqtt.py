"""Faulty feeds through a real broker into `run`, as the alerts, the ward and the store show them."""

import json
import time
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
import pytest

from replay.chunk import Chunk
from stream.core.messages import Condition, EndNight, Packet
from stream.sinks.store.archive import Archive
from stream.transport.mqtt import payloads, topics
from tests.stream.faulty_feeds import falling, healthy, in_order, oximeter, restamped, strap
from tests.stream.feeds import START, Bedside, night, unbroken
from tests.stream.forked import Forked
from tests.support import Mosquitto, find_program, free_port, wait_until

CONFIG = """
[models]
enabled = false
[alerts]
silent_s = 15
[service]
end_after_silence_s = 25
shed_lag_s = 3600
[[mqtt.map]]
topic = "home/{bed}/spo2"
channels = { spo2 = "" }
hold_s = 600
[[mqtt.map]]
topic = "home/{bed}/#"
channels = { spo2 = "" }
"""
HOUR = 3600
BATTERY = Condition("", "battery_low", "Charge the ring.", ("spo2",), 9)
SINKING = np.concatenate([healthy(100), [70] * 100, healthy(1200), [70] * 200]).astype(np.float32)
DIPPING = np.resize(np.float32([97] * 40 + [95, 93] + [92] * 16 + [93, 95]), 4000)
STAMPS = {"stuck": lambda s: START + 60, "zero": lambda s: 0.0, "millis": lambda s: 1000 * s}


class Ward:
    def __init__(self, folder, broker, bedside):
        self.bedside, self.state, self.port = bedside, folder / "state", free_port()
        (folder / "config.toml").write_text(CONFIG)
        self._log = folder / "log"
        self._log.touch()
        self._command = [
            "run",
            "--mqtt",
            broker.url,
            "--state",
            self.state,
            "--http",
            f"127.0.0.1:{self.port}",
        ]
        self._command += ["--config", folder / "config.toml"]

    def start(self):
        seen = len(self.bedside.statuses)
        self.engine = Forked(self._command, self._log)
        self.bedside.wait_online(seen)

    def send(self, bed, messages):
        self.bedside.send([message._replace(bed=bed) for message in messages])

    def get(self, path):
        try:
            with urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=60) as answer:
                return answer.read().decode()
        except HTTPError as error:
            with error:
                return error.read().decode()

    def row(self, bed):
        return next((row for row in json.loads(self.get("/api/ward"))["beds"] if row["bed"] == bed), {})

    def records(self, bed, **fields):
        return [r for r in list(self.bedside.records) if r.items() >= {"bed": bed, **fields}.items()]

    def wait(self, bed, count=1, **fields):
        wait_until(lambda: len(self.records(bed, **fields)) >= count, what=f"{fields} of {bed}")
        return self.records(bed, **fields)[count - 1]

    def finish(self, bed, messages):
        self.send(bed, [*messages, EndNight(bed)])
        return self.wait(bed, final=True)


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    if not find_program("mosquitto"):
        pytest.skip("needs Mosquitto")
    folder = tmp_path_factory.mktemp("ward")
    with Mosquitto(folder / "broker", "max_queued_messages 100000") as broker, Bedside(broker) as bedside:
        ward = Ward(folder, broker, bedside)
        ward.start()
        try:
            # These wait on the wall clock, so they all begin now.
            for fault, stamp in STAMPS.items():
                ward.send(fault, [*oximeter(healthy(60)), *restamped(oximeter(falling(120, 90), 60), stamp)])
            bedside.publish(topics.condition_topic("stuck"), payloads.write_condition(BATTERY))
            ward.send("offline", oximeter(healthy(600), packet_s=10))
            for value in b"96", b"70":
                bedside.publish("apneastream/slow/samples/spo2", value)
                bedside.publish("home/changes/spo2", value)
                time.sleep(1.1)
            yield ward
        finally:
            ward.engine.kill()
            ward.engine.wait()


@pytest.mark.parametrize("bed", ["slow", "changes"])
def test_one_low_number_and_nothing_after_it_raises_the_critical_alert(ward, bed):
    assert ward.wait(bed, name="spo2_critical")["value"] == 70
    wait_until(lambda: ward.row(bed)["spo2"] == 70)
    assert not ward.records(bed, name="signal_lost")


@pytest.mark.parametrize("fault", STAMPS)
def test_useless_stamps_are_alerted_by_name_and_no_reading_stays_on_show(ward, fault):
    lost = ward.wait(fault, name="signal_lost")
    assert ("milliseconds" if fault == "millis" else "stuck") in lost["cause"] and lost["last_spo2"] == 70
    assert ward.wait(fault, name="spo2_critical")["priority"] == "high"
    wait_until(lambda: f'spo2_percent{{bed="{fault}"}}' not in ward.get("/metrics"))
    wait_until(lambda: ward.row(fault)["spo2"] in (None, 70))


def test_useless_stamps_are_a_fault_for_as_long_as_they_come(ward):
    def faulty():
        ward.send("unwell", restamped(oximeter(healthy(20)), STAMPS["zero"]))
        return "time stamps" in ward.get("/healthz")

    wait_until(faulty)
    assert ward.wait("stuck", name="battery_low")["message"] == BATTERY.text


def test_a_gateway_that_was_offline_for_90_minutes_leaves_one_night(ward):
    assert ward.wait("offline", final=True)["ended_by"] == "silence"
    ward.send("offline", [*oximeter(healthy(7200), 6000, packet_s=10), EndNight("")])
    assert ward.wait("offline", 2, final=True)["valid_hours"] == pytest.approx(0.5, abs=0.01)
    assert [each.duration_s for each in Archive(ward.state).nights("offline")] == [7200]


@pytest.mark.parametrize("skew_s", [30, -120])
def test_a_strap_and_an_oximeter_whose_clocks_differ_are_both_scored(ward, skew_s):
    bed = f"skew{skew_s}"
    final = ward.finish(bed, in_order(strap(300), oximeter(falling(300, 200), clock=START + skew_s)))
    assert min(final["quality"]["spo2"], final["quality"]["rr"]) > 0.95
    assert 210 <= ward.wait(bed, name="spo2_critical")["decided_at"] <= 215


@pytest.mark.parametrize("bed", ["among", "after"])
def test_a_backlog_resolves_nothing_and_is_counted_or_reported(ward, bed):
    backlog, live = oximeter(SINKING, 200, 1400, 5), oximeter(SINKING, 1400)
    mixed = [p for i in range(20) for p in (live[i], *backlog[12 * i : 12 * (i + 1)])] + live[20:]
    final = ward.finish(bed, oximeter(SINKING, 0, 200) + (mixed if bed == "among" else live + backlog))
    assert ward.records(bed, name="spo2_critical", state="firing")
    assert not [r for r in ward.records(bed, state="resolved") if r["name"] in ("spo2_low", "spo2_critical")]
    assert final["decided_at"] == 1600 and f"{10 if bed == 'among' else 20} min of SpO2" in final["feed_note"]


def test_an_hour_that_is_sent_again_counts_once(ward):
    live = oximeter(DIPPING, packet_s=20)
    final = ward.finish("resent", live[:190] + oximeter(DIPPING, 100, 3700, 45) + live[190:])
    assert final["odi3"] == unbroken(live)["bed"][-1]["odi3"] > 50 and final["decided_at"] == 4000


def test_the_oximeter_s_loss_after_a_fall_is_urgent_although_the_cannula_has_slipped(ward):
    spo2 = falling(600, 400, to=84)
    spo2[420:] = np.nan
    ward.send("slipped", in_order(oximeter(spo2, packet_s=5), arriving(night("", 200, roles=("flow",)))))
    assert "breathing" in ward.wait("slipped", name="signal_lost")["cause"]
    lost = ward.wait("slipped", name="spo2_lost")
    assert (lost["priority"], lost["last_spo2"], lost["decided_at"]) == ("high", 84, 440)


def arriving(packets):
    return [packet._replace(arrived=packet.chunks[0].t + 5) for packet in packets]


def test_nulls_all_day_and_a_start_in_1970_give_a_night_for_each_sleep_in_order_of_arrival(ward):
    day = np.concatenate([healthy(HOUR), np.full(23 * HOUR, np.nan, np.float32)])
    ward.send("days", [*oximeter(np.tile(day, 2), packet_s=600), EndNight("")])
    ward.send("days", [Packet("", [Chunk("spo2", 5.0, 1.0, healthy(900))]), EndNight("")])
    ward.wait("days", 3, final=True)
    assert [each.id[:8] for each in Archive(ward.state).nights("days")] == [
        "20260313",
        "20260314",
        "19700101",
    ]


def test_a_bed_that_was_live_at_a_clean_stop_is_shown_and_alerts_unless_it_comes_back(ward):
    spo2 = healthy(300)
    for bed in "gone", "back":
        ward.send(bed, oximeter(spo2, 0, 90, 10))
        ward.wait(bed, type="index", decided_at=90)
    ward.engine.terminate()
    assert ward.engine.wait(90) == 0
    first = ward.wait("back", final=True)
    ward.start()
    ward.send("back", [*oximeter(spo2, 150, packet_s=10), EndNight("")])
    assert wait_until(lambda: ward.row("gone"))["state"] == "stale"
    assert ward.wait("gone", name="signal_lost")["last_spo2"] == spo2[89]
    assert ward.wait("back", 2, final=True)["night"] != first["night"]
    assert len(ward.records("gone", final=True)) == 1
