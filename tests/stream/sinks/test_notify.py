import asyncio

import aiohttp
import numpy as np
import pytest

from replay.errors import InputError
from replay.recording import open_recording
from stream.core.frame import Frame
from stream.core.health import Health
from stream.core.messages import EndNight, Night, Output
from stream.engine.config import Config
from stream.runtime.app import build_service
from stream.sinks import delivery
from stream.sinks.notify import child, pacing, wording
from stream.sinks.notify.settings import URL_VARIABLE, NotifySettings
from stream.sinks.notify.sink import Notifier, send_test
from stream.sinks.store.archive import Archive
from stream.sources.recording import RecordingSource
from tests.stream.faulty_feeds import Watched, healthy, oximeter
from tests.stream.feeds import Collector, Script, crash, until
from tests.stream.sinks.receiver import SECRET, Receiver
from tests.stream.sinks.store.folders import RULES_ONLY, oxygen
from tests.support import free_port

NIGHT = Night("ann", "n", 0.0, "adult", False)


def alert(at_s, name="spo2_critical", state="firing"):
    cause = {"cause": None} if name.endswith("lost") else {}
    return {
        "type": "alert",
        "id": "a",
        "decided_at": at_s,
        "name": name,
        "state": state,
        "message": str(at_s),
        **cause,
    }


def episode(at_s, name="spo2_critical", lasts_s=60):
    ticks = range(at_s + 30, at_s + lasts_s + 1, 30)
    indexes = [{"type": "index", "id": "i", "decided_at": tick, "final": False} for tick in ticks]
    return [alert(at_s, name), *indexes, alert(at_s + lasts_s, name, "resolved")]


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


def play(records, earlier=(), done=lambda: True, live=True, spo2=(70,), **settings):
    async def main():
        sink = Notifier(NotifySettings(**settings), Health(), None, live)
        await sink.open()
        sink.resume(NIGHT, earlier)
        await sink.write([Output(NIGHT, Frame.of(spo2_clean=np.resize(spo2, 14_400)), records)])
        await until(done)
        await sink.close()

    asyncio.run(main())


@pytest.mark.parametrize(
    ("records", "spo2", "expected"),
    [
        (episode(0) + episode(300) + episode(600, "spo2_low"), [94], [0, 300]),
        (episode(0, "spo2_lost", 20) + episode(300, "spo2_lost", 20), [94], [0, 300]),
        (episode(0, "spo2_lost", 600)[:1] + episode(60, "signal_lost", 600), [np.nan], [0]),
        (episode(0) + episode(300, "spo2_low", 630), [85], [0, 300]),
        (episode(0) + episode(300, "spo2_low", 1200), [85] * 30 + [94] * 30, [0]),
        (episode(0) + episode(300, "apnea_long") + episode(600, "apnea_long"), [94], [0, 300]),
        (episode(0, "spo2_low") + episode(300) + episode(600, "apnea_long"), [70], [0, 300, 600]),
        (episode(0) + episode(300, "signal_lost") + episode(600, "signal_lost"), [70], [0, 300]),
        (
            [each for at_s in range(0, 14_400, 300) for each in episode(at_s, "spo2_low")],
            [85],
            [0, 900, 4500, 11_700],
        ),
        (episode(0, "rate_high"), [70], []),
    ],
)
def test_a_repeat_is_sent_only_if_it_is_urgent_or_worse_or_lasts_or_comes_much_later(
    sent, records, spo2, expected
):
    play(records, spo2=spo2)
    assert sorted(int(text.body) for text in sent) == expected


def test_a_second_loss_is_sent_by_the_wall_clock_since_no_signal_marks_the_time(sent, monkeypatch):
    monkeypatch.setattr(pacing, "LOSS_LASTS_S", 0.05)
    play([alert(600, "signal_lost")], earlier=episode(0, "signal_lost"), done=lambda: sent)
    assert [text.body for text in sent] == ["600"]


def test_a_severe_night_sends_every_critical_alert_and_few_others(sent, nights):
    source = RecordingSource([open_recording(nights / "polygraphy" / "a03r.edf")])
    asyncio.run(build_service(RULES_ONLY, [source], sinks=[heard := Collector()]).run())
    critical = [r for r in heard.records if (r.get("name"), r.get("state")) == ("spo2_critical", "firing")]
    assert [each.body for each in sent if "Very low" in each.title] == [r["message"] for r in critical]
    assert sent[0].title.endswith("Very low oxygen") and sent[-1].title.endswith("night summary")
    assert len(sent) <= len(critical) + 3 and "severe" in sent[-1].body


