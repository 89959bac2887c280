"""The whole stack on deploy/'s configuration: Mosquitto, the engine, Prometheus, Alertmanager, a browser."""

import json
import os

import pytest
import yaml

from replay.edf.writer import write_edf
from replay.simulator.sensors import simulate
from tests.deploy.stack import DEPLOY, Stack, program
from tests.support import APNEASTREAM, wait_until


def test_a_worsening_night_alerts_on_mqtt_in_the_browser_and_in_alertmanager(tmp_path, spawn, cli, page):
    stack = Stack(tmp_path, spawn, "bed1", "viewer")
    stack.start_broker()
    command = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["apneastream"]["command"]
    stack.start(8080, *APNEASTREAM, *map(stack.localised, command))
    stack.start_monitoring()

    heard = tmp_path / "heard"
    with heard.open("w") as output:
        login = "-u", "viewer", "-P", stack.secret("accounts/viewer")
        topics = [
            word for topic in ("status", "+/alerts", "+/index") for word in ("-t", f"apneastream/{topic}")
        ]
        broker = "-h", "127.0.0.1", "-p", stack.ports[1883], "-q", 1
        spawn(program("mosquitto_sub"), *broker, *login, *topics, stdout=output)
    wait_until(lambda: "online" in heard.read_text(), 240)

    def records(kind):
        lines = heard.read_text().split("\n")[:-1]
        return [r for r in (json.loads(line) for line in lines if line.startswith("{")) if r["type"] == kind]

    page.set_extra_http_headers({"Authorization": f"Bearer {stack.secret('http_token')}"})
    page.goto(f"http://{stack.address(8080)}/")

    write_edf(simulate("bed1", 1, 7200, [(0, 2), (3600, 55)], ("spo2", "pulse")), tmp_path / "bed1.edf")
    account = {
        "APNEASTREAM_MQTT_USERNAME": "bed1",
        "APNEASTREAM_MQTT_PASSWORD": stack.secret("accounts/bed1"),
    }
    url = f"mqtt://{stack.address(1883)}"
    sent = cli("publish", tmp_path / "bed1.edf", "--mqtt", url, "--speed", "max", env=os.environ | account)
    assert sent.returncode == 0, sent.stderr

    (alert,) = wait_until(lambda: [r for r in records("alert") if r["name"] == "rate_rising"])
    assert (alert["bed"], alert["state"]) == ("bed1", "firing")
    assert 3600 < alert["decided_at"] <= 3600 + 20 * 60

    page.locator('tr[data-bed="bed1"] [data-alert="rate_rising"]').wait_for(timeout=90_000)

    (passed_on,) = wait_until(lambda: stack.get(9093, "/api/v2/alerts?filter=alertname%3DRateRising"))
    assert passed_on["labels"]["bed"] == "bed1"
    assert passed_on["annotations"]["summary"].startswith("bed1: breathing is getting worse")

    def scraped_ahi():
        series = stack.get(9090, "/api/v1/query?query=apneastream_ahi")["data"]["result"]
        return {one["metric"]["bed"]: float(one["value"][1]) for one in series}

    wait_until(lambda: scraped_ahi() == {"bed1": pytest.approx(records("index")[-1]["ahi"])})
    assert scraped_ahi()["bed1"] > 10
    assert stack.secret("accounts/apneastream") not in (stack.folder / "8080.log").read_text()
