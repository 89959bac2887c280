"""A new release of an MQTT library must not be able to break us."""

import ast
import importlib
import re
from pathlib import Path

import pytest

from tests.support import ROOT

FOLDERS = ("apneastream", "stream", "replay", "models", "bench", "tests")
TEXTS = {path: path.read_text("utf-8") for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")}


def importers(library):
    return [path for path, text in TEXTS.items() if re.search(rf"(?m)^\s*(from|import) {library}\b", text)]


def private_members(library):
    folder = Path(importlib.import_module(library).__path__[0])
    text = "".join(path.read_text("utf-8") for path in folder.rglob("*.py"))
    return set(re.findall(r"(?:def |self\.)(_[a-z]\w*)", text))


def borrowed(text, private):
    """Private names that are taken from another object, or that a subclass of the library's replaces."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            yield from private & {node.attr}
        elif isinstance(node, ast.ClassDef) and node.bases:
            yield from private & {getattr(member, "name", None) for member in node.body}


@pytest.mark.parametrize("library", ["paho", "aiomqtt", "amqtt"])
def test_no_private_member_is_used(library):
    private = private_members(library)
    assert not [(path.name, name) for path in importers(library) for name in borrowed(TEXTS[path], private)]


def test_the_check_would_notice():
    text = "client._sock_send(b'')\nclass Mine(Client):\n    def _packet_read(self): ..."
    assert set(borrowed(text, private_members("paho"))) == {"_sock_send", "_packet_read"}


def test_only_tests_and_benchmarks_need_paho():
    assert {path.relative_to(ROOT).parts[0] for path in importers("(paho|aiomqtt)")} == {"tests", "bench"}
