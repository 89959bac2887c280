"""`apneastream demo`."""

import click


@click.command("demo", short_help="Score simulated beds through an embedded broker; nothing to configure.")
@click.option("--hold", is_flag=True, help="Keep serving, with the beds going on in real time.")
@click.option(
    "--http", metavar="HOST:PORT", default="127.0.0.1:0", help="The dashboard.  [default: a free port]"
)
def command(hold: bool, http: str) -> None:
    """Play simulated beds through an embedded broker and the engine, then print a summary."""
    import asyncio
    import logging

    from stream.cli.tools.demo import run_demo

    logging.getLogger("apneastream").setLevel(logging.WARNING)  # the demo tells its own story
    asyncio.run(run_demo(click.echo, hold, http))
