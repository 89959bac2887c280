"""`apneastream doctor`."""

from pathlib import Path

import click

from stream.cli.options import config_option


@click.command("doctor", short_help="Show versions, the inference provider, the broker and LSL streams.")
@click.option(
    "--mqtt", metavar="URL", help="Try this broker. None is contacted unless named here or in --config."
)
@click.option(
    "--lsl/--no-lsl", default=True, show_default=True, help="Ask the local network for LSL streams."
)
@config_option
def command(mqtt: str | None, lsl: bool, config: Path | None) -> int:
    """Check this installation. Exits with 1 if something that was checked does not work."""
    from stream.cli.tools import doctor
    from stream.engine.config import Config
    from stream.transport.mqtt.settings import Broker

    settings = Config.load(config)
    url = mqtt or settings.section("mqtt").url
    checks = {
        "Versions": doctor.versions(),
        "Inference": doctor.inference(settings),
        "MQTT": doctor.broker(Broker.at(url, settings.section("mqtt")) if url else None),
    }
    if lsl:
        checks["LSL"] = doctor.lsl_streams(settings.section("lsl"))
    all_well = True
    for title, findings in checks.items():
        click.echo(title)
        for subject, text, ok in findings:
            click.echo(f"  {subject:<16} {'' if ok else 'PROBLEM: '}{text}")
            all_well &= ok
    return 0 if all_well else 1
