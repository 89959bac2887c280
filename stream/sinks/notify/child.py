"""Talks to the notification services in a process of its own.

apprise takes 45 MB that a monitor would keep for good, logs what it is given, and cannot be interrupted.
The URLs go in through standard input, where no other user can see them.
"""

import asyncio
import contextlib
import json
import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from typing import NamedTuple

#: By how a scheme begins: what that service calls our high, medium and low.
_LEVELS = {
    "ntfy": ("max", "high", "default"),
    "pover": ("high", "normal", "low"),
    "gotify": ("emergency", "high", "moderate"),
}
_TYPES = ("failure", "warning", "info")
_PRIORITIES = ("high", "medium", "low")
TIME_LIMIT_S = 60.0


class Text(NamedTuple):
    title: str
    body: str
    priority: str


async def usable(urls: Sequence[str]) -> list[bool]:
    """Whether apprise understands each. Nothing is sent. The answer is short if apprise cannot run."""
    return await _ask({"check": urls})


async def send(url: str, texts: Sequence[Text]) -> int:
    """How many were taken before the first that was not."""
    return sum(await _ask({"url": url, "texts": texts}))


async def _ask(order: object) -> list[bool]:
    # Not asyncio's subprocesses, which the selector loop lacks on Windows.
    child = subprocess.Popen(
        [sys.executable, "-P", __file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,  # Ctrl+C ends the nights; it must not end their summaries.
    )
    try:
        answer = await asyncio.to_thread(_converse, child, json.dumps(order).encode())
    finally:
        child.kill()
    return [line == b"yes" for line in answer.splitlines() if line in (b"yes", b"no")]


def _converse(child: subprocess.Popen[bytes], order: bytes) -> bytes:
    with child:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return child.communicate(order, TIME_LIMIT_S)[0]
        child.kill()
        return child.communicate()[0]


def _with_priority(url: str, level: int) -> str:
    """A priority that the user has put in the URL stays."""
    for scheme, levels in _LEVELS.items():
        if url.lower().startswith(scheme) and "priority=" not in url.lower():
            return f"{url}{'&' if '?' in url else '?'}priority={levels[level]}"
    return url


def _main() -> None:
    order = json.load(sys.stdin.buffer)
    logging.disable()
    import apprise

    # No icon, which the phone would fetch from a third party, and no redirect to an unknown address.
    asset = apprise.AppriseAsset(app_id="apneastream", app_desc="apneastream", image_url_mask="")
    asset.http_redirects = False
    for url in order.get("check", ()):
        print("yes" if apprise.Apprise(asset=asset).add(url) else "no", flush=True)
    for title, body, priority in order.get("texts", ()):
        level = _PRIORITIES.index(priority)
        service = apprise.Apprise(_with_priority(order["url"], level), asset=asset)
        kind, plain = apprise.NotifyType(_TYPES[level]), apprise.NotifyFormat.TEXT
        if not service.notify(title=title, body=body, notify_type=kind, body_format=plain):
            return
        print("yes", flush=True)


if __name__ == "__main__":
    _main()
