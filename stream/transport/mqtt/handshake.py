"""Opening a connection: what we ask of the broker, what it grants, and why it may refuse."""

import ssl
from typing import NamedTuple

from stream.transport.mqtt import wire
from stream.transport.mqtt.settings import PASSWORD_VARIABLE, USERNAME_VARIABLE, Broker

KEEPALIVE_S = 30
_SESSION_EXPIRY, _SERVER_KEEPALIVE, _RECEIVE_MAXIMUM = 0x11, 0x13, 0x21
_MAXIMUM_QOS, _RETAIN_AVAILABLE, _MAXIMUM_PACKET, _SUBSCRIPTION_IDS = 0x24, 0x25, 0x27, 0x29
_LOGIN_REFUSALS = (4, 5, 0x86, 0x87)
_VERSION_REFUSALS = (1, 0x84)
# By OpenSSL's code for the failed check.
_CERTIFICATE_REMEDIES = {
    **dict.fromkeys((2, 7, 18, 19, 20, 21), "set ca_file under [mqtt] to the authority that signed it"),
    **dict.fromkeys((9, 10), "check this machine's clock, or renew the certificate"),
    **dict.fromkeys((62, 64), "use the host name that is in the certificate"),
}


class Refused(ConnectionError):
    """A login, certificate or permission failed: trying again will not help until someone acts."""


class NoHandshake(ConnectionError):
    """Something is listening, but it did not accept this request."""


class WrongVersion(NoHandshake):
    """It said that it lacks this version of MQTT, or it said nothing at all."""


class Will(NamedTuple):
    """What the broker is to publish if the connection ends without a goodbye."""

    topic: str
    payload: bytes
    retain: bool = True
    qos: int = 1


class Terms(NamedTuple):
    """What the broker granted. MQTT 3.1.1 tells only whether it had the session."""

    session_present: bool = False
    session_s: int = 0
    keepalive_s: int = KEEPALIVE_S
    #: How many of our messages may be unacknowledged. Packet ids have 16 bits, and some must stay free.
    window: int = 30_000
    qos: int = 1
    retain: bool = True
    max_packet_bytes: int = 2**28
    subscription_ids: bool = False


def connect_packet(
    broker: Broker, client_id: str, version_5: bool, session_s: int, window: int, will: Will | None
) -> bytes:
    """Under MQTT 5 a session is never wiped here; it ends `session_s` after its connection."""
    flags = 0 if version_5 or session_s else 0x02
    fields = wire.string(client_id.encode())
    if will is not None:
        flags |= 0x04 | will.qos << 3 | will.retain << 5
        fields += b"\0" * version_5 + wire.string(will.topic.encode()) + wire.string(will.payload)
    for flag, text in (0x80, broker.username), (0x40, broker.password):
        if text:
            flags |= flag
            fields += wire.string(text.encode(errors="surrogateescape"))
    head = wire.string(b"MQTT") + bytes((5 if version_5 else 4, flags)) + KEEPALIVE_S.to_bytes(2)
    if version_5:
        asked = b"%c%b%c%b" % (_SESSION_EXPIRY, session_s.to_bytes(4), _RECEIVE_MAXIMUM, window.to_bytes(2))
        head += wire.length_bytes(len(asked)) + asked
    return wire.packet(wire.CONNECT, head + fields)


def read_connack(broker: Broker, body: bytes, version_5: bool, session_s: int) -> Terms:
    """Raises Refused or NoHandshake, and IndexError for a broken packet."""
    if (code := body[1]) in _LOGIN_REFUSALS:
        raise Refused(
            f"{broker} refused the login; check {USERNAME_VARIABLE} and {PASSWORD_VARIABLE}, "
            "or username, password_file and cert_file under [mqtt]"
        )
    if code:
        kind = WrongVersion if code in _VERSION_REFUSALS else NoHandshake
        raise kind(f"{broker} refused the connection ({wire.reason_text(code)}); see the broker's log")
    usual = Terms(bool(body[0] & 1), session_s)
    if not version_5:
        return usual
    said = dict(wire.read_properties(body, 2)[0])
    return usual._replace(
        session_s=said.get(_SESSION_EXPIRY, session_s),
        keepalive_s=min(said.get(_SERVER_KEEPALIVE) or KEEPALIVE_S, KEEPALIVE_S),
        window=min(said.get(_RECEIVE_MAXIMUM) or usual.window, usual.window),
        qos=min(said.get(_MAXIMUM_QOS, 1), 1),
        retain=bool(said.get(_RETAIN_AVAILABLE, 1)),
        max_packet_bytes=said.get(_MAXIMUM_PACKET, usual.max_packet_bytes),
        subscription_ids=bool(said.get(_SUBSCRIPTION_IDS, 1)),
    )


def explain(broker: Broker, cause: BaseException | None, reached: bool) -> ConnectionError:
    """Why no CONNACK came. `reached` says that something accepted the TCP connection."""
    if isinstance(cause, ssl.SSLCertVerificationError):
        remedy = _CERTIFICATE_REMEDIES.get(cause.verify_code, "make the broker's certificates again")
        return Refused(f"the certificate of {broker} is not trusted ({cause.verify_message}); {remedy}")
    if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
        return Refused(
            f"TLS with {broker} failed ({cause.reason}); "
            "check that this port uses TLS, and cert_file and key_file under [mqtt]"
        )
    if reached or isinstance(cause, ConnectionResetError | ssl.SSLEOFError):
        return (WrongVersion if isinstance(cause, TimeoutError) else NoHandshake)(
            f"{broker} did not answer as an MQTT broker; "
            "check the port, and whether it needs mqtts:// or a client certificate"
        )
    if isinstance(cause, ConnectionRefusedError):
        said = "connection refused"
    else:
        said = getattr(cause, "strerror", None) or str(cause) or "no answer"
    return ConnectionError(f"cannot reach {broker} ({said}); start the broker, or correct the URL")
