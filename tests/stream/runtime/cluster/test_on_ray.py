"""A real Ray, confined to 127.0.0.1. So confined, it has just one node."""

import contextlib
import json
import os
import re
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from urllib.request import Request, urlopen

import pytest

from replay.edf.writer import write_edf
from replay.simulator.sensors import simulate
from stream.core.messages import EndNight
from stream.runtime.cluster.placement import Ledger, home_of
from stream.sinks.store.archive import Archive, find_archives
from stream.sinks.store.database import Commit
from tests.stream.feeds import Bedside, by_bed, logged, night, side_by_side, stored, unbroken
from tests.stream.sinks.receiver import Receiver
from tests.stream.sinks.store.folders import oxygen
from tests.support import APNEASTREAM, Mosquitto, find_program, free_port, listening, wait_until
from tests.transport_support import retained

BEDS = [f"bed-{n}" for n in range(8)]
#: Begins when its home, worker 1, is about to die.
LATE = next(bed for n in range(100) if home_of(bed := f"late-{n}", (0, 1)) == 1)
# On a busy machine, the wall clock must neither raise an alert nor shed the models.
JSON = {"Content-Type": "application/json"}
UNTIMED = "[alerts]\nsilent_s = 3600\n[service]\nshed_lag_s = 3600\n"


