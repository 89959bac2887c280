from contextlib import ExitStack, contextmanager

import pytest
from prometheus_client.parser import text_string_to_metric_families

from replay.simulator.sensors import simulate
from stream.core.health import Health
from stream.core.models import ModelSet
from stream.sinks.report.settings import ReportSettings
from stream.sinks.store.archive import find_archives
from stream.sinks.web.cluster import ClusterWeb
from stream.sinks.web.nights import History
from stream.sinks.web.settings import TOKEN_VARIABLE
from tests.stream.sinks.web.serving import AWKWARD_NAME, TOKEN, Running, Served, fetch, oximeter
from tests.support import wait_until

BEARER = {"Authorization": f"Bearer {TOKEN}"}
CALM = simulate("calm", duration_s=900, rate_per_h=0, roles=["spo2"])
BUSY = simulate(AWKWARD_NAME, duration_s=900, rate_per_h=60, roles=["spo2"])


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """A slow machine must not pass for a dead worker, which refuses the connection at once."""
    monkeypatch.setattr("stream.sinks.web.cluster.ANSWER_WITHIN_S", 60)
    monkeypatch.setattr("stream.sinks.web.cluster.METRICS_WITHIN_S", 60)


@contextmanager
def gateway(urls, folder=None):
    history = History(lambda: find_archives(folder) if folder else [], ModelSet(), ReportSettings())
    site = ClusterWeb("0", None, lambda: urls, Health(), history)
    with Running() as loop:
        loop.start(site.open()).result()
        try:
            yield lambda path, method="GET", **query: fetch(site.address.port, path, method, BEARER, **query)
        finally:
            loop.start(site.close()).result()


def states(get):
    return [(row["bed"], row["state"]) for row in get("/api/ward").json()["beds"]]


def series(get, name):
    families = list(text_string_to_metric_families(get("/metrics").body.decode()))
    assert len({family.name for family in families}) == len(families)
    return [sample.labels for family in families for sample in family.samples if sample.name == name]


def test_one_ward_covers_a_changing_list_of_workers():
    urls = []
    with Served() as one, Served() as two, gateway(urls) as get:
        one.play(CALM)
        two.play(BUSY)
        assert states(get) == []
        urls += [one.url, two.url]
        wait_until(lambda: states(get) == [(AWKWARD_NAME, "live"), ("calm", "live")])
        assert get("/api/targets").json() == [{"targets": [f"127.0.0.1:{w.port}" for w in (one, two)]}]
        assert get("/healthz").json().items() >= {"status": "ok", "beds": 2}.items()
        first, second = ({"worker": f"127.0.0.1:{w.port}"} for w in (one, two))
        assert series(get, "apneastream_beds") == [first, second]
        assert series(get, "apneastream_ahi") == [first | {"bed": "calm"}, second | {"bed": AWKWARD_NAME}]

        assert len(get("/api/bed", bed=AWKWARD_NAME).json()["traces"]["spo2"]["values"]) == 300
        assert get("/api/night", bed=AWKWARD_NAME).json()["events"]
        assert "attachment" in get("/api/events.csv", bed="calm").headers["Content-Disposition"]
        assert get("/api/night", bed="nobody").status == get("/api/bed", bed="nobody").status == 404
        assert get("/api/end-night", "POST", bed="calm").status == 202
        wait_until(lambda: ("calm", "ended") in states(get))


def test_a_dead_workers_bed_is_stale_until_another_takes_it_up(tmp_path):
    with ExitStack() as doomed, Served() as heir:
        worker = doomed.enter_context(Served(state=tmp_path / "worker-0"))
        worker.play(CALM)
        with gateway([worker.url, heir.url], tmp_path) as get:
            assert states(get) == [("calm", "live")]
            doomed.close()
            wait_until(lambda: states(get) == [("calm", "stale")])
            bed = get("/api/bed", bed="calm").json()
            assert (bed["spo2"], bed["faults"]) == (None, {f"worker at {worker.url}": "does not answer"})
            assert get("/healthz").json()["workers"] == {worker.url: "down", heir.url: "ok"}
            assert "does not answer" in get("/healthz").json()["unseen"]["calm"] == bed["unseen"]
            assert bed["priority"] == "medium" and bed["last_spo2"] > 90
            assert get("/api/night", bed="calm").json()["duration_s"] == 900
            assert get("/api/ack", "POST", bed="calm", name="spo2_low").status == 502
            assert series(get, "apneastream_fault") == [
                {"worker": f"127.0.0.1:{worker.port}", "part": "worker"}
            ]

            heir.play(CALM)
            wait_until(lambda: states(get) == [("calm", "live")])
            assert get("/api/night", bed="calm").status == 200


def test_a_bed_on_two_workers_is_listed_once_by_the_one_that_heard_it_last():
    with Served() as old, Served() as new:
        old.play(CALM, 0, 60)
        old.web.board.beds["calm"].heard_at -= 600
        new.play(CALM, 0, 120)
        with gateway([old.url, new.url]) as get:
            assert [row["duration_s"] for row in get("/api/ward").json()["beds"]] == [120]


def test_answers_notes_edits_and_history_reach_every_worker_and_retired_ones(tmp_path):
    with Served(state=tmp_path / "worker-1") as retired:
        retired.play(simulate("a", duration_s=120, roles=["spo2"], start=CALM.start - 86400))
    with Served(state=tmp_path / "worker-0") as worker, gateway([worker.url], tmp_path) as get:
        worker.play(oximeter("a", (96, 60), (86, 120)))
        wait_until(lambda: states(get) == [("a", "live")])
        acknowledged = get("/api/ack", "POST", bed="a", name="spo2_low").json()["acknowledged"]
        assert get("/api/ward").json()["beds"][0]["alerts"][0]["acknowledged"] == acknowledged

        worker.end("a")
        assert get("/api/beds").json()[0]["nights"] == 2
        for row in get("/api/nights", bed="a").json():
            night = {"bed": "a", "night": row["night"]}
            assert get("/api/note", "POST", body='{"text": "new mask"}', **night).status == 200
            edit = get("/api/edits", "POST", body='{"op": "lights", "off": 30}', **night).json()
            assert [found["id"] for found in get("/api/night", **night).json()["edits"]] == [edit["id"]]
        assert [(r["note"], r["reviewed"]) for r in get("/api/nights").json()] == [("new mask", True)] * 2
        assert get("/api/edits", "DELETE", **night).status == 200
        assert [r["reviewed"] for r in get("/api/nights").json()] == [True, False]
