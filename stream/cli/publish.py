"""`apneastream publish`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream.cli.options import SPEED, config_option, reading_options

if TYPE_CHECKING:
    from replay.recording import ReadOptions, Recording


@click.command("publish", short_help="Act as the device: send a recording over MQTT or LSL.")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--mqtt", metavar="URL", help="Send to this broker: mqtt://HOST:PORT or mqtts://HOST:PORT.")
@click.option("--lsl", is_flag=True, help="Open LSL outlets, and play once they have a consumer.")
@click.option("--speed", type=SPEED, default="1", show_default=True, help="Times real time, or max.")
@click.option("--bed", metavar="NAME", help="The bed.  [default: the file's name up to its first dot]")
@click.option("--end-night", is_flag=True, help="End the bed's night after the last sample.")
@click.option("--binary", is_flag=True, help="Send binary MQTT packets instead of JSON.")
@config_option
@reading_options
def command(
    files: tuple[Path, ...],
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

    Several files must hold different channels of the same bed.
    """
    import asyncio

    from tqdm import tqdm

    from stream.core.bed_names import as_bed_name, check_bed_name
    from stream.transport.mqtt.settings import Broker, load_settings

    settings = load_settings(config)
    url = mqtt or (None if lsl else settings.url)
    if bool(url) == lsl:
        raise click.UsageError("Give either --mqtt URL or --lsl.")
    if binary and lsl:
        raise click.UsageError("--binary goes with --mqtt only.")
    broker = Broker.at(url, settings) if url else None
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


def _open(files: tuple[Path, ...], reading: "ReadOptions") -> "Recording":
    from replay.errors import InputError
    from replay.recording import find_recordings, merge, open_recording
    from stream.core.health import log

    beds = find_recordings(files, reading)
    if len(beds) != 1:
        raise InputError(
            f"these files are {len(beds)} beds, and publish is one device. Run it once for each."
        )
    recording = merge([open_recording(path, reading) for path in beds[0]])
    for warning in recording.warnings:
        log.warning("%s", warning)
    return recording
