"""deploy/ on this machine: its own files, with only addresses and paths rewritten."""

import getpass
import json
import re
import shutil
import subprocess
import urllib.request

import pytest

from tests.support import ROOT, find_program, free_port, listening, wait_until

DEPLOY = ROOT / "deploy"
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def program(*names):
    return next(filter(None, map(find_program, names)), None) or pytest.skip(f"needs {names[0]}")


class Stack:
    def __init__(self, folder, spawn, *accounts):
        program("mosquitto_passwd")
        self.folder = shutil.copytree(DEPLOY, folder / "deploy", ignore=shutil.ignore_patterns("secrets"))
        self.spawn = spawn
        self.ports = {port: free_port() for port in (1883, 1884, 8080, 9090, 9093)}
        self.add_accounts(*accounts)
        for name in "mosquitto/mosquitto.conf", "prometheus/prometheus.yml", "config.toml":
            (self.folder / name).write_text(self.localised((self.folder / name).read_text()))

    def add_accounts(self, *names):
        subprocess.run([self.folder / "add-account.sh", *names], check=True, capture_output=True)

    def localised(self, text):
        for theirs, ours in {
            "/run/secrets/mqtt_password": "secrets/accounts/apneastream",
            "/run/secrets": "secrets",
            "/mosquitto/config": "mosquitto",
            "/mosquitto/data": ".",
            "/etc/apneastream": ".",
            "/var/lib/apneastream": ".",
        }.items():
            text = text.replace(theirs, str(self.folder / ours))
        hosts = r"(?:0\.0\.0\.0|apneastream|mosquitto|alertmanager):(\d+)"
        text = re.sub(hosts, lambda found: self.address(int(found[1])), text)
        listeners = r"(?m)^listener (\d+) .*"
        return re.sub(listeners, lambda found: f"listener {self.ports[int(found[1])]} 127.0.0.1", text)

    def address(self, port):
        return f"127.0.0.1:{self.ports[port]}"

    def secret(self, name):
        return (self.folder / "secrets" / name).read_text()

    def start(self, port, *argv):
        log = self.folder / f"{port}.log"
        with log.open("ab") as output:
            process = self.spawn(*argv, stdout=output, stderr=output)
        wait_until(lambda: process.poll() is not None or listening(self.ports[port]), 240)
        assert process.poll() is None, log.read_text()
        return process

    def start_broker(self):
        config = self.folder / "mosquitto/as-this-user.conf"
        # Started by root, Mosquitto would become a user who cannot read the temporary folder.
        config.write_text(
            f"user {getpass.getuser()}\n{(self.folder / 'mosquitto/mosquitto.conf').read_text()}"
        )
        return self.start(1884, program("mosquitto"), "-c", config)

    def start_monitoring(self):
        self.start(
            9093,
            program("prometheus-alertmanager", "alertmanager"),
            f"--config.file={self.folder}/alertmanager/alertmanager.yml",
            f"--storage.path={self.folder}/silences",
            f"--web.listen-address={self.address(9093)}",
            "--cluster.listen-address=",
        )
        self.start(
            9090,
            program("prometheus"),
            f"--config.file={self.folder}/prometheus/prometheus.yml",
            f"--storage.tsdb.path={self.folder}/series",
            f"--web.listen-address={self.address(9090)}",
        )

    def get(self, port, path):
        with _DIRECT.open(f"http://{self.address(port)}{path}", timeout=60) as response:
            return json.load(response)
