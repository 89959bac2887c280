"""`apneastream run`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream.cli.devices import device_option, state_option
from stream.cli.options import output_options

if TYPE_CHECKING:
    from stream.core.health import Health
    from stream.engine.config import Config
    from stream.sources.devices.source import DeviceSource

HOME_BED = "home"


@click.command("run")
@output_options
@click.option("--lsl", is_flag=True, help="Take samples from the LSL streams in sight.")
@device_option
@click.option("--bed", metavar="NAME", help=f"The bed that --device feeds.  [default: {HOME_BED}]")
@click.option(
    "--capture",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Add the devices' raw messages to this file, which `replay` scores the same.",
)
@click.option("--broker", metavar="[HOST:]PORT", help="Start an MQTT broker in this process, and use it.")
@state_option
@click.option("--record", metavar="DIR", help="Record each night's signals to an EDF+ file in this folder.")
@click.option("--report", metavar="DIR", help="Write a report to this folder whenever a night ends.")
@click.option("--cluster", metavar="ADDRESS", help="Spread the beds over a Ray cluster: HOST:PORT or auto.")
@click.option("--workers", type=click.IntRange(1, 10_000), metavar="N", help="With --cluster.  [default: 2]")
def command(
    jsonl: str | None,
    mqtt: str | None,
    http: str | None,
    profile: str | None,
    config: Path | None,
    lsl: bool,
    devices: tuple[str, ...],
    bed: str | None,
    capture: Path | None,
    broker: str | None,
    state: Path | None,
    record: str | None,
    report: str | None,
    cluster: str | None,
    workers: int | None,
) -> None:
    """Score live beds from devices, MQTT or LSL until stopped. A bed appears with its first sample."""
    import asyncio
    import contextlib

    from replay.errors import InputError
    from stream.core.health import Health
    from stream.engine.config import Config
    from stream.runtime.app import build_service, prepare_process
    from stream.runtime.plugins import plugin_sources

    overrides = {
        "profile": profile,
        "record": record and {"folder": str(Path(record).expanduser().absolute())},
    }
    settings = Config.load(config, overrides={key: value for key, value in overrides.items() if value})
    if broker and (mqtt or cluster):
        raise InputError("--broker starts a broker for this process alone. Leave out --mqtt and --cluster.")
    mqtt = mqtt or settings.section("mqtt").url
    folder = settings.section("state").resolve_folder(state)
    reads_devices = bool(devices) or any(settings.tables.get("devices", {}).values())
    if not (mqtt or broker or lsl or reads_devices or settings.plugins.sources):
        raise InputError(
            "no source of samples. Give --device auto, --mqtt mqtt://HOST:PORT, --broker PORT or --lsl."
        )
    if bed is not None and not devices:
        raise InputError("--bed names the bed that --device feeds. Add --device, or leave it out.")
    if capture and not reads_devices:
        raise InputError("--capture keeps a device's raw messages. Add --device, or use --record.")
    if capture and jsonl and capture.resolve() == Path(jsonl).resolve():
        raise InputError("--capture and --jsonl name the same file. Give each its own.")
    if workers and not cluster:
        raise InputError("--workers counts the engines of a cluster. Add --cluster ADDRESS, or leave it out.")
    if cluster:
        if lsl or reads_devices or settings.plugins.sources:
            raise InputError(
                "a cluster takes its samples from MQTT only. Score other sources without --cluster."
            )
        from stream.runtime.cluster.launch import run_cluster

        run_cluster(
            cluster, settings, folder, mqtt=mqtt, workers=workers, jsonl=jsonl, http=http, report=report
        )
        return

    health = Health()
    sources = plugin_sources(settings, health)
    if lsl:
        from stream.sources.lsl.source import LslSource

        sources.append(LslSource(settings.section("lsl"), health))
    direct = None
    if reads_devices:
        settings, direct = _device_source(settings, devices, bed or HOME_BED, folder, capture, health)
        sources.append(direct)

    async def serve() -> None:
        async with contextlib.AsyncExitStack() as stack:
            url = mqtt
            if broker:
                from stream.transport.mqtt.embedded import embedded_broker

                url = await stack.enter_async_context(embedded_broker(broker, settings.section("mqtt")))
            service = build_service(
                settings,
                sources,
                jsonl=jsonl,
                mqtt=url,
                http=http,
                state=folder,
                report=report,
                mqtt_samples=True,
                health=health,
            )
            if direct and capture:
                service.taps.append(direct.scoring)
            prepare_process(service.engine)
            await service.run()

    asyncio.run(serve())


def _device_source(
    config: "Config", options: tuple[str, ...], bed: str, folder: Path, capture: Path | None, health: "Health"
) -> tuple["Config", "DeviceSource"]:
    from stream.cli.tools.choosing import devices_for
    from stream.sources.devices.capture import CaptureWriter
    from stream.sources.devices.settings import with_device_defaults
    from stream.sources.devices.source import DeviceSource

    devices = devices_for(options, bed, config.section("devices"), folder)
    profiles = {device.bed: config.for_bed(device.bed).profile for device in devices}
    writer = CaptureWriter(capture, health) if capture else None
    return with_device_defaults(config), DeviceSource(devices, health, writer, profiles)
