"""The [mqtt] table, and the broker's address and credentials."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import unquote, urlsplit

from replay.errors import InputError
from stream.core.settings import Settings
from stream.transport.mqtt.mapping import TopicMap

USERNAME_VARIABLE = "APNEASTREAM_MQTT_USERNAME"
PASSWORD_VARIABLE = "APNEASTREAM_MQTT_PASSWORD"
KEY_PASSWORD_VARIABLE = "APNEASTREAM_MQTT_KEY_PASSWORD"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
# MQTT gives each 65,535 bytes.
_MAX_LOGIN_CHARACTERS = 16_000


class MqttSettings(Settings, frozen=True):
    url: str | None = None
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    client_id: str | None = None
    version: Literal["auto", "3.1.1"] = "auto"
    home_assistant: bool = False
    map: tuple[TopicMap, ...] = ()

    def __post_init__(self) -> None:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file too")


class EmbeddedUrl(str):
    """The URL of a broker in this very process, which has no ACL, no TLS, and no session to lose."""


@dataclass(frozen=True)
class Broker:
    """Where to connect, and as whom. Safe to print."""

    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    may_have_version_5: bool = True
    embedded: bool = False

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    @classmethod
    def at(cls, url: str, settings: MqttSettings) -> "Broker":
        # The URL is never quoted back: a mistyped one may hold a password.
        unusable = InputError("the broker's URL is unusable; write mqtt://HOST:PORT, or mqtts:// for TLS")
        try:
            parts = urlsplit(url)
            host, port = parts.hostname or "", parts.port
            host.encode("idna")
        except ValueError:
            raise unusable from None
        if parts.password is not None:
            raise InputError(
                "a password in the broker's URL shows in the process list; "
                f"set {PASSWORD_VARIABLE}, or password_file under [mqtt]"
            )
        extras = parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme not in _DEFAULT_PORTS or not host or port == 0 or extras:
            raise unusable
        embedded = isinstance(url, EmbeddedUrl)
        if parts.scheme == "mqtt" and not embedded and (settings.ca_file or settings.cert_file):
            raise InputError("[mqtt] names certificates, but mqtt:// is not encrypted; use mqtts://")
        username = unquote(parts.username or "") or os.environ.get(USERNAME_VARIABLE) or settings.username
        password = os.environ.get(PASSWORD_VARIABLE) or _read_password(settings.password_file)
        if password and not username:
            raise InputError(
                f"the MQTT password has no user name; set {USERNAME_VARIABLE}, or username under [mqtt]"
            )
        if any(len(text or "") > _MAX_LOGIN_CHARACTERS for text in (username, password, settings.client_id)):
            raise InputError("the MQTT user name, password or client_id is far too long; check password_file")
        tls = _tls_context(settings) if parts.scheme == "mqtts" else None
        version_5 = settings.version == "auto" and not embedded
        return cls(host, port or _DEFAULT_PORTS[parts.scheme], tls, username, password, version_5, embedded)


def _read_password(path: str | None) -> str | None:
    if path is None:
        return None
    try:
        return Path(path).read_text("utf-8").rstrip("\r\n")
    except (OSError, UnicodeDecodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "not UTF-8 text"
        # The path stays out too, in case the password itself was written there.
        raise InputError(f"cannot read [mqtt] password_file ({cause}); name a readable file") from None


def _shown(path: str | None) -> str:
    """A key may have been pasted in place of its path."""
    return "(not a path)" if "-----" in (path or "") else str(path)


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(
            f"cannot load [mqtt] ca_file {_shown(settings.ca_file)} ({error.strerror}); "
            "name a PEM certificate"
        ) from None
    # Python 3.13 turns this on. It refuses the certificates of Mosquitto's own recipe, whose authority has no
    # keyUsage. The chain, the dates and the host name are checked all the same.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if settings.cert_file:
        try:
            # Without a password argument, OpenSSL would prompt on the terminal for an encrypted key.
            key_password = os.environ.get(KEY_PASSWORD_VARIABLE, "")
            context.load_cert_chain(settings.cert_file, settings.key_file, key_password)
        except OSError as error:
            raise InputError(
                f"cannot load [mqtt] cert_file {_shown(settings.cert_file)} with its key ({error.strerror}); "
                f"name a PEM certificate and its key_file, and set {KEY_PASSWORD_VARIABLE} if it is encrypted"
            ) from None
    return context


def load_settings(config: Path | None) -> MqttSettings:
    """The [mqtt] table of a config file, for commands that need nothing else of the engine."""
    if config is None:
        return MqttSettings()
    from stream.engine.config import Config

    settings: MqttSettings = Config.load(config).section("mqtt")
    return settings