def live_night(folder, *feeds, until_s):
    """What a monitor's watchdog made of these packets, through a service, which is then stopped."""
    messages = Watched(*feeds, until_s=until_s, end=False).messages
    asyncio.run(build_service(RULES_ONLY, [Script(messages)], state=folder).run())


def test_taking_the_ring_off_in_the_morning_sends_the_summary_alone(sent, tmp_path):
    hours_s = 7 * 3600
    live_night(tmp_path, oximeter(healthy(hours_s), packet_s=10, clock=0.0), until_s=hours_s + 600)
    (night,) = Archive(tmp_path).nights()
    assert Archive(tmp_path).latest(night.bed, night.id, "index")["ended_by"] == "morning"
    assert [text.title for text in sent] == ["bed: night summary"]


def test_a_loss_in_mid_night_is_sent(sent, tmp_path):
    live_night(tmp_path, oximeter(healthy(3600), packet_s=10, clock=0.0), until_s=3600 + 600)
    assert (sent[0].title, sent[0].priority) == ("bed: Signal lost", "medium")


def test_the_second_summary_of_a_night_that_went_on_replaces_the_first(sent, tmp_path):
    spo2 = healthy(6000)
    watched = Watched(oximeter(spo2, until=900, packet_s=10), oximeter(spo2, since=5400, packet_s=10))
    asyncio.run(build_service(RULES_ONLY, [Script(watched.messages)], state=tmp_path).run())
    first, second = (text.body for text in sent if text.title.endswith("summary"))
    assert "not being watched" in first and "replaces" not in first
    assert second.startswith("The night went on, so this replaces") and "Signal lost (1)" in second


def test_a_snooze_on_the_dashboard_holds_back_repeats_until_it_ends_but_never_a_critical_alert(
    sent, tmp_path, monkeypatch
):
    monkeypatch.setattr(delivery, "PUT_OFF_S", 0.02)
    config = Config(RULES_ONLY.tables | {"notify": {"quiet_s": 0}})
    packets = oxygen("ann", (96, 100), (87, 200), (96, 200), (87, 200), (70, 100))
    url = f"http://127.0.0.1:{(port := free_port())}/api/ack?bed=ann&name=spo2_low"

    async def main():
        service = build_service(config, [Script(packets[:30], hold=True)], http=f"127.0.0.1:{port}")
        (board,) = (sink.board for sink in service.sinks if sink.name == "http")
        running = asyncio.create_task(service.run())
        await until(lambda: sent)
        async with aiohttp.ClientSession(raise_for_status=True) as nurse:
            await nurse.post(f"{url}&snooze_s=600")
            for packet in packets[30:70]:
                await service.inbox.put(packet)
            await until(lambda: board.beds["ann"].alerts["spo2_low"]["decided_at"] > 500)
            await asyncio.sleep(0.2)
            assert len(sent) == 1
            await nurse.delete(url)
            await until(lambda: len(sent) == 2)
            await nurse.post(f"{url}&snooze_s=600")
        for packet in packets[70:]:
            await service.inbox.put(packet)
        service.stop()
        await running

    asyncio.run(main())
    assert [text.title for text in sent[:3]] == ["ann: Low oxygen"] * 2 + ["ann: Very low oxygen"]


def test_an_overload_is_told_once_and_not_for_each_bed(sent):
    async def main():
        sink = Notifier(NotifySettings(), Health(), None, live=True)
        await sink.open()
        await sink.write(
            [Output(NIGHT._replace(bed=bed), Frame(0, 0, {}), [alert(0, "overloaded")]) for bed in "abc"]
        )
        await sink.close()

    asyncio.run(main())
    assert [text.title for text in sent] == ["All beds: Alerts are late"]


def test_a_restart_does_not_start_the_messages_over(sent):
    play(episode(600, "spo2_low"), earlier=episode(0))
    assert sent == []


def test_old_alerts_do_not_pass_for_the_present(sent):
    play([alert(0)], live=False)
    assert (sent[0].title, sent[0].priority) == ("ann (replay): Very low oxygen", "low")
    late = wording.as_of_now(child.Text("ann", "SpO2 is 61%.", "high"), 1200, "spo2_low", "resolved")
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
