import asyncio

import pytest

from replay.errors import InputError
from stream.core.frame import Frame
from stream.core.health import Health
from stream.core.messages import EndNight, Night, Output
from stream.engine.config import Config
from stream.runtime.app import build_service
from stream.sinks import delivery
from stream.sinks.notify import child, pacing, wording
from stream.sinks.notify.settings import URL_VARIABLE, NotifySettings
from stream.sinks.notify.sink import Notifier, send_test
from tests.stream.feeds import Script, crash, until
from tests.stream.sinks.receiver import SECRET, Receiver
from tests.stream.sinks.store.folders import oxygen

NIGHT = Night("ann", "n", 0.0, "adult", False)


def alert(at_s, name="spo2_low", priority="medium", value=88, state="firing"):
    fields = {"name": name, "priority": priority, "value": value, "state": state, "message": str(at_s)}
    return {"type": "alert", "id": f"{name}/{at_s}", "decided_at": at_s, **fields}


def index(at_s):
    return {"type": "index", "id": "i", "decided_at": at_s, "final": False}


@pytest.fixture
def sent(monkeypatch):
    """Stands in for the child process, where only the choice of messages is tested."""
    texts = []

    async def send(url, batch):
        texts.extend(batch)
        return len(batch)

    async def usable(urls):
        return [True]

    monkeypatch.setenv(URL_VARIABLE, "unused")
    monkeypatch.setattr(child, "send", send)
    monkeypatch.setattr(child, "usable", usable)
    return texts


def play(records, earlier=(), done=lambda: True, live=True, **settings):
    async def main():
        sink = Notifier(NotifySettings(**settings), Health(), None, live)
        await sink.open()
        sink.resume(NIGHT, earlier)
        await sink.write([Output(NIGHT, Frame(0, 0, {}), records)])
        await until(done)
        await sink.close()

    asyncio.run(main())


def episode(at_s, lasts_s=60, **fields):
    return [alert(at_s, **fields), index(at_s + lasts_s), alert(at_s + lasts_s, state="resolved", **fields)]


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        (episode(0) + episode(600) + episode(1200), [0]),
        (episode(0) + episode(600, lasts_s=900), [0, 600]),
        (episode(0) + episode(600, value=82), [0, 600]),
        (episode(0) + episode(600, priority="high"), [600, 0]),
        (episode(0) + episode(600, name="signal_lost"), [0, 600]),
        ([record for at_s in range(0, 28_800, 1200) for record in episode(at_s)], [0, 3600, 10_800, 25_200]),
        (episode(0, priority="low"), []),
    ],
)
def test_a_repeat_is_sent_only_if_it_is_worse_or_lasts_or_comes_much_later(sent, records, expected):
    play(records)
    assert [int(text.body) for text in sent] == expected


def test_a_second_loss_is_sent_by_the_wall_clock_since_no_signal_marks_the_time(sent, monkeypatch):
    monkeypatch.setitem(pacing.LASTS_S, "medium", 0.05)
    play([alert(600, "signal_lost")], earlier=episode(0, name="signal_lost"), done=lambda: sent)
    assert [text.body for text in sent] == ["600"]


def test_a_restart_does_not_start_the_messages_over(sent):
    play(episode(600), earlier=episode(0))
    assert sent == []


def test_old_alerts_do_not_pass_for_the_present(sent):
    play([alert(0, priority="high")], live=False)
    assert (sent[0].title, sent[0].priority) == ("ann (replay): Low oxygen", "low")
    late = wording.as_of_now(child.Text("ann", "SpO2 is 61%.", "high"), 1200, "resolved")
    assert late == ("ann", "20 min ago: SpO2 is 61%. It has since cleared.", "low")


def test_a_night_reaches_an_ntfy_server_through_an_outage_and_a_kill(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(delivery, "FIRST_PAUSE_S", 0.01)
    night = oxygen("ann", (96, 1500), (70, 120), (96, 600))

    async def run(config, messages, ready, killed):
        script = Script(messages, hold=True)
        service = build_service(config, [script], state=tmp_path / "state")
        running = asyncio.create_task(service.run())
        await until(lambda: running.done() or (script.done() and ready(service.health.faults)))
        assert SECRET not in str(service.health.faults)
        service.stop() if not killed else running.cancel()
        await (crash(running) if killed else running)

    with Receiver(lambda body: 503) as phone:
        (tmp_path / "urls").write_text(f"# mine\n{phone.ntfy_url}\n")
        config = Config({"notify": {"url_file": str(tmp_path / "urls")}})
        asyncio.run(run(config, night, lambda faults: "notify" in faults, killed=True))
        phone.answer = lambda body: 200
        asyncio.run(run(config, [EndNight("ann")], lambda faults: True, killed=False))
    *alerts, summary = phone.taken
    assert 1 <= len(alerts) == len({each["title"] for each in alerts})
    assert all("SpO2" in each["message"] and each["priority"] in ("high", "max") for each in alerts)
    assert (summary["title"], summary["topic"]) == ("ann: night summary", SECRET)
    assert (summary["priority"], summary["icon"]) == ("default", None)
    for words in ("90% interval", "Lowest SpO2 70%", "Low oxygen (1)", "Not a medical device"):
        assert words in summary["message"]
    assert SECRET not in caplog.text
    assert SECRET.encode() not in (tmp_path / "state" / "state.sqlite").read_bytes()


def test_a_test_message_goes_to_each_url_and_a_failure_names_none(monkeypatch):
    with Receiver() as good, Receiver(lambda body: 403) as bad:
        monkeypatch.setenv(URL_VARIABLE, f"{good.ntfy_url} {bad.ntfy_url}")
        results = send_test(NotifySettings())
    assert [ok for _, ok in results] == [True, False]
    assert [body["title"] for body in good.taken] == ["apneastream: test"]
    assert SECRET not in str(results)


@pytest.mark.parametrize(
    ("url", "settings", "cause"),
    [(f"nonsense://{SECRET}", {}, "URL 1"), ("", {}, "no URL"), ("", {"url_file": SECRET}, "cannot read")],
)
def test_an_unusable_url_is_refused_without_being_quoted(monkeypatch, url, settings, cause):
    monkeypatch.setenv(URL_VARIABLE, url)
    with pytest.raises(InputError, match=cause) as error:
        play([], **settings)
    assert SECRET not in str(error.value)
