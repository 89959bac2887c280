import asyncio
import threading
import time

import pytest

from replay.errors import InputError
from stream.core.frame import Frame
from stream.core.health import Health
from stream.core.messages import Night, Output
from stream.runtime.app import build_service
from stream.sinks import delivery
from stream.sinks.store.archive import Archive
from stream.sinks.webhook import URL_VARIABLE, Webhook, WebhookSettings
from tests.stream.feeds import Script, crash, stored, until
from tests.stream.sinks.receiver import SECRET, Receiver
from tests.stream.sinks.store.folders import RULES_ONLY, oxygen
from tests.support import free_port

DIP = oxygen("a", (96, 120), (70, 120), (96, 900))


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(delivery, "FIRST_PAUSE_S", 0.002)
    monkeypatch.setattr(Webhook, "max_pause_s", 0.01)
    monkeypatch.setattr(Webhook, "flush_s", 60)


@pytest.fixture
def receiver(monkeypatch):
    with Receiver() as running:
        monkeypatch.setenv(URL_VARIABLE, running.url)
        yield running


def outputs(*ids, state="firing"):
    alerts = [{"type": "alert", "id": id, "name": id.lower(), "state": state} for id in ids]
    return [Output(Night("a", "n", 0.0, "adult", False), Frame(0, 0, {}), [{"type": "index"}, *alerts])]


async def send(*ids, **settings):
    health = Health()
    sink = Webhook(WebhookSettings(**settings), health)
    await sink.open()
    await sink.write(outputs(*ids))
    await sink.close()
    return health


def ids(bodies):
    return "".join(body["id"] for body in bodies)


@pytest.mark.parametrize(
    ("statuses", "attempts", "expected", "failed"),
    [
        ((), 3, "ab", 0),
        ((503, 429), 3, "aaab", 0),
        ((500, 500, 500), 3, "aaab", 1),
        ((404,), 3, "ab", 1),
        ((307,), 3, "ab", 1),
        ((503,) * 20, None, "a" * 21 + "b", 0),
    ],
)
def test_alerts_go_out_in_order_and_are_retried(receiver, statuses, attempts, expected, failed):
    answers = iter(statuses)
    receiver.answer = lambda body: next(answers, 204)
    health = asyncio.run(send("a", "b", attempts=attempts))
    assert ids(receiver.seen) == expected
    assert health.problems["webhook_failed"] == failed
    assert not health.faults


def test_an_alert_that_the_receiver_chokes_on_holds_up_only_its_own_kind(receiver):
    receiver.answer = lambda body: 500 if body["id"] == "a" and not receiver.taken else 204
    asyncio.run(send("a", "A", "b"))
    assert ids(receiver.taken) == "baA"


def test_what_has_long_resolved_is_given_up_but_what_still_fires_is_not(receiver, monkeypatch):
    receiver.answer = lambda body: 503

    async def main():
        sink = Webhook(WebhookSettings(), Health())
        await sink.open()
        await sink.write(outputs("a", "b") + outputs("A", state="resolved"))
        later = time.time() + 2 * delivery.KEEP_PAST_S
        monkeypatch.setattr(time, "time", lambda: later)
        await until(lambda: sink.health.problems["webhook_failed"])
        receiver.answer = lambda body: 204
        await sink.close()

    asyncio.run(main())
    assert sorted(ids(receiver.taken)) == ["A", "b"]


@pytest.mark.parametrize("killed", [True, False])
def test_alerts_outlast_an_outage_and_a_restart_and_then_come_once(receiver, tmp_path, killed):
    async def run(messages, ready, killed=False):
        script = Script(messages, hold=True)
        service = build_service(RULES_ONLY, [script], state=tmp_path)
        running = asyncio.create_task(service.run())
        await until(lambda: service.ready.is_set() and script.done() and ready(service))
        service.stop() if not killed else running.cancel()
        await (crash(running) if killed else running)

    receiver.answer = lambda body: 503
    asyncio.run(run(DIP, lambda service: "webhook" in service.health.faults, killed))
    receiver.answer = lambda body: 204
    for _ in range(2):
        asyncio.run(run([], lambda service: True))
    alerts = [record for record in stored(Archive(tmp_path))["a"] if record["type"] == "alert"]
    assert {alert["state"] for alert in alerts} == {"firing", "resolved"}
    assert receiver.taken == alerts
    assert not Archive(tmp_path).query("SELECT * FROM deliveries")


def test_a_receiver_that_hangs_holds_nothing_up_and_every_loss_is_counted(receiver, monkeypatch):
    monkeypatch.setattr(Webhook, "flush_s", 0.1)
    monkeypatch.setattr(delivery, "MAX_WAITING", 3)
    over = threading.Event()
    receiver.answer = lambda body: over.wait(60) and 503
    problems = asyncio.run(send(*"abcde", timeout_s=120)).problems
    over.set()
    assert problems == {"webhook_overflow": 2, "webhook_unsent": 3}


def test_a_dead_receiver_is_a_fault_that_does_not_reveal_the_url(tmp_path, caplog):
    (tmp_path / "url").write_text(f"http://127.0.0.1:{free_port()}/{SECRET}\n")
    health = asyncio.run(send("a", url_file=str(tmp_path / "url"), attempts=2))
    assert "Gave up" in caplog.text
    told = caplog.text + health.faults["webhook"]
    assert SECRET not in told and "127.0.0.1" not in told


@pytest.mark.parametrize("url", [SECRET, f"ftp://127.0.0.1/{SECRET}", f"http://127.0.0.1:{SECRET}"])
def test_a_bad_url_is_refused_without_being_quoted(monkeypatch, url):
    monkeypatch.setenv(URL_VARIABLE, url)
    for settings in {}, {"url_file": url}:
        with pytest.raises(InputError, match="URL") as error:
            asyncio.run(send(**settings))
        assert SECRET not in str(error.value)
