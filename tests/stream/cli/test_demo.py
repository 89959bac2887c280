import json
import re
import signal
import subprocess
from urllib.request import urlopen

from stream.cli.tools.demo import NIGHT_S
from tests.support import APNEASTREAM


def known_events(text):
    """The last table's rows by bed."""
    rows = [
        line.strip("| ").split("|") for line in text.partition("known events:")[2].splitlines() if "|" in line
    ]
    header, _, *beds = [[cell.strip() for cell in row] for row in rows]
    return {row[0]: dict(zip(header, row, strict=True)) for row in beds}


def test_it_ends_by_itself_having_found_what_was_simulated(cli, tmp_path):
    result = cli("demo", cwd=tmp_path)
    assert (result.returncode, result.stderr, list(tmp_path.iterdir())) == (0, "", [])
    beds = known_events(result.stdout)
    assert len(beds) == 5 and all(f"{bed} (simulated)" in result.stdout for bed in beds)
    for bed in ("sim-healthy", "sim-severe", "sim-worsening", "sim-oximeter"):
        assert int(beds[bed]["found"]) >= 0.9 * int(beds[bed]["known events"]) > 0
        assert int(beds[bed]["extra"]) <= 2
    assert beds["sim-healthy"]["alerts"] == "none"
    assert "rate_rising" in beds["sim-worsening"]["alerts"]
    assert "signal_lost" in beds["sim-faults"]["alerts"]


def test_hold_keeps_serving_live_beds(spawn):
    demo = spawn(*APNEASTREAM, "demo", "--hold", stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    said = ""
    while "Ctrl-C" not in said:
        said += (line := demo.stdout.readline())
        assert line, demo.stderr.read()
    assert len(known_events(said)) == 5
    with urlopen(re.search(r"Dashboard: (http://127\.0\.0\.1:\d+)", said)[1] + "/metrics") as page:
        assert 'apneastream_ahi{bed="sim-severe"' in page.read().decode()
    port = re.search(r"mqtt://127\.0\.0\.1:(\d+)", said)[1]
    listen = [
        "mosquitto_sub",
        "-h",
        "127.0.0.1",
        "-p",
        port,
        "-t",
        "apneastream/sim-severe/index",
        "-W",
        "90",
    ]
    for line in spawn(*listen, stdout=subprocess.PIPE).stdout:
        if (index := json.loads(line))["decided_at"] > NIGHT_S:
            break
    assert index["decided_at"] > NIGHT_S and index["simulated"]
    demo.send_signal(signal.SIGINT)
    out, errors = demo.communicate(timeout=90)
    assert (demo.returncode, errors) == (0, "") and "sim-severe (simulated)" in out
