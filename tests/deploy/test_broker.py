"""deploy/'s broker settings and accounts, on a real Mosquitto."""

import asyncio
import contextlib
import json
import re
import shlex
import signal
import subprocess

import aiomqtt
import pytest

from tests.deploy.stack import DEPLOY, Stack
from tests.support import APNEASTREAM, ROOT, wait_until
from tests.transport_support import spo2_packet


@pytest.fixture
def stack(tmp_path, spawn):
    stack = Stack(tmp_path, spawn, "bed1", "bed2", "viewer")
    stack.broker = stack.start_broker()
    return stack


def client(stack, account, **options):
    port = stack.ports[1884 if account == "apneastream" else 1883]
    options = {"password": stack.secret(f"accounts/{account}"), "timeout": 60, **options}
    return aiomqtt.Client("127.0.0.1", port, username=account, **options)


async def topics_until(reader, last):
    topics = []
    async with asyncio.timeout(60):
        async for message in reader.messages:
            if message.topic.value == last:
                return topics
            topics.append(message.topic.value)


def test_a_device_writes_only_its_own_samples(stack):
    own = ["apneastream/bed1/samples", "apneastream/bed1/samples/spo2"]
    others = ["apneastream/bed2/samples", "apneastream/bed2/samples/spo2", "apneastream/bed1/alerts"]
    others += ["apneastream/status", "homeassistant/sensor/x/config", "apneastream/viewer/samples"]

    async def main():
        async with client(stack, "apneastream") as engine:
            await engine.subscribe("#", qos=1)
            for account in "bed1", "viewer":
                async with client(stack, account) as device:
                    for topic in others + own:
                        await device.publish(topic, "1", qos=1)
            await engine.publish("apneastream/end", qos=1)
            return await topics_until(engine, "apneastream/end")

    assert asyncio.run(main()) == own


def test_a_device_reads_only_its_own_bed_and_a_viewer_no_samples(stack):
    async def main():
        async with client(stack, "apneastream") as engine, client(stack, "bed1") as device:
            async with client(stack, "viewer") as viewer:
                for reader in device, viewer:
                    await reader.subscribe("apneastream/#", qos=1)
                for topic in "bed2/samples", "bed2/samples/spo2", "bed2/alerts", "bed1/alerts", "status":
                    await engine.publish(f"apneastream/{topic}", "1", qos=1)
                seen_by_viewer = await topics_until(viewer, "apneastream/status")
            return await topics_until(device, "apneastream/status"), seen_by_viewer

    own, other = "apneastream/bed1/alerts", "apneastream/bed2/alerts"
    assert asyncio.run(main()) == ([own], [other, own])


@pytest.mark.parametrize("port", [1883, 1884])
@pytest.mark.parametrize("login", [{}, {"username": "bed1", "password": "mistyped"}])
def test_nobody_gets_in_without_a_password(stack, port, login):
    async def main():
        async with aiomqtt.Client("127.0.0.1", stack.ports[port], timeout=60, **login):
            pass

    with pytest.raises(aiomqtt.MqttCodeError, match="authori"):
        asyncio.run(main())


def test_samples_wait_for_the_engine_over_a_broker_restart(stack):
    session = {"identifier": "engine", "clean_session": False}
    count = 1500  # Mosquitto's default queue holds 1,000.

    async def fill():
        async with client(stack, "apneastream", **session) as engine:
            await engine.subscribe("apneastream/+/samples/#", qos=1)
        # A device that happens to use the engine's client id must not wipe its session.
        async with client(stack, "bed1", identifier="engine") as device:
            for _ in range(count):
                await device.publish("apneastream/bed1/samples", "1", qos=1)
            await device.publish("apneastream/bed1/samples/end", "1", qos=1)

    async def drain():
        async with client(stack, "apneastream", **session) as engine:
            return await topics_until(engine, "apneastream/bed1/samples/end")

    asyncio.run(fill())
    stack.broker.terminate()
    stack.broker.wait(60)
    stack.start_broker()
    assert len(asyncio.run(drain())) == count


def test_adding_an_account_again_changes_only_its_password(tmp_path, spawn):
    stack = Stack(tmp_path, spawn, "1", "01", "room 2")
    before = {name: stack.secret(name) for name in ("accounts/1", "accounts/apneastream", "http_token")}
    stack.add_accounts("1")
    assert [name for name in before if stack.secret(name) != before[name]] == ["accounts/1"]
    hashed = stack.secret("broker_passwords")
    assert sorted(line.split(":")[0] for line in hashed.splitlines()) == ["01", "1", "apneastream", "room 2"]
    assert stack.secret("accounts/1") not in hashed
    with pytest.raises(subprocess.CalledProcessError):
        stack.add_accounts("ward/3")


def test_the_systemd_unit_works_on_the_shipped_brokers_public_port(stack, cli):
    unit = (DEPLOY / "apneastream.service").read_text()
    _, *command = shlex.split(re.search("ExecStart=(.*)", unit)[1])
    url = f"mqtt://{stack.address(1883)}"
    assert "BROKER=mqtt://127.0.0.1:1883 " in unit
    command = [word.replace("${BROKER}", url).replace("${HTTP}", stack.address(8080)) for word in command]
    command = [stack.localised(word) for word in command]

    async def send(first_s):
        async with client(stack, "bed1") as device:
            await device.publish("apneastream/bed1/samples", spo2_packet(first_s, *[96, 97] * 50), qos=1)

    async def hear_of(second):
        async with client(stack, "viewer") as viewer, asyncio.timeout(180):
            await viewer.subscribe([("apneastream/bed1/index", 1), ("apneastream/bed1/state", 1)])
            newest = {}
            async for message in viewer.messages:
                record = json.loads(message.payload)
                newest[record["type"]] = record
                if len(newest) == 2 and newest["index"]["decided_at"] >= second:
                    return newest["index"]

    engine = stack.start(8080, *APNEASTREAM, *command)
    log = stack.folder / "8080.log"
    wait_until(lambda: "ready for samples" in log.read_text(), 240)
    asyncio.run(send(0))
    asyncio.run(hear_of(60))
    doctor = ("doctor", "--no-lsl", "--mqtt", url, "--config", stack.folder / "config.toml", command[-1])
    assert "not contacted, since a running engine has the one connection" in cli(*doctor).stdout
    engine.terminate()
    assert engine.wait(90) == 0

    # Neither `doctor` nor the next start, both under the engine's account, may wipe what waits for it.
    asyncio.run(send(100))
    checked = cli(*doctor)
    assert checked.returncode == 0 and "took a test alert" in checked.stdout, checked.stdout
    stack.start(8080, *APNEASTREAM, *command)
    assert asyncio.run(hear_of(180))["decided_at"] == 180
    assert "share it" in log.read_text() and "lost" not in log.read_text()


def test_the_advice_on_reloading_keeps_the_brokers_restart_policy(tmp_path, spawn):
    """Docker takes any `kill` as a stop by hand. The signal itself is tried on the broker."""
    stack = Stack(tmp_path, spawn)
    broker = stack.start_broker()
    said = subprocess.run([stack.folder / "add-account.sh", "bed3"], capture_output=True, text=True).stdout
    advice = "docker compose exec mosquitto kill -HUP 1"
    assert advice in said and advice in (ROOT / "docs/deploy.md").read_text()
    broker.send_signal(signal.SIGHUP)

    async def log_in():
        with contextlib.suppress(aiomqtt.MqttCodeError):
            async with client(stack, "bed3"):
                return True

    wait_until(lambda: asyncio.run(log_in()), what="the new account")
