"""Joining a running Ray cluster. It never starts one."""

import contextlib
import logging
import os
import socket
import sys
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from replay.errors import InputError

ANSWER_WITHIN_S = 10.0
_REMEDY = "Start one with `ray start --head`, and give the HOST:PORT that it prints."


def _check_address(address: str) -> None:
    """Ray would spend minutes on a wrong address, and start a cluster of its own for `local`."""
    if address == "auto":
        return
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if "/" in address or not host or not port:
        raise InputError(
            f"--cluster {address}: not an address. Run this on a Ray node, with HOST:PORT or auto."
        )
    try:
        socket.create_connection((host, port), ANSWER_WITHIN_S).close()
    except (OSError, UnicodeError) as error:
        raise InputError(f"--cluster {address}: no Ray cluster answers ({error}). {_REMEDY}") from error


def ray_output_to_stderr() -> contextlib.AbstractContextManager[Any]:
    """Ray prints its notices on standard output, which may be carrying records."""
    return contextlib.redirect_stdout(sys.stderr)


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """Gives the `ray` module. Leaving ends every task and actor that was started meanwhile."""
    _check_address(address)
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    os.environ.setdefault("RAY_COLOR_PREFIX", "0")
    try:
        import ray
    except ImportError:
        raise InputError("--cluster needs Ray. Install it with: pip install 'apneastream[cluster]'") from None
    try:
        with ray_output_to_stderr():
            ray.init(address, logging_level=logging.ERROR)
    except getattr(
        ray.exceptions, "AuthenticationError", ()
    ) as error:  # Older releases of Ray have no tokens.
        raise InputError(
            f"--cluster {address}: Ray's token is missing or wrong. Set RAY_AUTH_MODE=token, and put the "
            "cluster's token in RAY_AUTH_TOKEN or ~/.ray/auth_token."
        ) from error
    except (ConnectionError, RuntimeError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(f"--cluster {address}: cannot join a Ray cluster ({cause}). {_REMEDY}") from error
    try:
        yield ray
    finally:
        ray.shutdown()
