"""A nurse's night and a week at home, played in headless Chromium."""

import os
import re
from statistics import median

from playwright.sync_api import expect

from replay.edf.writer import write_edf
from replay.simulator.sensors import DEFAULT_START, simulate
from stream.sinks.notify.settings import URL_VARIABLE
from tests.stream.sinks.receiver import Receiver
from tests.stream.sinks.web.serving import AWKWARD_NAME, Served, fetch, oximeter
from tests.support import APNEASTREAM, free_port, listening, wait_until

DAY_S = 86400
# The beeps still reach the real audio graph. This only notes their pitch.
LISTEN = """window.beeps = [];
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (at) { beeps.push(this.frequency.value); start.call(this, at); };"""


def test_the_nurse_answers_an_alert_over_a_restart_and_corrects_a_night(page, tmp_path, monkeypatch):
    monkeypatch.setattr("stream.sinks.web.site.PUSH_EVERY_S", 0.25)
    falling = oximeter("ann", (96, 700), (87, 120), (61, 60), (94, 20))
    options = {"port": free_port(), "state": tmp_path, "service": {"keep_nights_open": True}}
    desk = page.context.new_page()
    page.add_init_script(LISTEN)
    low, critical = (f'tr[data-bed="ann"] [data-alert="{name}"]' for name in ("spo2_low", "spo2_critical"))

    with Served(**options) as served:
        served.play(simulate("bob", seed=1, duration_s=1800, rate_per_h=25, roles=["spo2", "flow"]))
        served.end("bob")
        served.play(falling, 0, 820)
        desk.goto(f"{served.url}/#bed=ann")
        page.goto(served.url)
        expect(page.locator(low)).to_have_attribute("data-priority", "medium")
        page.get_by_role("button", name="Sound is off").click()
        expect(page.locator("#sound")).to_have_text("Sound is on")
        page.wait_for_function("() => beeps.includes(660)")
        page.locator(low).get_by_label("Snooze").select_option(label="30 min")
        expect(desk.locator("#bed-alerts")).to_contain_text(re.compile("Acknowledged .*, quiet until"))
    expect(page.locator("#offline")).to_be_visible()

    with Served(**options) as served:
        expect(page.locator("#offline")).to_be_hidden()
        expect(page.locator(low)).to_contain_text("Acknowledged")
        assert not page.evaluate("beeps.includes(880)")
        served.play(falling, 820)
        page.wait_for_function("() => beeps.includes(880)")
        expect(page.locator(low).get_by_role("button", name="Acknowledge")).to_be_visible()
        expect(page.locator(critical)).to_contain_text(re.compile("SpO2 is 9[45]% now, and was 61%"))
        expect(page.locator(".lowest .reading")).to_have_attribute("data-priority", "high")
        desk.locator('[data-alert="spo2_critical"]').get_by_role("button", name="Acknowledge").click()
        expect(page.locator(critical)).to_contain_text("quiet until")
        desk.close()

        page.get_by_role("link", name="History").click()
        page.locator('[data-stored="bob"] .when a').click()
        review(page, served)


