"""Reading a request's query, and answering in JSON."""

from collections.abc import Mapping
from typing import Any

import msgspec
from aiohttp import web

Json = dict[str, Any]


def json_response(body: Any, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(body), status=status, content_type="application/json")


def bed_of(request: web.Request) -> str:
    # In the query, not the path, where browsers would resolve a bed called `..`.
    if not (bed := request.query.get("bed")):
        raise web.HTTPBadRequest(text="Name a bed: add ?bed=NAME.")
    return bed


def whole_number(query: Mapping[str, str], name: str, least: int, most: int) -> int | None:
    """None if the query lacks it."""
    if name not in query:
        return None
    text = query[name]
    if not (text.isdecimal() and len(text) <= len(str(most)) and least <= int(text) <= most):
        raise web.HTTPBadRequest(text=f"Give {name} as a whole number from {least} to {most}.")
    return int(text)
