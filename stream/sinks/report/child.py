"""Renders a report in a process of its own.

In a thread, a second or two of drawing would hold the interpreter's lock against scoring, and the
drawing library would stay in a monitor's memory for good.
"""

import os
import subprocess
import sys
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec

from stream.core.models import ModelSet
from stream.sinks.store.archive import Archive

TIME_LIMIT_S = 600
NICENESS = 10


class ReportError(RuntimeError):
    pass


class _Order(msgspec.Struct):
    folder: str
    bed: str
    night: str
    model_folders: list[str]
    timezone: str | None


def render_in_child(archive: Archive, bed: str, night: str, models: ModelSet, timezone: str | None) -> bytes:
    """Blocks until the page is ready."""
    with archive.local_folder(bed, night) as folder:
        return _run(_Order(str(folder), bed, night, [str(path) for path in models.folders], timezone))


def _run(order: _Order) -> bytes:
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=msgspec.json.encode(order),
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            timeout=TIME_LIMIT_S,
            start_new_session=True,  # Ctrl+C ends the nights; it must not end their reports.
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ReportError(str(error)) from error
    if child.returncode:
        reasons = child.stderr.decode(errors="replace").strip().splitlines()
        raise ReportError(reasons[-1] if reasons else f"its process ended with status {child.returncode}")
    return child.stdout


def _main() -> None:
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    from stream.sinks.report.page import render_report

    order = msgspec.json.decode(sys.stdin.buffer.read(), type=_Order)
    models = ModelSet([Path(folder) for folder in order.model_folders])
    zone = ZoneInfo(order.timezone) if order.timezone else None
    sys.stdout.buffer.write(
        render_report(Archive(order.folder), order.bed, order.night, models, zone).encode()
    )


if __name__ == "__main__":
    _main()
