"""The command in a process of its own, forked from one that has the libraries and kernels loaded.

Loading them is most of a start, and a test may need dozens.
"""

import importlib
import multiprocessing
import os
import sys

from stream.cli import main
from stream.core.models import ModelSet
from stream.engine.engine import Engine

for module in ("stream.runtime.app", "stream.transport.mqtt.link", "stream.sinks.store.recovery"):
    importlib.import_module(module)
Engine(models=ModelSet(())).warm_up()  # ONNX Runtime does not survive a fork, so each child loads its own.

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload([__name__])


def _run(arguments, log):
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    sys.argv[1:] = arguments
    main()


class Forked:
    """Used like a Popen. Standard error is appended to `log`."""

    def __init__(self, arguments, log):
        self._process = _context.Process(target=_run, args=(list(map(str, arguments)), log), daemon=True)
        self._process.start()
        self.kill = self._process.kill
        self.terminate = self._process.terminate

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self.poll()
