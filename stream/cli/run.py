"""`apneastream run`."""

from pathlib import Path

import click

from stream.cli.options import output_options


@click.command("run")
@output_options
@click.option("--lsl", is_flag=True, help="Take samples from the LSL streams in sight.")
@click.option(
    "--state",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Where nights and each bed's state are kept.  [default: ~/.local/state/apneastream]",
)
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
    state: Path | None,
    record: str | None,
    report: str | None,
    cluster: str | None,
    workers: int | None,
) -> None:
    """Score live beds from MQTT or LSL until stopped. A bed appears with its first sample."""
    import asyncio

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
    mqtt = mqtt or settings.section("mqtt").url
    folder = settings.section("state").resolve_folder(state)
    if not (mqtt or lsl or settings.plugins.sources):
        raise InputError("no source of samples. Give --mqtt mqtt://HOST:PORT, --lsl, or both.")

    if workers and not cluster:
        raise InputError("--workers counts the engines of a cluster. Add --cluster ADDRESS, or leave it out.")
    if cluster:
        if lsl or settings.plugins.sources:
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
    service = build_service(
        settings,
        sources,
        jsonl=jsonl,
        mqtt=mqtt,
        http=http,
        state=folder,
        report=report,
        mqtt_samples=True,
        health=health,
    )
    prepare_process(service.engine)
    asyncio.run(service.run())
