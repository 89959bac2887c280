import http.server
import os
import sys
import threading

import numpy as np
import pylsl
import pytest

from stream.cli.doctor import command
from stream.sinks.notify.settings import URL_VARIABLE
from tests.support import free_port


def test_it_shows_versions_the_provider_the_broker_and_streams(cli, broker):
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("cot SpO2", "SpO2", 1, 1, "float32", "doctor"))
    result = cli("doctor", "--mqtt", broker.url)
    assert result.returncode == 0, result.stdout
    for expected in (np.__version__, "ExecutionProvider", f"{broker.url} is reachable", "-> bed cot: spo2"):
        assert expected in result.stdout
    assert not outlet.have_consumers()


def test_only_a_named_broker_is_tried(cli):
    assert "not checked" in cli("doctor", "--no-lsl").stdout
    result = cli("doctor", "--no-lsl", "--mqtt", f"mqtt://127.0.0.1:{free_port()}")
    assert result.returncode == 1 and "PROBLEM: cannot reach" in result.stdout


@pytest.mark.parametrize(
    ("table", "options", "code"),
    [("", [], 0), ("", ["--lsl"], 1), ("[lsl]", [], 1), ('[record]\nfolder = "edf"', [], 0)],
)
def test_a_missing_library_is_a_problem_only_if_it_is_used(
    tmp_path, monkeypatch, capsys, table, options, code
):
    for module in "pyedflib", "pylsl", "bleak", "serial":
        monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "config.toml").write_text(table)
    assert command.main([*options, "--config", str(tmp_path / "config.toml")], standalone_mode=False) == code
    shown = capsys.readouterr().out
    assert shown.count("PROBLEM") == code
    assert all(remedy in shown for remedy in ("pip install bleak", "pip install pyserial", "liblsl"))


def test_it_sends_a_test_notification_only_when_asked(monkeypatch, capsys):
    posts = []

    class Phone(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200)
            self.end_headers()

    def doctor(*options):
        return command.main(["--no-lsl", *options], standalone_mode=False), capsys.readouterr().out

    code, shown = doctor("--notify")
    assert code == 1 and URL_VARIABLE in shown
    with http.server.HTTPServer(("127.0.0.1", 0), Phone) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setitem(os.environ, URL_VARIABLE, f"json://127.0.0.1:{server.server_port}/hunter2")
        assert "with --notify" in doctor()[1] and not posts
        code, shown = doctor("--notify")
        server.shutdown()
    assert (code, len(posts)) == (0, 1) and "took a test message" in shown and "hunter2" not in shown