@pytest.fixture(scope="module")
def ray_address():
    pytest.importorskip("ray")
    with contextlib.ExitStack() as stack:
        # Short, because Ray puts Unix sockets under it.
        home = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True))
        )
        # Without this file Ray asks cloud metadata addresses where it is.
        (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("HOME", str(home))
        patch.setenv("RAY_TMPDIR", str(home))
        patch.setenv("RAY_AUTH_MODE", "token")
        patch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
        patch.setenv("RAY_USAGE_STATS_ENABLED", "0")
        patch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
        patch.setenv("RAY_memory_monitor_refresh_ms", "0")  # Or other processes' memory gets workers killed.
        port, log = free_port(), home / "ray.log"
        options = (
            f"start --head --block --node-ip-address=127.0.0.1 --port={port} --num-cpus=3 "
            "--disable-usage-stats --include-dashboard=false --object-store-memory=100000000 "
            "--dashboard-agent-listen-port=0"
        )
        with log.open("wb") as output:
            command = [sys.executable, "-u", "-m", "ray.scripts.scripts", *options.split()]
            node = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
        stack.callback(end_group, node)
        wait_until(lambda: node.poll() is not None or logged(log, "runtime started"), 240)
        assert node.poll() is None and listening(port), log.read_text()
        yield f"127.0.0.1:{port}"


def end_group(node):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(node.pid, signal.SIGKILL)
    node.wait()


def get(url):
    with urlopen(url, timeout=60) as reply:
        return reply.read().decode()


def beds_in_metrics(target):
    return set(re.findall(r'bed="([^"]+)"', get(f"http://{target}/metrics")))


def beds_in_ward(http):
    return sorted(row["bed"] for row in json.loads(get(f"http://{http}/api/ward"))["beds"])


def until_its_last_record(packets):
    """Cut so that whoever has heard all their records knows that every packet has been scored."""
    records = unbroken(packets, end=False)
    assert records
    while unbroken(packets[:-1], end=False) == records:
        packets = packets[:-1]
    return packets


@pytest.mark.skipif(not find_program("mosquitto"), reason="needs Mosquitto")
def test_the_records_are_those_of_one_process_through_a_kill_and_a_new_worker(
    ray_address, tmp_path, spawn, cli
):
    roles = [("spo2", "pulse", "ecg"), ("spo2", "flow"), ("spo2", "rr"), ("spo2",)]
    first = side_by_side(*(night(bed, 900, n, roles[n % 4], 3) for n, bed in enumerate(BEDS)))
    late = [packet._replace(simulated=True) for packet in oxygen(LATE, (96, 60), (70, 100), (96, 140))]
    everyone = [*BEDS, LATE]
    ends = [EndNight(bed) for bed in everyone]
    # The same clock again, so a bed that has moved must still know its last night's id.
    second = side_by_side(*(until_its_last_record(night(bed, 120, 9)) for bed in everyone))
    a, b, c = (len(first) * n // 4 for n in (1, 2, 3))
    state, lines, log, config = (tmp_path / name for name in ("state", "out.jsonl", "log", "config.toml"))
    hook_file, phone_file = tmp_path / "hook", tmp_path / "phone"
    outputs = f"[webhook]\nurl_file = '{hook_file}'\n"
    config.write_text(f"{outputs}{UNTIMED}keep_nights_open = true\n[state]\nsnapshot_s = 1\n")
    http = f"127.0.0.1:{free_port()}"

    with (
        Mosquitto(tmp_path / "broker", "max_queued_messages 100000") as broker,
        Bedside(broker) as bedside,
        log.open("ab") as errors,
        Receiver(lambda body: 503) as hook,
        Receiver() as phone,
    ):
        hook_file.write_text(hook.url)
        phone_file.write_text(phone.ntfy_url)

        def start(*more):
            seen = len(bedside.statuses)
            options = ["--mqtt", broker.url, "--state", state, "--jsonl", lines, "--http", http]
            options += ["--config", config]
            process = spawn(*APNEASTREAM, "run", "--cluster", ray_address, *options, *more, stderr=errors)
            wait_until(lambda: "online" in bedside.statuses[seen:] or process.poll() is not None, 300)
            assert process.poll() is None, log.read_text()
            return process

        cluster = start()
        for message in first[:a]:  # Paced, so that the beds are placed while their samples flow.
            bedside.send([message], wait=False)
            time.sleep(0.003)
        bedside.wait_for(unbroken(first[:a], end=False))

        (group,) = json.loads(get(f"http://{http}/api/targets"))
        shares = [{bed for bed in BEDS if home_of(bed, (0, 1)) == worker} for worker in (0, 1)]
        assert all(shares) and sorted(map(sorted, map(beds_in_metrics, group["targets"]))) == sorted(
            map(sorted, shares)
        )
        wait_until(lambda: beds_in_ward(http) == BEDS)  # It leaves out a worker that is slow to answer.
        assert "</html>" in get(f"http://{http}/api/report?bed={BEDS[0]}")
        note = Request(f"http://{http}/api/note?bed={BEDS[0]}", b'{"text": "new mask"}', JSON)
        get(note)
        assert "new mask" in get(f"http://{http}/api/nights?bed={BEDS[0]}")
        assert len(logged(log, "shares this node with its state")) == 2

        (pid,) = logged(log, r"worker 1 is up on \S+ \(pid (\d+)\)")
        bedside.send(first[a:b])
        os.kill(int(pid), signal.SIGSTOP)
        bedside.send(late[:20])
        os.kill(int(pid), signal.SIGKILL)
        bedside.send([*first[b:c], *late[20:]])
        bedside.wait_for(unbroken([*first[:c], *late], end=False), 300)
        wait_until(lambda: len(logged(log, "worker 1 is up")) > 1)
        assert len(logged(log, "worker 1 is up")) == 2
        cluster.terminate()
        assert cluster.wait(120) == 0, log.read_text()

        bedside.send(first[c:])
        before = Ledger.load(state).owners
        config.write_text(f"{outputs}[notify]\nurl_file = '{phone_file}'\npriority = 'none'\n{UNTIMED}")
        hook.answer = lambda body: 200
        cluster = start("--workers", 3)
        assert Ledger.load(state).owners == before
        bedside.send(ends)
        homes = {bed: home_of(bed, (0, 1, 2)) for bed in everyone}
        staying = {bed: owner for bed, owner in before.items() if owner == homes[bed]}
        moving = [bed for bed in BEDS if bed not in staying]
        assert 0 < len(moving) <= len(BEDS) / 2 and {homes[bed] for bed in moving} == {2}
        wait_until(lambda: Ledger.load(state).owners == staying)
        bedside.send(second)
        bedside.wait_for(unbroken([*first, *late, *ends, *second], end=False))
        assert Ledger.load(state).owners == homes
        cluster.terminate()
        assert cluster.wait(120) == 0, log.read_text()
        expected = unbroken([*first, *late, *ends, *second])
        bedside.wait_for(expected)
        for bed in everyone:  # Whichever worker had it last has the last word.
            shown = json.loads(retained(broker, f"apneastream/{bed}/state"))
            assert (shown["night"], shown["night_ended"]) == (expected[bed][-1]["night"], True)

    assert by_bed(bedside.records) == expected
    alerts = [record for records in expected.values() for record in records if record["type"] == "alert"]
    assert alerts and by_bed(hook.taken) == by_bed(alerts)
    assert sorted(body["title"].split()[0] for body in phone.taken) == sorted(2 * everyone)
    assert by_bed(map(json.loads, lines.read_text().splitlines())) == expected
    kept = [record for archive in find_archives(state) for own in stored(archive).values() for record in own]
    assert by_bed(kept) == expected and len(kept) == sum(map(len, expected.values()))
    assert len(cli("nights", "list", "--json", "--state", state).stdout.splitlines()) == 2 * len(everyone)


def test_a_database_actor_refuses_a_worker_that_has_been_replaced(tmp_path):
    pytest.importorskip("ray")
    from stream.runtime.cluster.database_actor import DatabaseActor, Replaced

    database_actor = DatabaseActor(tmp_path)
    assert database_actor.call(1, "client_id") == database_actor.call(2, "client_id")
    with pytest.raises(Replaced):
        database_actor.call(1, "commit", Commit())
    database_actor.call(2, "close")


def test_a_batch_replay_gives_the_same_records_on_the_cluster(ray_address, tmp_path, cli):
    for seed in range(3):
        write_edf(simulate(f"night{seed}", seed, 600, roles=("spo2", "pulse")), tmp_path / f"night{seed}.edf")
    alone = cli("replay", tmp_path, "--jsonl", "-")
    spread = cli("replay", tmp_path, "--jsonl", "-", "--cluster", ray_address, "--state", tmp_path / "state")
    assert alone.returncode == spread.returncode == 0, spread.stderr
    assert spread.stdout == alone.stdout and alone.stdout.count('"final":true') == 3
    assert stored(Archive(tmp_path / "state")) == by_bed(map(json.loads, alone.stdout.splitlines()))


def test_an_address_where_nothing_listens_gets_one_message(cli):
    result = cli("run", "--mqtt", "mqtt://127.0.0.1:1", "--cluster", f"127.0.0.1:{free_port()}")
    assert result.returncode == 2 and "no Ray cluster answers" in result.stderr
