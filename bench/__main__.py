"""`python -m bench`, which `make bench` runs once the peers are installed. Linux only."""

import os
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path

import click

from bench import live, offline, strain
from bench.measure import CORES, OTHER_CORES, OWN_CORE, Row
from stream.core.text_table import table

PARTS = ("day", "polygraphy", "night", "qrs", "chunks", "start", "long", "cores", "home", "overload", "ward")


def _machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    processor = next(
        (line.partition(":")[2].strip() for line in lines if "model name" in line), platform.machine()
    )
    return f"{processor}, {len(CORES)} cores, {platform.system()}, Python {platform.python_version()}"


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option(
    "--peers", type=click.Path(exists=True, path_type=Path), required=True, help="The peers' Python."
)
@click.option("--nights", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--repeats", default=5, show_default=True)
@click.option("--beds", default=live.WARD_BEDS, show_default=True)
@click.option("--seconds", default=600, show_default=True, help="How long the ward runs.")
@click.option("--binary", is_flag=True, help="The ward sends binary packets instead of JSON.")
def main(
    parts: tuple[str, ...], peers: Path, nights: Path, repeats: int, beds: int, seconds: int, binary: bool
) -> None:
    """Measure PARTS (all by default) on an otherwise idle machine, and print the table."""
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        setup = offline.Setup(peers, nights, scratch, repeats)
        measures: dict[str, Callable[[], list[Row]]] = {
            "day": lambda: live.day(scratch),
            "polygraphy": lambda: offline.polygraphy(setup),
            "night": lambda: offline.full_night(setup),
            "qrs": lambda: offline.qrs(setup),
            "chunks": lambda: offline.small_chunks(setup),
            "start": lambda: offline.start_up(setup),
            "long": lambda: offline.long_recording(setup),
            "cores": lambda: offline.cores(setup),
            "home": lambda: strain.home(scratch),
            "overload": lambda: strain.overload(scratch, beds),
            "ward": lambda: live.ward(scratch, beds, seconds, binary),
        }
        rows = []
        for part in parts or PARTS:
            click.echo(f"measuring {part}", err=True)
            os.sched_setaffinity(0, OTHER_CORES if part in ("home", "overload", "ward") else OWN_CORE)
            rows += measures[part]()
    verdicts = {True: "yes", False: "NO", None: ""}
    click.echo(_machine())
    click.echo(
        table(("Measure", "Measured", "Target", "Met"), [(*row[:3], verdicts[row.met]) for row in rows])
    )


if __name__ == "__main__":
    main()
