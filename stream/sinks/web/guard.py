"""Who is let in: the token, the Host and Origin checks, and the headers on every answer."""

import hmac
import socket
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from replay.errors import InputError
from stream.core.health import Health
from stream.sinks.web.settings import TOKEN_VARIABLE, Address, HttpSettings, as_ip, is_loopback

COOKIE_AGE_S = 30 * 86400
#: These hold nothing about any bed. `/healthz` itself withholds its details from strangers.
OPEN_PATHS = frozenset({"/healthz", "/login", "/static/style.css", "/static/icon.svg"})
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """Refuses to exist for an address beyond this machine, unless there is a token or an opt-out."""

    def __init__(self, address: Address, settings: HttpSettings, health: Health) -> None:
        self.token = settings.token()
        self._local = is_loopback(address.host)
        if not (self._local or self.token or settings.allow_without_token):
            raise InputError(
                f"--http {address} would show patients' data to other machines. Set a token in "
                f"{TOKEN_VARIABLE} or [http] token_file, listen on 127.0.0.1, or opt out with "
                "[http] allow_without_token = true."
            )
        self._health = health
        self._hosts = {address.host, *(name.lower() for name in settings.allowed_hosts)}
        if not self._local:
            name = socket.gethostname().lower()
            self._hosts |= {name, f"{name}.local"}
        # Browsers send cookies to every port of a host, so the cookie must not reveal the token,
        # and two servers on one host need different names for theirs.
        self._cookie_name = f"apneastream_{address.port}"
        self._cookie = hmac.new((self.token or "").encode(), b"dashboard", "sha256").hexdigest()

    def knows(self, request: web.Request) -> bool:
        if self.token is None or self._bears_token(request):
            return True
        return _same(request.cookies.get(self._cookie_name, ""), self._cookie)

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        # Prometheus uses whatever name its network has for this server. No hostile page has the token.
        if not self._host_allowed(host) and (self._local or not self._bears_token(request)):
            self._health.problem("http_host", f"HTTP request for {host!r} refused: see [http] allowed_hosts")
            raise web.HTTPForbidden(text="This host name is not allowed. Add it to [http] allowed_hosts.")
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2].lower() != host.lower():
            self._health.problem("http_origin", f"HTTP request from a page at {origin!r} refused")
            raise web.HTTPForbidden(text="Pages of other sites may not use this server.")
        if request.path not in OPEN_PATHS and not self.knows(request):
            if request.path == "/":
                raise web.HTTPSeeOther("login")
            self._count_refusal()
            raise web.HTTPUnauthorized(
                text="Send the token as `Authorization: Bearer TOKEN`, or sign in at /login.",
                headers={"WWW-Authenticate": "Bearer"},
            )
        return await handler(request)

    async def sign_in(self, request: web.Request) -> web.Response:
        given = (await request.post()).get("token")
        if self.token is not None and not (isinstance(given, str) and _same(given.strip(), self.token)):
            self._count_refusal()
            raise web.HTTPSeeOther("login#refused")
        response = web.Response(status=303, headers={"Location": "./"})
        response.set_cookie(
            self._cookie_name,
            self._cookie,
            max_age=COOKIE_AGE_S,
            httponly=True,
            samesite="Strict",
            secure=request.headers.get("Origin", "").startswith("https:"),
        )
        return response

    def _bears_token(self, request: web.Request) -> bool:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        return self.token is not None and scheme.lower() == "bearer" and _same(given.strip(), self.token)

    def _count_refusal(self) -> None:
        self._health.problem("http_token", "HTTP request without the right token refused")

    def _host_allowed(self, header: str) -> bool:
        try:
            host = urlsplit(f"//{header}").hostname or ""
        except ValueError:
            return False
        # Only a name can be pointed at this server by another site, so a bare address is safe.
        return host in self._hosts or is_loopback(host) or (not self._local and as_ip(host) is not None)


async def add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    for name, value in HEADERS.items():
        response.headers.setdefault(name, value)


def _same(given: str, wanted: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), wanted.encode())
