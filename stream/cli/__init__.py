"""The `apneastream` command. Each module here imports the engine only once its command runs."""

import atexit
import gc
import importlib
import io
import logging
import os
import sys

import click

from replay.errors import InputError

COMMANDS = ("demo", "replay", "run", "devices", "publish", "evaluate", "train", "explain", "nights", "doctor")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"stream.cli.{cmd_name}").command
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="apneastream")
def cli() -> None:
    """Score sleep apnea live or from recordings. A research and screening aid, not a medical device."""


def main() -> None:
    for output in (sys.stdout, sys.stderr):
        # A Windows code page lacks most letters, and a bed, a file or a device may have any name.
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(errors="backslashreplace")
    # NumPy's thread pool only costs start-up time here: parallel work goes to processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes so many objects that the default threshold would add a tenth to start-up.
    gc.set_threshold(50_000, 20, 100)
    # Nor need they be searched for cycles once the command is over.
    atexit.register(gc.freeze)
    logging.basicConfig(format="apneastream: %(message)s", level=logging.WARNING)
    logging.getLogger("apneastream").setLevel(logging.INFO)
    try:
        sys.exit(cli(prog_name="apneastream", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "apneastream"
        click.echo(f"apneastream: {error.format_message()} See '{command} --help'.", err=True)
    except (InputError, click.ClickException) as error:
        click.echo(f"apneastream: {error}", err=True)
    except click.Abort:
        sys.exit(130)
    sys.exit(2)
