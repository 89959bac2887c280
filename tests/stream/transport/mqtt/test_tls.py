import asyncio
import ssl
import subprocess

import pytest

from replay.errors import InputError
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.settings import PASSWORD_VARIABLE, Broker, MqttSettings
from tests.support import Mosquitto, find_program
from tests.transport_support import device, listening, spo2_packet, until

SECRET = "correct horse"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    if not (find_program("mosquitto") and find_program("openssl")):
        pytest.skip("needs Mosquitto and OpenSSL")
    folder = tmp_path_factory.mktemp("keys")

    def run(*command):
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    def certificate(name, *options):
        key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key")
        run("openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.crt", *options)

    signed = ("-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")
    certificate("ca", "-addext", "keyUsage=keyCertSign")
    certificate("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate("engine", *signed)
    certificate("elsewhere", *signed, "-addext", "subjectAltName=DNS:broker.invalid")
    # As in mosquitto-tls(7), the authority has no keyUsage.
    certificate("plain-ca", "-extensions", "v3_ca")
    by_plain = ("-CA", "plain-ca.crt", "-CAkey", "plain-ca.key", *signed[4:])
    certificate("plain", *by_plain, "-addext", "subjectAltName=IP:127.0.0.1")
    run("mosquitto_passwd", "-b", "-c", "passwords", "engine", SECRET)
    (folder / "secret").write_text(f"{SECRET}\n")
    return folder


def tls_broker(keys, folder, login, name="broker"):
    files = f"cafile {keys}/ca.crt\ncertfile {keys}/{name}.crt\nkeyfile {keys}/{name}.key\n"
    return Mosquitto(folder, f"{files}allow_anonymous false\n{login}")


async def round_trip(url, settings):
    link = MqttLink(url, settings)
    async with listening(link) as inbox, device(url, settings) as send:
        # Large enough to fill the socket's buffer, and to span many TLS records.
        await send("apneastream/a/samples", *(spo2_packet(i, i) + b" " * 500_000 for i in range(20)))
        await until(lambda: len(inbox.messages) == 20)
        await link.publish([{"type": "event", "bed": "a"}])
    return inbox.values("a", "spo2")


def refusal(url, settings):
    with pytest.raises(InputError) as caught:
        asyncio.run(MqttLink(url, settings).open())
    return str(caught.value)


def test_a_password_from_a_file_or_the_environment(keys, tmp_path, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    with tls_broker(keys, tmp_path, f"password_file {keys}/passwords") as broker:
        url, trust = f"mqtts://engine@127.0.0.1:{broker.port}", {"ca_file": f"{keys}/ca.crt"}
        from_file = MqttSettings(password_file=f"{keys}/secret", **trust)
        assert asyncio.run(round_trip(url, from_file)) == list(range(20))
        monkeypatch.setenv(PASSWORD_VARIABLE, SECRET)
        assert asyncio.run(round_trip(url, MqttSettings(**trust))) == list(range(20))
        untrusted = refusal(url, MqttSettings())
        plain = refusal(url.replace("mqtts", "mqtt"), MqttSettings())
        monkeypatch.setenv(PASSWORD_VARIABLE, f"in{SECRET}")
        wrong = refusal(url, MqttSettings(**trust))
    assert "not trusted" in untrusted and "mqtts://" in plain and "refused the login" in wrong
    assert SECRET not in caplog.text + untrusted + plain + wrong + repr(Broker.at(url, from_file))


def test_a_client_certificate(keys, tmp_path):
    with tls_broker(keys, tmp_path, "require_certificate true\nuse_identity_as_username true") as broker:
        url, trust = f"mqtts://127.0.0.1:{broker.port}", {"ca_file": f"{keys}/ca.crt"}
        settings = MqttSettings(cert_file=f"{keys}/engine.crt", key_file=f"{keys}/engine.key", **trust)
        assert asyncio.run(round_trip(url, settings)) == list(range(20))
        assert "cert" in refusal(url, MqttSettings(**trust))


def test_mosquittos_own_recipe_is_accepted_where_python_is_strict(keys, tmp_path, monkeypatch):
    usual = ssl.create_default_context

    def as_in_python_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    async def strictly(port):
        tls = as_in_python_3_13(cafile=trust.ca_file)
        await Connection(Broker("127.0.0.1", port, tls), "strict").open()

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    monkeypatch.setenv(PASSWORD_VARIABLE, SECRET)
    trust = MqttSettings(username="engine", ca_file=f"{keys}/plain-ca.crt")
    with tls_broker(keys, tmp_path, f"password_file {keys}/passwords", "plain") as broker:
        assert asyncio.run(round_trip(f"mqtts://127.0.0.1:{broker.port}", trust)) == list(range(20))
        with pytest.raises(ConnectionError, match="key usage") as caught:
            asyncio.run(strictly(broker.port))
    assert "ca_file" not in str(caught.value)


def test_only_an_unknown_authority_is_blamed_on_ca_file(keys, tmp_path):
    with tls_broker(keys, tmp_path, "", "elsewhere") as broker:
        url = f"mqtts://127.0.0.1:{broker.port}"
        wrong_name = refusal(url, MqttSettings(ca_file=f"{keys}/ca.crt"))
        assert "host name" in wrong_name and "ca_file" not in wrong_name
        assert "ca_file" in refusal(url, MqttSettings(ca_file=f"{keys}/plain-ca.crt"))


@pytest.mark.parametrize(
    ("url", "settings", "said"),
    [
        ("mqtt://me:hunter2@127.0.0.1", {}, PASSWORD_VARIABLE),
        ("mqtt://me:hunter2/x@127.0.0.1", {}, "mqtt://HOST:PORT"),
        ("me:hunter2@127.0.0.1", {}, "mqtt://HOST:PORT"),
        ("http://127.0.0.1", {}, "mqtt://HOST:PORT"),
        ("mqtt://127.0.0.1:99999", {}, "mqtt://HOST:PORT"),
        ("mqtt://me@127.0.0.1", {"password_file": "hunter2"}, "password_file"),
        ("mqtt://127.0.0.1", {"ca_file": "ca.crt"}, "use mqtts://"),
        ("mqtts://127.0.0.1", {"ca_file": "missing.crt"}, "missing.crt"),
        ("mqtts://127.0.0.1", {"cert_file": "-----BEGIN PRIVATE KEY-----hunter2"}, "cert_file"),
    ],
)
def test_unusable_addresses_are_explained_without_the_secret(url, settings, said):
    with pytest.raises(InputError, match=said) as caught:
        Broker.at(url, MqttSettings(**settings))
    assert "hunter2" not in str(caught.value)
