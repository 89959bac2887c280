"""The `[http]` table, and the address that goes with it."""

import ipaddress
import os
from pathlib import Path
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

from msgspec import Meta

from replay.errors import InputError
from stream.core.settings import Settings

TOKEN_VARIABLE = "APNEASTREAM_HTTP_TOKEN"
MIN_TOKEN_LENGTH = 16


class HttpSettings(Settings, frozen=True):
    #: A file that holds the token. Without it, the environment is asked.
    token_file: str | None = None
    #: Serve beyond this machine with no token, as behind a proxy that checks who comes in.
    allow_without_token: bool = False
    #: Host names by which the server may be reached, besides its own.
    allowed_hosts: tuple[str, ...] = ()
    #: A bed that has sent nothing for this long is shown as stale.
    stale_after_s: Annotated[float, Meta(gt=0)] = 15.0
    #: Ended nights stay in the ward view for this long, and at most this many of them.
    keep_ended_s: Annotated[float, Meta(ge=0)] = 4 * 3600.0
    keep_ended_beds: Annotated[int, Meta(ge=0)] = 200

    def token(self) -> str | None:
        if self.token_file is not None:
            # Never with its value, which may be the token itself, put there by mistake.
            source = "[http] token_file"
            try:
                token = Path(self.token_file).expanduser().read_text("utf-8-sig", "replace").strip()
            except (OSError, ValueError, RuntimeError) as error:
                cause = getattr(error, "strerror", None) or "Not a path"
                raise InputError(
                    f"{source}: {cause}. Name a file that holds the token, not the token itself."
                ) from None
        else:
            source, token = TOKEN_VARIABLE, os.environ.get(TOKEN_VARIABLE, "").strip()
            if not token:
                return None
        if len(token) < MIN_TOKEN_LENGTH or not all("!" <= character <= "~" for character in token):
            raise InputError(
                f"{source}: a token is {MIN_TOKEN_LENGTH} or more ASCII characters without spaces. "
                "Make one with `openssl rand -hex 24`."
            )
        return token


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """`HOST:PORT`, `[IPV6]:PORT`, or a port alone, which means 127.0.0.1. Port 0 takes a free one."""
        try:
            parts = urlsplit(f"//:{text}" if text.isdigit() else f"//{text.removeprefix('http://')}")
            if parts.port is not None and parts.path in ("", "/"):
                return cls(parts.hostname or "127.0.0.1", parts.port)
        except ValueError:
            pass
        raise InputError(f"--http {text}: not an address. Write HOST:PORT, such as 127.0.0.1:8080.")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def as_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    ip = as_ip(host)
    return host == "localhost" if ip is None else ip.is_loopback
