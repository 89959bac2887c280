import shlex
import tomllib

import yaml

from stream.cli.run import command
from stream.engine.config import Config
from stream.sinks.web.settings import TOKEN_VARIABLE
from stream.transport.mqtt.settings import PASSWORD_VARIABLE
from tests.support import ROOT


def test_the_kuberay_manifest_agrees_with_the_command_and_with_itself():
    parts = {part["kind"]: part for part in yaml.safe_load_all((ROOT / "deploy/kuberay.yaml").read_text())}
    config = Config(tomllib.loads(parts["ConfigMap"]["data"]["config.toml"]))
    (coordinator,) = parts["StatefulSet"]["spec"]["template"]["spec"]["containers"]
    (group,) = parts["RayCluster"]["spec"]["workerGroupSpecs"]
    (worker,) = group["template"]["spec"]["containers"]
    joining, _, arguments = coordinator["args"][0].partition("exec apneastream run")
    options = command.make_context("run", shlex.split(arguments)).params

    assert options["cluster"] == f"{parts['RayCluster']['metadata']['name']}-head-svc:6379"
    assert "--num-cpus=0" in joining
    assert {"name": "state", "mountPath": str(options["state"])} in coordinator["volumeMounts"]
    assert group["replicas"] * int(group["rayStartParams"]["num-cpus"]) >= config.section("cluster").workers
    assert worker["env"] == coordinator["env"]
    assert {PASSWORD_VARIABLE, TOKEN_VARIABLE} <= {variable["name"] for variable in worker["env"]}
