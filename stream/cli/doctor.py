"""`apneastream doctor`."""

from pathlib import Path

import click

from stream.cli.options import config_option


@click.command("doctor", short_help="Check the installation, the broker, LSL streams and notifications.")
@click.option(
    "--mqtt",
    metavar="URL",
    help="Try this broker, with a resolved test alert. None is contacted unless named here or in --config.",
)
@click.option(
    "--lsl/--no-lsl", default=None, help="Ask the local network for LSL streams.  [default: if LSL loads]"
)
@click.option("--notify", is_flag=True, help="Send a test message to each notification URL.")
@click.option(
    "--state",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder that `run` uses, so that a running engine is not cut off from its broker.",
)
@config_option
def command(mqtt: str | None, lsl: bool | None, notify: bool, state: Path | None, config: Path | None) -> int:
    """Check this installation. Exits with 1 if something that was checked does not work."""
    from stream.cli.tools import doctor
    from stream.engine.config import Config
    from stream.transport.mqtt.settings import Broker

    settings = Config.load(config)
    url = mqtt or settings.section("mqtt").url
    broker = Broker.at(url, settings.section("mqtt")) if url else None
    checks = {
        "Versions": doctor.versions(),
        "Inference": doctor.inference(settings),
        "Devices": doctor.device_libraries(),
        "MQTT": doctor.broker(broker, settings.section("state").resolve_folder(state)),
        "Notifications": doctor.notifications(settings, notify),
    }
    if lsl is not False:
        checks["LSL"] = doctor.lsl_streams(settings.section("lsl"), bool(lsl) or "lsl" in settings.tables)
    all_well = True
    for title, findings in checks.items():
        click.echo(title)
        for subject, text, ok in findings:
            click.echo(f"  {subject:<16} {'' if ok else 'PROBLEM: '}{text}")
            all_well &= ok
    return 0 if all_well else 1
