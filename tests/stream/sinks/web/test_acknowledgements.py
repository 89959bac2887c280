from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from replay.errors import InputError
from stream.core.alerts import PRIORITIES
from stream.core.messages import Packet
from stream.sinks.store.archive import Archive
from stream.sinks.web.acknowledgements import CRITICAL_QUIET_S, MAX_SNOOZE_S, Acknowledgement
from tests.stream.sinks.web.serving import Served, oximeter
from tests.support import wait_until

SNOOZES = st.none() | st.integers(1, MAX_SNOOZE_S)


def alert(priority="medium", id="first", name="spo2_low", **more):
    return {"name": name, "priority": priority, "id": id, "state": "firing", "decided_at": 60, **more}


@pytest.mark.parametrize(
    ("snooze_s", "later", "after_s", "lowest", "quiet"),
    [
        (None, alert(), 30_000, 87, True),
        (None, alert(id="next"), 1, 87, False),
        (None, alert(), 1, 84, True),
        (None, alert(), 1, 83, False),
        (900, alert(id="next"), 899, 87, True),
        (900, alert(), 900, 87, False),
        (900, alert(), -1, 87, False),
        (900, alert(id="next", cause="another"), 1, 87, False),
    ],
)
def test_what_an_answer_covers(snooze_s, later, after_s, lowest, quiet):
    assert Acknowledgement.of(alert(), 1000, snooze_s, 87).covers(later, 1000 + after_s, lowest) == quiet


@given(*[st.sampled_from(PRIORITIES)] * 2, SNOOZES, st.integers(0, 300), st.sampled_from(["first", "next"]))
def test_neither_a_worse_alert_nor_a_critical_one_that_goes_on_stays_quiet(was, now, snooze_s, after_s, id):
    quiet = Acknowledgement.of(alert(was), 0, snooze_s, None).covers(alert(now, id), after_s, None)
    if PRIORITIES.index(now) < PRIORITIES.index(was):
        assert not quiet
    elif now == "high":
        assert quiet == (id == "first" and after_s < min(snooze_s or CRITICAL_QUIET_S, CRITICAL_QUIET_S))


@pytest.mark.parametrize(
    ("later", "adopted"),
    [(alert(id="next"), True), (alert(id="next", decided_at=301), False), (alert("high", "next"), False)],
)
def test_an_answer_from_before_a_stop_takes_up_only_the_same_alert_going_on(later, adopted):
    left = Acknowledgement("first", "medium", 0, carried=True).settled(later, 10, None)
    assert left == (Acknowledgement("next", "medium", 0) if adopted else None)


def answers(served):
    return {alert["name"]: alert["acknowledged"] for alert in served.rows()["a"]["alerts"]}


def test_an_answer_is_shared_kept_over_a_restart_and_ended_by_a_deeper_fall(tmp_path):
    night = oximeter("a", (96, 60), (88, 120), (82, 60), (88, 700))
    options = {"state": tmp_path, "service": {"keep_nights_open": True}}
    with Served(**options) as served:
        served.play(night, 0, 180)
        assert answers(served) == {"spo2_low": None}
        reply = served.get("/api/ack", "POST", bed="a", name="spo2_low", snooze_s=900).json()
        at, until = (datetime.fromisoformat(reply[key]) for key in ("acknowledged", "acknowledged_until"))
        assert (until - at).total_seconds() == 900
        assert served.get("/api/bed", bed="a").json()["alerts"][0]["acknowledged"] == reply["acknowledged"]
    with Served(**options) as served:
        assert answers(served) == {"spo2_low": reply["acknowledged"]}
        served.play(night, 180, 240)
        assert answers(served) == {"spo2_low": None}
        wait_until(lambda: not Archive(tmp_path).standing_acknowledgements())
        served.play(night, 240)
        assert answers(served) == {"spo2_low": None}


def test_after_a_clean_stop_the_bed_is_shown_and_its_answer_goes_on_into_the_next_night(tmp_path):
    def send(served, since_s):
        (samples,) = served.packet(oximeter("a", (88, 400)), since_s, since_s + 150).chunks
        served.send(Packet("a", [samples]))
        return wait_until(lambda: (row := served.rows().get("a")) and row["spo2"] and row["alerts"] and row)

    tables = {"state": tmp_path, "live": True, "alerts": {"silent_s": 3600}}
    with Served(**tables) as served:
        first = send(served, 0)
        acknowledged = served.get("/api/ack", "POST", bed="a", name="spo2_low").json()["acknowledged"]
    with Served(**tables) as served:
        row = wait_until(lambda: (row := served.rows()["a"])["last_spo2"] and row)
        assert (row["state"], row["night"], row["spo2"]) == ("stale", first["night"], None)
        assert served.get("/healthz").json()["unseen"] == {"a": row["unseen"]}
        assert send(served, 200)["night"] != first["night"]
        assert answers(served) == {"spo2_low": acknowledged}


def test_a_wrong_answer_is_refused_and_a_right_one_outlives_a_bad_disk(monkeypatch):
    def refuse(*_):
        raise InputError("the disk is full")

    with Served() as served:
        served.play(oximeter("a", (96, 60), (88, 120)))
        low = {"bed": "a", "name": "spo2_low"}
        refusals = [
            ({"bed": "a"}, 400),
            *((low | {"snooze_s": text}, 400) for text in (0, -5, "nan", "1e3", MAX_SNOOZE_S + 1)),
            (low | {"bed": "nobody"}, 404),
            (low | {"name": "spo2_critical"}, 409),
            (low | {"id": "an earlier one"}, 409),
        ]
        assert [(q, served.get("/api/ack", "POST", **q).status) for q, _ in refusals] == refusals
        assert served.get("/api/ack", **low).status == 405
        assert answers(served) == {"spo2_low": None}

        monkeypatch.setattr(Archive, "set_acknowledgement", refuse)
        assert served.get("/api/ack", "POST", **low).json()["acknowledged"] == answers(served)["spo2_low"]
        assert served.service.health.problems["http_archive"] == 1
        assert served.get("/api/ack", "DELETE", **low).json()["acknowledged"] is answers(served)["spo2_low"]
