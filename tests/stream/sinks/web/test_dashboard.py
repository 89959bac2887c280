"""The pages, in headless Chromium."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from replay.recording import ArrayRecording
from replay.simulator.sensors import simulate
from stream.core.events import EVENT_KINDS, EventKind
from stream.core.messages import Silence
from stream.core.words import WORDS
from stream.engine.scoring import packets
from stream.operators.base import Operator
from stream.sinks.report.figures import UNKNOWN
from stream.sinks.web.settings import TOKEN_VARIABLE
from tests.stream.sinks.web.serving import AWKWARD_NAME, TOKEN, Served, oximeter
from tests.support import free_port

WORSENING = simulate("worse", seed=2, duration_s=4000, rate_per_h=[(0, 0), (900, 70)])
SHORT = simulate("short", duration_s=60, roles=["spo2"])
PAINTED = """canvas => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const near = (i, colour) => colour.every((value, k) => Math.abs(data[i + k] - value) < 12);
  const count = (colour) => data.filter((_, i) => i % 4 === 0 && near(i, colour)).length;
  return { spo2: count([0x1b, 0x6f, 0x96]), apnea: count([0xbf, 0x3f, 0x27]) };
}"""


@pytest.fixture
def served():
    with Served(beds={"cot": {"profile": "child"}}) as running:
        yield running


def row(page, bed):
    return page.locator(f'tr[data-bed="{bed}"]')


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_the_ward_follows_the_beds_without_a_reload(page, served):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(served.url)
    expect(page.get_by_text("No bed is being watched")).to_be_visible()
    expect(page.get_by_text("Not a medical device")).to_be_visible()
    served.play(SHORT, bed="cot")
    served.play(WORSENING, 0, 800)
    expect(page.locator("#ward-rows .name a")).to_have_text(["cot", "worse"])
    expect(row(page, "cot").locator(".tag")).to_have_text(["Simulated", "Child: not validated"])
    expect(row(page, "cot").locator(".pulse .value, .ahi .value, .rate .value")).to_have_text([UNKNOWN] * 3)
    expect(page.locator("#ward-caveats")).to_contain_text("children")

    served.play(WORSENING, 800, 4000)
    expect(row(page, "worse").locator('[data-alert="rate_high"] .chip')).to_contain_text("Many events")
    expect(page.locator("#ward-rows .name a")).to_have_text(["worse", "cot"])
    expect(row(page, "worse").locator(".ahi .value")).to_have_text(f"{served.rows()['worse']['ahi']:.1f}")
    expect(row(page, "worse").locator(".rate")).to_contain_text("rising")
    expect(row(page, "worse").locator(".now")).to_contain_text("lately, and rising.")
    expect(page).to_have_title(re.compile("^[◆●] 1 "))

    served.send(Silence("cot", 4000))
    expect(row(page, "cot")).to_contain_text("No data for 1 h 7 min")
    expect(row(page, "cot").locator(".spo2")).to_have_text(re.compile(rf"^{UNKNOWN}was 9\d%, 1 h 7 min ago"))
    assert all(url.startswith(served.url) for url in requests)


def test_a_bed_shows_its_night_and_the_signals_around_an_event(page, served):
    served.play(WORSENING, 0, 3700, bed=AWKWARD_NAME)
    page.goto(served.url)
    page.get_by_role("link", name=AWKWARD_NAME).click()
    expect(page.locator("#bed-name")).to_have_text(AWKWARD_NAME)
    expect(page.locator("main img")).to_have_count(0)
    expect(page.locator("#methods")).to_be_hidden()
    page.get_by_text("Other estimates").click()
    expect(page.locator("#methods")).to_contain_text("Breathing sensors", use_inner_text=True)
    served.play(WORSENING, 3700, 3900, bed=AWKWARD_NAME)
    night = served.get("/api/night", bed=AWKWARD_NAME).json()
    expect(page.locator("#event-rows tr")).to_have_count(len(night["events"]))
    expect(page.locator("#ecg-chart")).to_be_visible()
    for chart in ("#live-chart", "#night-chart"):
        assert min(page.locator(chart).evaluate(PAINTED).values()) > 100

    page.locator("#event-kind").select_option("apnea")
    first, second, *_ = (event for event in night["events"] if event["kind"] == "apnea")
    oldest = page.locator("#event-rows tr").last
    expect(oldest.locator("td").first).to_have_text(first["time"][11:19])
    expect(oldest).to_contain_text(f"Apnea, {first['cause']}")
    oldest.click()
    expect(page.locator("#detail-title")).to_contain_text(first["time"][11:19])
    page.wait_for_function(f"() => ({PAINTED})(document.querySelector('#detail-chart')).spo2 > 100")
    expect(page.locator("#detail-earlier")).to_be_disabled()
    page.locator("#detail-later").click()
    expect(page.locator("#detail-title")).to_contain_text(second["time"][11:19])

    page.set_viewport_size({"width": 360, "height": 700})
    assert fits(page)
    with page.expect_popup() as report:
        page.get_by_role("link", name="Night report").click()
    expect(report.value.locator("h1").first).to_have_text(f"Night report: {AWKWARD_NAME}")
    expect(report.value.get_by_text("This night has not ended yet")).to_be_visible()


def test_ending_a_night_asks_first(page, served):
    served.play(SHORT, bed="..")
    page.goto(f"{served.url}/#bed=..")
    page.get_by_role("button", name="End this night").click()
    page.get_by_role("button", name="Keep monitoring").click()
    assert served.rows()[".."]["state"] == "live"
    page.get_by_role("button", name="End this night").click()
    page.get_by_role("button", name="End the night").click()
    expect(page.locator("#bed-notices")).to_contain_text("This night ended")
    expect(page.locator("#end-night")).to_be_hidden()


def test_a_lost_server_shows_and_the_page_comes_back_by_itself(page):
    port = free_port()
    with Served(port) as served:
        served.play(SHORT)
        page.goto(served.url)
        expect(row(page, "short")).to_be_visible()
    expect(page.get_by_text("Nothing here is up to date")).to_be_visible()
    expect(row(page, "short").locator(".spo2 .value")).to_have_css("text-decoration-line", "line-through")
    with Served(port) as served:
        served.play(SHORT, bed="new")
        served.service.health.faults["store"] = "<b>the disk is full</b>"
        expect(page.locator("#ward-rows .name a")).to_have_text(["new"])
        expect(page.locator("#offline")).to_be_hidden()
        expect(page.locator("#faults")).to_contain_text("<b>the disk is full</b>")


def test_a_server_that_goes_quiet_counts_as_lost(page, served):
    page.clock.install()
    page.route_web_socket("**/api/live*", lambda socket: socket.send('{"faults": {}, "beds": []}'))
    page.goto(served.url)
    expect(page.locator("#connection")).to_have_text("● Connected")
    page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 60)
    expect(page.locator("#offline")).to_be_visible()


def test_two_hundred_beds_fit_a_phone_and_can_be_searched(page, served):
    for number in range(200):
        served.send(served.packet(SHORT, bed=f"room-{number:03}-{'w' * 50}"))
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(served.url)
    expect(page.locator("#ward-rows tr")).to_have_count(200)
    assert fits(page)
    page.get_by_label("Find a bed").fill("M-137")
    expect(page.locator("#ward-rows tr:visible")).to_have_count(1)


def test_a_browser_signs_in_with_the_token(page, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with Served() as served:
        served.play(SHORT)
        page.goto(served.url)
        page.get_by_label("Access token").fill("wrong")
        page.get_by_role("button", name="Sign in").click()
        expect(page.get_by_text("That is not the token")).to_be_visible()
        page.get_by_label("Access token").fill(TOKEN)
        page.get_by_role("button", name="Sign in").click()
        expect(row(page, "short")).to_be_visible()
        assert TOKEN not in page.url


def test_an_estimate_withheld_for_an_irregular_rhythm_says_why(page, served):
    rr_ms = np.random.default_rng(0).uniform(450, 1200, 2500)
    night = ArrayRecording("irregular", SHORT.start, {"rr": (np.cumsum(rr_ms) / 1000, rr_ms)})
    for packet in packets(night, 1800):
        served.send(packet)
    page.goto(served.url)
    expect(row(page, "irregular").locator(".ahi")).to_have_text(re.compile(f"^{UNKNOWN}Withheld.*irregular"))
    row(page, "irregular").click()
    expect(page.locator("#methods tr").first).to_have_text(re.compile("Heartbeat model.*irregular.*withheld"))
    expect(page.locator("#event-empty")).to_contain_text("cannot be seen")


def test_the_pages_follow_the_theme_and_put_readings_first_on_a_phone(page, served):
    served.play(oximeter("low", (96, 60), (61, 60), (94, 20)))
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(served.url)
    for scheme, colour in (("light", "rgb(244, 245, 247)"), ("dark", "rgb(12, 14, 18)")):
        page.emulate_media(color_scheme=scheme)
        expect(page.locator("body")).to_have_css("background-color", colour)
    for reading, alert in (("#ward .spo2", "#ward .alert"), (".tile", "#bed-alerts .alert")):
        tops = [page.locator(part).first.bounding_box()["y"] for part in (reading, alert)]
        assert tops[0] < tops[1] < 400 and fits(page)
        page.goto(f"{served.url}/#bed=low")
        expect(page.locator("#bed-alerts .alert").first).to_be_visible()


class Noises(Operator):
    name = "noises"
    needs = (("spo2",),)

    def process(self, frame):
        for kind, onset in (("snore", 10), ("<i>cough</i>", 30)):
            frame.emit("event", frame.end, kind=kind, onset=onset, duration=10)


def test_a_new_kind_of_event_shows_whether_or_not_it_is_declared(page, monkeypatch):
    monkeypatch.setitem(EVENT_KINDS, "snore", EventKind("Snoring spell", ("breathing",), causes=("nasal",)))
    monkeypatch.setitem(WORDS["kinds"], "snore", "Snoring spell")
    with Served(plugins={"operators": [f"{__name__}:Noises"]}) as served:
        served.play(oximeter("a", (96, 60)))
        page.goto(f"{served.url}/#bed=a")
        expect(page.locator("#event-rows td:nth-child(3)")).to_have_text(["<i>cough</i>", "Snoring spell"])
        expect(page.locator("#event-kind option")).to_contain_text(["Snoring spells", "<i>cough</i>s"])
        expect(page.locator("#edit-kind option")).to_contain_text(["Snoring spell, nasal"])


def test_an_answer_to_another_alert_does_not_quiet_a_bed_that_cannot_be_seen(page, served):
    page.goto(served.url)
    source = page.locator('script[type="module"]').evaluate("script => script.src")

    def sounds(*alerts):
        bed = {"state": "stale", "age_s": 600, "priority": "medium", "alerts": alerts}
        ask = "async ([url, bed]) => (await import(new URL('alerts.js', url))).unanswered(bed)"
        return page.evaluate(ask, [source, bed])

    answered = {"priority": "medium", "acknowledged": "2026-01-01T23:00:00+00:00"}
    assert sounds() == "medium"
    assert sounds(answered | {"name": "spo2_low"}) == "medium"
    assert sounds({"name": "rate_high", "priority": "low", "acknowledged": None}) == "medium"
    assert sounds(answered | {"name": "signal_lost", "cause": None}) is None
    assert sounds(answered | {"name": "overloaded"}) is None


def test_a_bed_without_an_oximeter_is_not_called_free_of_alerts(page, served):
    served.play(simulate("strap", duration_s=60, roles=["ecg"]))
    page.goto(served.url)
    expect(row(page, "strap").locator(".status")).to_have_text("Oxygen is not watched")


def test_a_night_in_progress_reads_the_same_everywhere(page, served):
    served.play(WORSENING, 0, 1500)
    page.goto(f"{served.url}/#bed=worse")
    listed, tile = page.locator("#bed .nights .index"), page.locator(".tile", has_text="AHI")
    expect(listed).to_contain_text("from breathing")
    served.play(WORSENING, 1500, 2100)
    now = served.rows()["worse"]
    for place in (tile, listed):
        expect(place).to_contain_text(
            f"{now['ahi']:.1f} ({now['ahi_low']:.1f}\N{EN DASH}{now['ahi_high']:.1f})"
        )

    page.locator("#event-kind").select_option("apnea")
    page.locator("#event-rows tr").first.locator("a, button").click()
    page.get_by_role("button", name="Reject event").click()
    expect(tile).to_contain_text(re.compile("reviewed.*The ward shows the automatic AHI"))
