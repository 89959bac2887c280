"""Who is let in. Nothing here listens on any address but 127.0.0.1."""

import asyncio
import logging
import socket
import traceback

import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

from replay.errors import InputError
from stream.core.health import Health
from stream.sinks.web.guard import Guard
from stream.sinks.web.settings import TOKEN_VARIABLE, Address, HttpSettings
from tests.stream.sinks.web.serving import TOKEN, Served, fetch

BEARER = {"Authorization": f"Bearer {TOKEN}"}
FORM = {"Content-Type": "application/x-www-form-urlencoded"}


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)


@pytest.fixture
def locked(monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with Served() as served:
        yield served


def guard(address, **settings):
    """Only decides; it opens no socket."""
    return Guard(Address.parse(address), HttpSettings(**settings), Health())


def status(deciding, **headers):
    async def let_in(_request):
        return web.Response()

    async def ask():
        try:
            return (await deciding.check(make_mocked_request("GET", "/metrics", headers), let_in)).status
        except web.HTTPException as refusal:
            return refusal.status

    return asyncio.run(ask())


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("8080", "127.0.0.1:8080"),
        (":80", "127.0.0.1:80"),
        ("LocalHost:1", "localhost:1"),
        ("[::1]:9", "[::1]:9"),
    ],
)
def test_an_address_is_loopback_unless_it_says_otherwise(text, address):
    assert str(Address.parse(text)) == address
    assert guard(text).token is None


@pytest.mark.parametrize("text", ["", "localhost", "host:port", "127.0.0.1:70000", "::1:80", "a:1/path"])
def test_a_bad_address_says_how_to_write_one(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        Address.parse(text)


@pytest.mark.parametrize("address", ["0.0.0.0:80", "[::]:80", "192.0.2.1:80", "ward.example:80"])
def test_any_other_address_needs_a_token_or_the_opt_out(address, monkeypatch):
    with pytest.raises(InputError, match=f"{TOKEN_VARIABLE}.*allow_without_token"):
        guard(address)
    assert status(guard(address, allow_without_token=True), Host="192.0.2.1") == 200
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    assert status(guard(address), Host="192.0.2.1") == 401
    assert status(guard(address), Host="192.0.2.1", **BEARER) == 200


def test_beyond_loopback_an_unknown_host_name_needs_the_bearer_token(monkeypatch):
    assert status(guard("0.0.0.0:80", allow_without_token=True), Host="scraper-alias") == 403
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    assert status(guard("0.0.0.0:80"), Host="scraper-alias") == 403
    assert status(guard("0.0.0.0:80"), Host="scraper-alias", **BEARER) == 200


def test_a_token_comes_from_a_file_and_is_never_quoted(tmp_path):
    path = tmp_path / "token"
    for mistake in (TOKEN, f"~{TOKEN}", f"{TOKEN}\0", TOKEN * 20):
        with pytest.raises(InputError, match="not the token itself") as refusal:
            guard("80", token_file=mistake)
        assert TOKEN not in "".join(traceback.format_exception(refusal.value))
    for unusable in ("", "hunter2"):
        path.write_text(unusable)
        with pytest.raises(InputError, match="16 or more") as refusal:
            guard("80", token_file=str(path))
        assert "hunter2" not in str(refusal.value)
    path.write_text(f"{TOKEN}\n")
    assert guard("80", token_file=str(path)).token == TOKEN


def test_host_and_origin_are_checked():
    with Served(http={"allowed_hosts": ["Ward.example"]}) as served:
        here = f"127.0.0.1:{served.port}"
        cases = [
            ({"Host": f"localhost:{served.port}"}, 200),
            ({"Host": "ward.example", "Origin": "https://ward.example"}, 200),
            ({"Origin": f"http://{here}"}, 200),
            ({"Host": "other.example"}, 403),
            ({"Host": "127.0.0.1.other.example"}, 403),
            ({"Origin": "http://other.example"}, 403),
            ({"Origin": "http://127.0.0.1:1"}, 403),
            ({"Origin": "null"}, 403),
        ]
        assert [(h, fetch(served.port, "/api/ward", headers=h).status) for h, _ in cases] == cases
        foreign = {"Origin": "http://other.example"}
        assert fetch(served.port, "/api/end-night", "POST", foreign, bed="a").status == 403
        assert fetch(served.port, "/api/live", headers=foreign).status == 403
        assert served.service.health.problems == {"http_host": 2, "http_origin": 5}


def statuses(served, headers):
    """Of every route that the server has for beds, so that a new one cannot be forgotten."""
    routes = [(r.method, r.path) for r in served.web.routes() if r.path.startswith(("/api/", "/metrics"))]
    assert {("POST", "/api/ack"), ("POST", "/api/note"), ("DELETE", "/api/edits")} < set(routes)
    return {fetch(served.port, path, method, headers, bed="a").status for method, path in routes}


def test_every_route_about_beds_needs_the_token_and_its_own_origin(locked):
    for headers in ({}, {"Authorization": "Bearer wrong"}, {"Cookie": f"apneastream_0={TOKEN}"}):
        assert statuses(locked, headers) == {401}
        assert fetch(locked.port, "/static/app.js", headers=headers).status == 401
    assert statuses(locked, BEARER | {"Origin": "http://other.example"}) == {403}
    assert fetch(locked.port, "/metrics", headers=BEARER).status == 200
    assert fetch(locked.port, "/healthz").json() == {"status": "ok"}
    assert "provider" in fetch(locked.port, "/healthz", headers=BEARER).json()


def test_signing_in_sets_a_cookie_that_is_not_the_token(locked):
    assert fetch(locked.port, "/").headers["Location"] == "login"
    assert "Set-Cookie" not in fetch(locked.port, "/login", "POST", FORM, "token=wrong").headers
    cookie = fetch(locked.port, "/login", "POST", FORM, f"token={TOKEN}").headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=Strict" in cookie and TOKEN not in cookie
    assert fetch(locked.port, "/api/ward", headers={"Cookie": cookie.split(";")[0]}).status == 200


def test_the_token_reaches_no_log_even_in_a_malformed_request(locked, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    fetch(locked.port, "/api/ward", headers=BEARER)
    fetch(locked.port, "/api/ward", token=TOKEN)
    with socket.create_connection(("127.0.0.1", locked.port)) as client:
        client.sendall(f"GET / HTTP/1.1\r\nAuthorization : Bearer {TOKEN}\r\n\r\n".encode())
        assert b" 400 " in client.recv(100)
    assert locked.service.health.problems["http_error"] == 1
    assert TOKEN not in caplog.text + capfd.readouterr().err


def test_every_answer_carries_the_content_security_policy():
    with Served() as served:
        for path in ("/", "/static/app.js", "/api/ward", "/nowhere"):
            policy = served.get(path).headers["Content-Security-Policy"]
            assert "default-src 'none'" in policy and "unsafe" not in policy
        assert served.get("/static/..%2Fguard.py").status == 404
