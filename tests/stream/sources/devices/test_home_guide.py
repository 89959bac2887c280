"""The home guide's commands as they are printed, with a virtual ring and a phone service of our own."""

import http.server
import os
import re
import shlex
import signal
import subprocess
import sys
import threading
import urllib.request

import pytest

from tests.replay.files import viatom
from tests.stream.sources.devices import frames
from tests.support import ROOT, free_port, listening, wait_until

GUIDE = (ROOT / "docs" / "guides" / "home.md").read_text(encoding="utf-8")
WITH_RING = [sys.executable, "-m", "tests.stream.sources.devices.with_ring"]


@pytest.fixture
def phone():
    class Ntfy(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.server.messages.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            self.send_response(200)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Ntfy) as server:
        server.messages = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def shows_oxygen(port):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/ward") as ward:
        return re.search(r'"spo2": ?9\d', ward.read().decode())


def test_the_guide_leads_from_a_ring_to_a_report(tmp_path, spawn, phone):
    install, *blocks = re.findall(r"```sh\n(.*?)```", GUIDE, re.DOTALL)
    assert install.endswith("pip install .\n")  # The packaging tests install it.
    (tmp_path / "20260313233000.vld").write_bytes(viatom(*zip(*frames.dipping(3600)[::4], strict=True)))
    port, said = free_port(), {}
    here = {"cwd": tmp_path, "env": os.environ | {"XDG_STATE_HOME": str(tmp_path)}, "text": True}
    for line in "".join(blocks).replace("8080", str(port)).splitlines():
        program, *arguments = shlex.split(line)
        if program == "export":
            name = arguments[0].partition("=")[0]
            here["env"][name] = f"ntfy://127.0.0.1:{phone.server_port}/topic?mode=private"
        elif arguments[0] == "run":
            run = spawn(*WITH_RING, *arguments, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, **here)
            wait_until(lambda: listening(port) and shows_oxygen(port), 300)
            run.send_signal(signal.SIGINT)
            said["run"] = run.communicate(timeout=120)[1]
            assert run.returncode == 0, said["run"]
        else:
            done = subprocess.run([*WITH_RING, *arguments], capture_output=True, timeout=300, **here)
            assert program == "apneastream" and done.returncode == 0, done.stdout + done.stderr
            said[arguments[0]] = done.stdout
    assert "O2Ring 1234" in said["devices"] and "chose O2Ring 1234" in said["run"]
    assert "test" in phone.messages[0] and "home: night summary" in phone.messages[1]
    assert all("AHI" in (tmp_path / name).read_text(encoding="utf-8") for name in ("night.html", "ring.html"))
