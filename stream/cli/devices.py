"""`apneastream devices`, and the options that other commands share with it."""

from pathlib import Path

import click

from stream.cli.options import config_option

device_option = click.option(
    "--device",
    "devices",
    multiple=True,
    metavar="KIND[:ADDRESS]|auto",
    help="Read a ring, oximeter or strap directly; `apneastream devices` lists them. May be repeated.",
)
state_option = click.option(
    "--state",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Where nights, beds' state and chosen devices are kept.  [default: ~/.local/state/apneastream]",
)


@click.command("devices", short_help="List the supported devices in reach.")
@click.option(
    "--seconds", type=click.IntRange(1, 600), default=8, show_default=True, help="How long to listen."
)
@click.option("--forget", is_flag=True, help="Forget what `--device auto` chose, so that it chooses anew.")
@state_option
@config_option
def command(seconds: int, forget: bool, state: Path | None, config: Path | None) -> None:
    """List the supported devices in reach, and what each kind was tested against. Nothing is sent to them."""
    from replay.errors import InputError
    from stream.cli.tools import choosing
    from stream.core.text_table import table
    from stream.engine.config import Config
    from stream.sources.devices.kinds import KINDS

    folder = Config.load(config).section("state").resolve_folder(state)
    if forget:
        try:
            (folder / choosing.FILE_NAME).unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}. Delete it by hand.") from error
        click.echo("No device is remembered now.")
        return
    chosen = choosing.remembered(folder)
    click.echo("No kind has been tested on hardware. Each scored nights from a virtual device.\n")
    kinds = [(k.name, k.models, ", ".join(k.roles), k.tested_against) for k in KINDS.values()]
    click.echo(table(("Kind", "Devices", "Gives", "Decoder tested against"), kinds) + "\n")
    found, fault = choosing.look_around(seconds=seconds)
    rows = [(device.option, choosing.described(device)) for device in found]
    rows += [(option, "not in reach") for option in chosen.keys() - dict(rows)]
    if rows:
        click.echo(table(("--device", "Name", "Chosen for bed"), [(*r, chosen.get(r[0], "")) for r in rows]))
    if fault and not found:
        raise InputError(fault)
    if fault:
        click.echo(f"apneastream: {fault}", err=True)
    elif not found:
        click.echo(f"No supported device is in reach. {choosing.HINT}.")
