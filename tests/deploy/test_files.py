"""What can be checked of deploy/ without Docker, Grafana or a running systemd."""

import asyncio
import json
import re
import shlex
import subprocess
import sys
import tomllib

import msgspec
import yaml

from stream.cli.run import command as run_command
from stream.core.alerts import ALERTS
from stream.core.models import ModelSet
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.operators.alerts.settings import AlertSettings
from stream.sinks.prometheus import Metrics
from tests.deploy.stack import DEPLOY, Stack, program
from tests.support import ROOT

COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/apneastream.json").read_text())
RULES = [
    rule
    for group in yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"]
    for rule in group["rules"]
]
QUERIES = [rule["expr"] for rule in RULES]
QUERIES += [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", ())]


def check(*argv):
    done = subprocess.run(argv, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def served_metrics():
    text = asyncio.run(Metrics(Engine(models=ModelSet(()))).render()).decode()
    return set(re.findall(r"(?m)^# TYPE (apneastream_\w+)", text))


def test_the_rules_pass_their_own_tests():
    assert "SUCCESS" in check(program("promtool"), "test", "rules", DEPLOY / "prometheus/rules_test.yml")
    assert set(re.findall(r'name="(\w+)"', " ".join(QUERIES))) | {"bed_unwatched"} == set(ALERTS)
    assert "BedUnwatched" in {rule.get("alert") for rule in RULES}


def test_every_metric_of_the_rules_and_of_grafana_exists():
    queries = [*QUERIES, *(variable["query"] for variable in DASHBOARD["templating"]["list"])]
    used = set(re.findall(r"[\w:]*apneastream_\w+", " ".join(queries)))
    assert len(used) > 20
    assert used <= served_metrics() | {rule["record"] for rule in RULES if "record" in rule}


def test_every_metric_is_documented():
    page = (ROOT / "docs/metrics.md").read_text()
    assert {
        name for name in served_metrics() if f"`{name.removeprefix('apneastream_')}`" not in page
    } == set()


def test_grafana_asks_its_provisioned_source_in_valid_promql(tmp_path):
    (source,) = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    assert {panel["datasource"]["uid"] for panel in DASHBOARD["panels"] if "targets" in panel} == {
        source["uid"]
    }
    rules = [{"record": f"query{i}", "expr": query.replace("$bed", ".+")} for i, query in enumerate(QUERIES)]
    (tmp_path / "queries.yml").write_text(yaml.safe_dump({"groups": [{"name": "all", "rules": rules}]}))
    assert "SUCCESS" in check(program("promtool"), "check", "rules", tmp_path / "queries.yml")


def test_compose_mounts_what_exists_and_publishes_on_loopback(tmp_path, spawn):
    folder = Stack(tmp_path, spawn).folder
    assert all((folder / secret["file"]).read_text() for secret in COMPOSE["secrets"].values())
    for service in COMPOSE["services"].values():
        sources = [volume.split(":")[0] for volume in service["volumes"]]
        assert all(source in COMPOSE["volumes"] or (folder / source).exists() for source in sources)
        assert set(service.get("secrets", ())) <= set(COMPOSE["secrets"])
        assert all("127.0.0.1" in port and "1884" not in port for port in service["ports"])


def test_the_images_are_not_root_and_get_the_files_that_they_copy():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    stages = {stage.split()[2]: stage for stage in dockerfile.split("\nFROM ")[1:]}
    assert list(stages)[-1] == "cpu"
    assert all(stages[name].rstrip().endswith("USER 10001:10001") for name in ("cpu", "gpu"))
    allowed = (ROOT / ".dockerignore").read_text().splitlines()
    copied = [path for line in re.findall("COPY (.*)", stages["build"]) for path in line.split()[:-1]]
    assert all(f"!{path}" in allowed and (ROOT / path).exists() for path in copied)


def test_the_systemd_unit_is_well_formed_and_its_options_exist(tmp_path):
    unit = (DEPLOY / "apneastream.service").read_text()
    _, name, *options = shlex.split(re.search("ExecStart=(.*)", unit)[1])
    known = {flag for parameter in run_command.params for flag in parameter.opts}
    assert name == "run" and {option.split("=")[0] for option in options} <= known
    local = tmp_path / "apneastream.service"
    local.write_text(unit.replace("/opt/apneastream/bin/apneastream", sys.executable))
    assert local.name not in check(program("systemd-analyze"), "verify", local)


def test_the_example_config_loads_with_every_line_switched_on(tmp_path):
    assert Config.load(DEPLOY / "config.toml").section("mqtt").username == "apneastream"
    tables = tomllib.loads(re.sub(r"(?m)^#(?=\S)", "", (DEPLOY / "config.toml").read_text()))
    del tables["plugins"]  # It names the user's own modules.
    config = Config(tables)
    assert set(tables["alerts"]) == set(AlertSettings.__struct_fields__)
    assert msgspec.convert(tables["alerts"], AlertSettings) == AlertSettings(morning_end_s=0)
    assert config.for_bed("cot-1").profile == "child"
