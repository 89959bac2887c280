"""Kernels in fresh processes, as a first start, a later start and an upgrade meet them."""

import os
import subprocess
import sys

import numba
import pytest

from stream.core import numba_internals
from tests.support import ROOT

PARTS = """
from stream.core.fields import part

@part
def scaled(x):
    return {factor} * x
"""
PROGRAM = """
import sys
from stream.core import numba_internals
from stream.core.jit import kernel
from parts import scaled

numba_internals.TESTED_RELEASE = sys.argv[1]

@kernel
def first(x):
    return scaled(x)

@kernel
def second(x):
    return x + 1

print(second(first(10)), "numba.np.linalg" in sys.modules)
"""


@pytest.fixture
def start(tmp_path):
    """Runs the program. Returns its result, whether it loaded numba's compiler, and its notices."""
    (tmp_path / "program.py").write_text(PROGRAM)

    def run(factor, release=numba_internals.TESTED_RELEASE):
        (tmp_path / "parts.py").write_text(PARTS.format(factor=factor))
        env = {**os.environ, "PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", tmp_path / "program.py", release]
        done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        result, loaded_compiler = done.stdout.split()
        return int(result), loaded_compiler == "True", done.stderr.count("compiling the detectors")

    return run


def test_a_kernel_is_compiled_once_with_one_notice_and_again_when_what_it_calls_changes(start):
    tested = numba.__version__.startswith(numba_internals.TESTED_RELEASE)
    assert start(2) == (21, True, 1)
    assert start(2) == (21, not tested, 0)
    assert start(2, release="another") == (21, True, 0)
    assert start(3) == (31, True, 1)


def test_a_numba_without_the_internals_is_left_alone():
    assert not numba_internals.load_without_compiler(object())


def test_internals_that_fail_fall_back_on_numbas_own_way(monkeypatch):
    class Cache:
        def _load_overload(self):
            """Takes other arguments than it did."""

        def load_overload(self, signature, context):
            return "numba's own"

    class Dispatcher:
        _cache = Cache()

    monkeypatch.setattr(numba_internals, "TESTED_RELEASE", numba.__version__)
    assert numba_internals.load_without_compiler(Dispatcher)
    context = numba.njit(lambda: 0).targetctx
    assert Dispatcher._cache.load_overload((), context) == "numba's own"
