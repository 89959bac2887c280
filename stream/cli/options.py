"""Options that several commands share."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

Decorated = Callable[..., Any]


class _Speed(click.ParamType):
    name = "N|max"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float | None:
        if str(value).lower() == "max":
            return None
        try:
            speed = float(value)
        except ValueError:
            speed = math.nan
        if not 0 < speed < math.inf:
            self.fail(f"{value!r} is no speed. Give a number above 0, or max.", param, ctx)
        return speed


SPEED = _Speed()

config_option = click.option(
    "--config", type=click.Path(path_type=Path), metavar="FILE.toml", help="Settings; options win over it."
)
profile_option = click.option(
    "--profile", type=click.Choice(["adult", "child"]), help="Scoring rules and thresholds.  [default: adult]"
)


def _with(options: Sequence[Any], function: Decorated) -> Decorated:
    for option in reversed(options):
        function = option(function)
    return function


def output_options(function: Decorated) -> Decorated:
    """Adds the arguments `jsonl`, `mqtt`, `http`, `profile` and `config`."""
    options = [
        click.option("--jsonl", metavar="PATH", help="Write records as JSON Lines; - is standard output."),
        click.option("--mqtt", metavar="URL", help="The broker, as mqtt://HOST:PORT or mqtts://HOST:PORT."),
        click.option("--http", metavar="HOST:PORT", help="Serve the dashboard, /metrics and /healthz."),
        profile_option,
        config_option,
    ]
    return _with(options, function)


def _channels(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    if not pairs:
        return {}
    from replay.roles import ROLES

    channels = {}
    for pair in pairs:
        role, _, label = pair.partition("=")
        if role.strip().lower() not in ROLES or not label:
            raise click.BadParameter(f"write {pair!r} as ROLE=LABEL, with a role from {', '.join(ROLES)}.")
        channels[role.strip().lower()] = label
    return channels


def window_options(function: Decorated) -> Decorated:
    """Adds --start and --end to the `reading` of a command that has `reading_options`."""
    options = [
        click.option("--start", metavar="TIME", help="Score from a clock time (23:30) or an offset (45m)."),
        click.option("--end", metavar="TIME", help="Score until then; -30m counts back from the end."),
    ]
    return _with(options, function)


def reading_options(function: Decorated) -> Decorated:
    """Adds the argument `reading`: the `ReadOptions` for the command's files."""

    @functools.wraps(function)
    def with_reading(*args: Any, **given: Any) -> Any:
        from replay.recording import ReadOptions

        fields = {name: given.pop(name) for name in ("channels", "timezone", "date_order", "encoding")}
        fields |= {name: given.pop(name, None) for name in ("start", "end")}
        return function(*args, reading=ReadOptions(**fields), **given)

    options = [
        click.option(
            "--channel",
            "channels",
            multiple=True,
            metavar="ROLE=LABEL",
            callback=_channels,
            help="Use this signal or column for a role. May be repeated.",
        ),
        click.option(
            "--timezone", metavar="ZONE", help="The zone of a file's clock times.  [default: local]"
        ),
        click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/03."),
        click.option("--encoding", metavar="NAME", help="A text file's encoding.  [default: detected]"),
    ]
    return _with(options, with_reading)