def review(page, served):
    automatic = served.get("/api/night", bed="bob").json()
    apneas = [event for event in automatic["events"] if event["kind"] == "apnea"]
    title, edits, chart = (page.locator(part) for part in ("#detail-title", "#edit-rows tr", "#detail-chart"))
    expect(page.locator("#event-rows tr")).to_have_count(len(automatic["events"]))
    page.locator("#event-kind").select_option("apnea")
    page.locator("#event-kind").blur()

    page.keyboard.press("ArrowRight")
    expect(title).to_contain_text(apneas[0]["time"][11:19])
    page.keyboard.press("x")
    expect(title).to_contain_text("(rejected)")
    page.keyboard.press("ArrowRight")
    page.get_by_label("Change the event's type").select_option(label="Hypopnea, central")
    expect(title).to_contain_text(re.compile(r"Hypopnea, central.*\(retyped\)"))
    page.keyboard.press("-")
    expect(chart).to_have_attribute("data-width-s", "300")

    box = chart.bounding_box()
    page.mouse.move(box["x"] + box["width"] - 100, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] - 30, box["y"] + 50)
    page.mouse.up()
    page.keyboard.press("a")
    expect(title).to_contain_text("(added)")
    page.keyboard.press("u")
    expect(edits).to_have_count(2)
    page.get_by_label("From").fill(apneas[2]["time"][11:19])
    page.locator("#edit-duration").fill("120")
    page.get_by_role("button", name="Exclude stretch").click()
    expect(edits.first).to_contain_text(f"Excluded 2 min from {apneas[2]['time'][11:19]}")
    for count, (share, name) in enumerate(((0.06, "Lights off here"), (0.97, "Lights on here")), 4):
        page.locator("#night-chart").click(position={"x": box["width"] * share, "y": 40})
        page.get_by_role("button", name=name).click()
        expect(edits).to_have_count(count)
    expect(edits.first).to_contain_text(re.compile("Lights off at .*, on at"))

    night = served.get("/api/night", bed="bob").json()
    assert night["automatic_index"] == automatic["index"]
    assert night["index"]["ahi"] != automatic["index"]["ahi"]
    expect(page.locator(".tile").first).to_contain_text(f"reviewed{night['index']['ahi']:.1f}")
    with page.expect_popup() as report:
        page.get_by_role("link", name="Night report").click()
    expect(report.value.locator("body")).to_contain_text(night["index"]["review_note"])
    expect(report.value.locator("body")).to_contain_text(f"{night['index']['ahi']:.1f}")


def test_at_home_a_week_of_files_and_a_live_night_make_a_trend(page, cli, spawn, broker, tmp_path):
    files = []
    for day, rate_per_h in enumerate((40, 44, 36, 42, 12, 8, 10, 6)):
        night = simulate("me", day, 1500, rate_per_h, ["spo2"], start=DEFAULT_START + day * DAY_S)
        files += write_edf(night, tmp_path / f"me.{day}.edf")
    state, port = tmp_path / "state", free_port()

    def nights():
        return fetch(port, "/api/nights", bed="me").json()

    with Receiver() as phone:
        run = (*APNEASTREAM, "run", "--mqtt", broker.url, "--state", state, "--http", port)
        spawn(*run, env=os.environ | {URL_VARIABLE: phone.ntfy_url})
        wait_until(lambda: listening(port))
        imported = cli("replay", *files[:-1], "--state", state)
        assert imported.returncode == 0, imported.stderr
        page.goto(f"http://127.0.0.1:{port}")
        expect(page.locator("#history-summary")).to_have_text("7 nights of 1 bed.")
        note = page.locator(".note input").nth(2)
        note.fill(f"new mask {AWKWARD_NAME}")
        note.press("Enter")
        wait_until(lambda: nights()[4]["note"] == f"new mask {AWKWARD_NAME}")

        sent = cli("publish", files[-1], "--mqtt", broker.url, "--speed", "max", "--end-night")
        assert sent.returncode == 0, sent.stderr
        (summary,) = wait_until(lambda: [text for text in phone.taken if "summary" in text["title"]])
    *_, last_night = rows = nights()
    assert len(rows) == 8 and f"{last_night['ahi']:.1f}" in summary["message"]

    page.locator("#ward").get_by_role("link", name="me").click()
    for figure, digits in (("ahi", 1), ("odi3", 1), ("t90", 1), ("spo2_nadir", 0), ("valid_hours", 1)):
        plot = page.locator(f'#bed [data-figure="{figure}"]')
        expect(plot.locator("circle")).to_have_count(8)
        shown = float(re.search(r"[\d.]+", plot.locator("strong").inner_text())[0])
        assert abs(shown - median(row[figure] for row in rows[1:])) <= 0.501 * 10**-digits
    expect(page.locator("#bed .interval")).to_have_count(8)
    expect(page.locator("#bed .note input").nth(3)).to_have_value(f"new mask {AWKWARD_NAME}")
    expect(page.locator("main img")).to_have_count(0)

    page.locator("#bed .when a").last.click()
    expect(page.locator(".tile .value").first).to_have_text(f"{rows[0]['ahi']:.1f}")
    expect(page.locator(".tile").first).to_contain_text(rows[0]["severity_words"])
    expect(page.locator("#event-rows tr").first).to_be_visible()
