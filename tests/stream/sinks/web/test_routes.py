import csv
import io

import numpy as np
import pytest

from replay.chunk import Chunk
from replay.errors import InputError
from replay.simulator.sensors import simulate
from stream.core.messages import Packet, Silence
from tests.stream.sinks.web.serving import AWKWARD_NAME, Served, oximeter
from tests.support import wait_until

NIGHT = simulate(AWKWARD_NAME, seed=1, duration_s=3000, rate_per_h=60)
BED = {"bed": AWKWARD_NAME}


@pytest.fixture(scope="module")
def served():
    with Served() as running:
        running.play(NIGHT, 0, 2700)
        running.play(NIGHT, 2700, 3000)  # Too little for the archive to have stored yet.
        yield running


def test_health_names_faults_and_the_provider_in_use(served):
    health = served.get("/healthz").json()
    assert (health["status"], health["beds"], health["faults"]) == ("ok", 1, {})
    loaded = served.service.engine.models.loaded
    assert health["models"].keys() == loaded.keys()
    assert health["provider"] == next(iter(loaded.values())).provider
    served.service.health.faults["store"] = "the disk is full"
    health = served.get("/healthz").json()
    del served.service.health.faults["store"]
    assert (health["status"], health["faults"]) == ("degraded", {"store": "the disk is full"})


def test_health_is_not_ok_while_a_bed_cannot_be_seen():
    with Served() as served:
        served.play(oximeter("a", (96, 60), (71, 30)))
        served.send(Silence("a", 4000))
        wait_until(lambda: served.rows()["a"]["state"] == "stale")
        row, health = served.rows()["a"], served.get("/healthz").json()
        assert (health["status"], health["unseen"]) == ("degraded", {"a": row["unseen"]})
        assert (row["spo2"], row["spo2_lowest"], row["last_spo2"]) == (None, None, 71)
        served.end("a")
        assert served.get("/healthz").json()["status"] == "ok"


def test_metrics_are_served_as_prometheus_text(served):
    reply = served.get("/metrics")
    assert reply.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    assert b"apneastream_ahi{bed=" in reply.body


def test_the_ward_the_bed_and_the_night_agree(served):
    row = served.rows()[AWKWARD_NAME]
    bed, night = served.get("/api/bed", **BED).json(), served.get("/api/night", **BED).json()
    assert row["simulated"] and "rate_high" in [alert["name"] for alert in row["alerts"]]
    assert row["ahi"] == bed["index"]["ahi"] == night["trend"]["ahi"][-1] == pytest.approx(60, abs=10)
    assert len(night["events"]) == sum(bed["index"]["counts"].values())
    assert bed["traces"]["spo2"]["values"][-1] == row["spo2"]
    overview = night["overview"]["spo2"]
    assert len(overview["values"]) / overview["rate_hz"] == pytest.approx(3000)
    assert min(overview["values"]) == pytest.approx(bed["index"]["spo2_nadir"], abs=1)


def test_signals_reach_from_the_archive_up_to_the_present(served):
    traces = served.get("/api/signals", **BED, start_s=2000, end_s=3100).json()["traces"]
    (whole,) = NIGHT.slices(3000)
    spo2 = next(chunk.values for chunk in whole.chunks if chunk.role == "spo2")
    np.testing.assert_allclose(traces["spo2"]["values"], spo2[2000:], atol=0.01)
    assert (traces["flow"]["start_s"], len(traces["flow"]["values"])) == (2000, 5000)


def test_downloads_keep_the_name_as_text(served):
    reply = served.get("/api/events.csv", **BED)
    assert {row["bed"] for row in csv.DictReader(io.StringIO(reply.body.decode("utf-8-sig")))} == {
        AWKWARD_NAME
    }
    assert reply.headers["Content-Disposition"].startswith("attachment; filename*=UTF-8''img_src_x_onerror_")
    assert b"Obstructive apnea" in served.get("/api/events.edf", **BED).body


@pytest.mark.parametrize(
    ("path", "query", "status"),
    [
        ("/api/bed", {}, 400),
        ("/api/bed", {"bed": "nobody"}, 404),
        ("/api/night", {"bed": "nobody"}, 404),
        ("/api/report", {**BED, "night": "never"}, 404),
        ("/api/signals", BED, 400),
        ("/api/signals", {**BED, "start_s": "nan", "end_s": 5}, 400),
        ("/api/signals", {**BED, "start_s": 0, "end_s": 10**6}, 400),
        ("/api/signals", {**BED, "start_s": 10**30, "end_s": 10**30 + 1}, 400),
        ("/api/end-night", BED, 405),
        ("/api/live", {}, 400),
    ],
)
def test_a_bad_request_is_refused(served, path, query, status):
    assert served.get(path, **query).status == status


def test_a_busy_port_is_a_clear_error(served):
    with pytest.raises(InputError, match="Choose another address"), Served(served.port):
        pass


def test_a_night_ends_by_a_post_and_only_once():
    night = simulate("a", duration_s=120, roles=["spo2"])
    with Served() as served:
        served.play(night, 0, 60)
        first = served.rows()["a"]["night"]
        assert served.get("/api/end-night", "POST", bed="nobody").status == 404
        assert served.get("/api/end-night", "POST", bed="a", night="yesterday").status == 409
        assert served.get("/api/end-night", "POST", bed="a", night=first).status == 202
        wait_until(lambda: served.rows()["a"]["state"] == "ended")
        assert served.get("/api/end-night", "POST", bed="a").status == 409
        assert served.get("/api/night", bed="a", night=first).json()["index"]["final"]


def test_alerts_and_trend_are_back_after_a_restart(tmp_path):
    options = {"state": tmp_path, "service": {"keep_nights_open": True}}
    with Served(**options) as served:
        served.play(simulate("a", seed=1, duration_s=3000, rate_per_h=60, roles=["spo2"]))
        before = served.rows()["a"]
    with Served(**options) as served:
        wait_until(lambda: served.rows()["a"]["trend"] == before["trend"])
        after = served.rows()["a"]
    assert after["alerts"] == before["alerts"] != []
    assert (after["state"], after["ahi"], after["spo2"]) == ("stale", before["ahi"], None)
    assert (after["last_spo2"], after["last_spo2_age_s"]) == (before["spo2"], None)
    assert "started again" in after["unseen"]


def test_a_bed_is_in_the_ward_from_its_first_sample():
    with Served() as served:
        served.send(Packet("new", [Chunk("spo2", NIGHT.start, 1.0, np.array([97], np.float32))]))
        row = wait_until(lambda: served.rows().get("new"))
        assert (row["state"], row["duration_s"], row["spo2"], row["ahi"]) == ("live", 0, None, None)
        assert served.get("/api/bed", bed="new").json()["night"] == row["night"]
        served.send(Packet("new", [Chunk("spo2", NIGHT.start + 1, 1.0, np.full(19, 96, np.float32))]))
        wait_until(lambda: served.rows()["new"]["spo2"] == 96)
