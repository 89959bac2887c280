"""`apneastream publish`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream.cli.devices import device_option
from stream.cli.options import SPEED, config_option, reading_options

if TYPE_CHECKING:
    from replay.recording import ReadOptions, Recording
    from stream.transport.mqtt.settings import Broker

NOTHING_TO_SEND = "Give a FILE to send, or --device."


@click.command("publish", short_help="Send a recording over MQTT or LSL, or forward a device to MQTT.")
@click.argument("files", metavar="[FILE]...", nargs=-1, type=click.Path(path_type=Path))
@device_option
@click.option("--mqtt", metavar="URL", help="Send to this broker: mqtt://HOST:PORT or mqtts://HOST:PORT.")
@click.option("--lsl", is_flag=True, help="Open LSL outlets, and play once they have a consumer.")
@click.option("--speed", type=SPEED, default="1", show_default=True, help="Times real time, or max.")
@click.option(
    "--bed",
    metavar="NAME",
    help="The bed.  [default: the file's name up to its first dot, or this computer's]",
)
@click.option("--end-night", is_flag=True, help="End the bed's night after the last sample.")
@click.option("--binary", is_flag=True, help="Send binary MQTT packets instead of JSON.")
@config_option
@reading_options
def command(
    files: tuple[Path, ...],
    devices: tuple[str, ...],
    mqtt: str | None,
    lsl: bool,
    speed: float | None,
    bed: str | None,
    end_night: bool,
    binary: bool,
    config: Path | None,
    reading: "ReadOptions",
) -> None:
    """Send one bed's recording, under its own timestamps, as a device would.

    Several files must hold different channels of the same bed. With --device, or a [devices] table
    and no file, live devices are forwarded until Ctrl-C.
    """
    import asyncio

    from tqdm import tqdm

    from stream.core.bed_names import as_bed_name, check_bed_name
    from stream.transport.mqtt.settings import Broker, load_settings

    if files and devices:
        raise click.UsageError("Give either files or --device.")
    if not (files or devices or config):
        raise click.UsageError(NOTHING_TO_SEND)
    settings = load_settings(config)
    url = mqtt or (None if lsl else settings.url)
    if not files and (lsl or not url or end_night or speed != 1):
        raise click.UsageError(
            "A device goes to --mqtt URL as it comes, without --lsl, --speed or --end-night."
        )
    if bool(url) == lsl:
        raise click.UsageError("Give either --mqtt URL or --lsl.")
    if binary and lsl:
        raise click.UsageError("--binary goes with --mqtt only.")
    broker = Broker.at(url, settings) if url else None
    if broker and not files:
        return _forward(devices, bed, config, broker, binary)
    recording = _open(files, reading)
    bed = as_bed_name(recording.name) if bed is None else bed
    check_bed_name(bed)
    with tqdm(
        total=recording.duration_s, desc=bed, disable=None, bar_format="{l_bar}{bar}| {remaining}"
    ) as bar:
        if broker is not None:
            from stream.cli.tools.publish.mqtt import publish_mqtt

            asyncio.run(
                publish_mqtt(
                    recording, bed, broker, speed, binary=binary, end_night=end_night, progress=bar.update
                )
            )
        else:
            from stream.cli.tools.publish.lsl import publish_lsl

            publish_lsl(recording, bed, speed, end_night=end_night, progress=bar.update)
    channels = ", ".join(recording.channels)
    click.echo(f"Sent {recording.duration_s / 3600:.2f} h of {channels} as bed {bed} to {broker or 'LSL'}.")


def _forward(
    options: tuple[str, ...], bed: str | None, config: Path | None, broker: "Broker", binary: bool
) -> None:
    import asyncio
    import socket
    import uuid

    from stream.cli.tools.choosing import devices_for
    from stream.cli.tools.publish.forward import forward
    from stream.core.bed_names import as_bed_name
    from stream.core.health import Health
    from stream.sinks.store.settings import StateSettings
    from stream.sources.devices.source import DeviceSource

    table, state = {}, StateSettings()
    if config:
        from stream.engine.config import Config

        settings = Config.load(config)
        table, state = settings.section("devices"), settings.section("state")
    if not options and bed is not None:
        raise click.UsageError("--bed goes with a FILE or --device. A [devices] table names its own beds.")
    if bed is None:  # A ward's small computers often share one name, and their sleepers must not share a bed.
        bed = as_bed_name(f"{socket.gethostname()[:40]}-{uuid.getnode() & 0xFFFFFF:06x}")
    if not (devices := devices_for(options, bed, table, state.resolve_folder())):
        raise click.UsageError(NOTHING_TO_SEND)
    health = Health()
    asyncio.run(forward([DeviceSource(devices, health)], broker, binary=binary, health=health))


def _open(files: tuple[Path, ...], reading: "ReadOptions") -> "Recording":
    from replay.errors import InputError
    from replay.recording import find_recordings, open_night
    from stream.core.health import log

    beds = find_recordings(files, reading)
    if len(beds) != 1:
        raise InputError(
            f"these files are {len(beds)} beds, and publish is one device. Run it once for each."
        )
    recording = open_night(beds[0], reading)
    for warning in recording.warnings:
        log.warning("%s", warning)
    return recording
