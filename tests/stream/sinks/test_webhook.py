import asyncio
from contextlib import asynccontextmanager

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from replay.errors import InputError
from stream.core.frame import Frame
from stream.core.health import Health
from stream.core.messages import Night, Output
from stream.sinks import webhook
from stream.sinks.webhook import URL_VARIABLE, Webhook, WebhookSettings
from tests.support import free_port

SECRET = "s3cret-path"


def outputs(*ids):
    records = [{"type": "index", "id": "i"}, *({"type": "alert", "id": id} for id in ids)]
    return [Output(Night("a", "n", 0.0, "adult", False), Frame(0, 0, {}), records)]


@asynccontextmanager
async def receiver(monkeypatch, statuses=(), hang=False):
    seen, statuses = [], iter(statuses)

    async def handle(request):
        seen.append((await request.json())["id"])
        if hang:
            await asyncio.Event().wait()
        return web.Response(status=next(statuses, 204), headers={"Location": f"/{SECRET}"})

    app = web.Application()
    app.router.add_post(f"/{SECRET}", handle)
    async with Server(app, host="127.0.0.1") as server:
        monkeypatch.setenv(URL_VARIABLE, str(server.make_url(f"/{SECRET}")))
        yield seen


async def send(*ids, **settings):
    health = Health()
    sink = Webhook(WebhookSettings(**settings), health, first_pause_s=0.001)
    await sink.open()
    await sink.write(outputs(*ids))
    await sink.close()
    return health


@pytest.mark.parametrize(
    ("statuses", "expected", "failed"),
    [
        ((), "ab", 0),
        ((503, 429), "aaab", 0),
        ((500, 500, 500), "aaab", 1),
        ((404,), "ab", 1),
        ((307,), "ab", 1),
    ],
)
def test_alerts_go_out_in_order_with_bounded_retries(monkeypatch, statuses, expected, failed):
    monkeypatch.setattr(webhook, "FLUSH_S", 60)

    async def main():
        async with receiver(monkeypatch, statuses) as seen:
            health = await send("a", "b", attempts=3)
        assert "".join(seen) == expected
        assert health.problems["webhook_failed"] == failed
        assert not health.faults

    asyncio.run(main())


def test_a_receiver_that_hangs_holds_nothing_up_and_every_loss_is_counted(monkeypatch):
    monkeypatch.setattr(webhook, "FLUSH_S", 0.1)
    monkeypatch.setattr(webhook, "MAX_WAITING", 3)

    async def main():
        async with receiver(monkeypatch, hang=True):
            return await send(*"abcde", timeout_s=120)

    assert asyncio.run(main()).problems == {"webhook_overflow": 2, "webhook_unsent": 3}


def test_a_dead_receiver_is_a_fault_that_does_not_reveal_the_url(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(webhook, "FLUSH_S", 60)
    (tmp_path / "url").write_text(f"http://127.0.0.1:{free_port()}/{SECRET}\n")
    health = asyncio.run(send("a", url_file=str(tmp_path / "url"), attempts=2))
    assert "Gave up" in caplog.text
    told = caplog.text + health.faults["webhook"]
    assert SECRET not in told and "127.0.0.1" not in told


@pytest.mark.parametrize("url", [SECRET, f"ftp://127.0.0.1/{SECRET}", f"http://127.0.0.1:{SECRET}"])
def test_a_bad_url_is_refused_without_being_quoted(monkeypatch, url):
    monkeypatch.setenv(URL_VARIABLE, url)
    for settings in {}, {"url_file": url}:
        with pytest.raises(InputError, match="URL") as error:
            asyncio.run(send(**settings))
        assert SECRET not in str(error.value)


def test_without_a_url_nothing_happens(monkeypatch):
    monkeypatch.delenv(URL_VARIABLE, raising=False)
    health = asyncio.run(send("a"))
    assert not health.problems and not health.queue_depths
