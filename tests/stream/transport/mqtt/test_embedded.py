import asyncio
import socket

import aiomqtt
import pytest

from replay.errors import InputError
from stream.transport.mqtt.embedded import embedded_broker
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.settings import PASSWORD_VARIABLE, USERNAME_VARIABLE
from tests.transport_support import listening, record, spo2_packet, until

SECRET = "correct horse"


def refusal(address):
    async def start():
        async with embedded_broker(address):
            pass

    with pytest.raises(InputError) as caught:
        asyncio.run(start())
    return str(caught.value)


@pytest.mark.parametrize(
    ("address", "said"),
    [
        *((address, PASSWORD_VARIABLE) for address in ("0.0.0.0:1883", "[::]:1883", "ward.invalid:1883")),
        *((address, "HOST:PORT") for address in ("", "port", "70000", "mqtt://me:hunter2@127.0.0.1:1883")),
    ],
)
def test_nothing_is_bound_beyond_loopback_without_a_password_or_at_a_bad_address(monkeypatch, address, said):
    monkeypatch.setattr(asyncio, "start_server", lambda *_: pytest.fail("it would have listened"))
    monkeypatch.setenv(USERNAME_VARIABLE, "ring")
    message = refusal(address)
    assert said in message and "hunter2" not in message


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in refusal(str(taken.getsockname()[1]))


def test_only_the_login_gets_in_and_a_stranger_disturbs_nobody(monkeypatch, caplog):
    monkeypatch.setenv(USERNAME_VARIABLE, "ring")
    monkeypatch.setenv(PASSWORD_VARIABLE, SECRET)
    caplog.set_level("DEBUG", "apneastream")

    async def scenario():
        async with embedded_broker() as url:
            link = MqttLink(url, client_id="engine")
            port = link.broker.port
            async with listening(link) as inbox:
                for login in {}, {"username": "ring"}, {"username": "ring", "password": "mistyped"}:
                    with pytest.raises(aiomqtt.MqttCodeError, match="authori"):
                        async with aiomqtt.Client("127.0.0.1", port, identifier="engine", **login):
                            pass
                reader, writer = await asyncio.open_connection("127.0.0.1", port)
                writer.write(b"GET / HTTP/1.1\r\n\r\n")
                assert await reader.read() == b""
                writer.close()
                will = aiomqtt.Will("gone", "ring")
                async with aiomqtt.Client(
                    "127.0.0.1", port, username="ring", password=SECRET, will=will
                ) as ring:
                    await ring.publish("apneastream/a/samples", spo2_packet(0, 97), qos=1)
                    await until(lambda: inbox.messages)
                    await link.publish([record(1, "index")])
                    await ring.subscribe("apneastream/a/index")
                    # The first message is its own, and not the retained status that the engine listens to.
                    assert (await anext(aiter(ring.messages))).topic.value == "apneastream/a/index"
                assert not link.health.problems and not link.health.faults

    asyncio.run(scenario())
    assert "refused the login of a client at 127.0.0.1" in caplog.text and SECRET not in caplog.text
