"""Assembles a service from a config: the one place that knows every sink. Each is imported only if used."""

import ctypes
import gc
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

from stream.core.alerts import priority_of
from stream.core.health import Health
from stream.core.messages import Record
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.runtime.plugins import plugin_sinks
from stream.runtime.service import Service
from stream.sinks.base import Sink
from stream.sources.base import Source

if TYPE_CHECKING:
    from stream.sinks.notify.sink import Notifier
    from stream.sinks.store.archive import Archive
    from stream.sinks.store.store import Store
    from stream.sinks.web.board import Board
    from stream.transport.mqtt.link import MqttLink


def build_service(
    config: Config,
    sources: Sequence[Source],
    *,
    jsonl: str | Path | None = None,
    mqtt: str | None = None,
    http: str | None = None,
    state: str | Path | None = None,
    report: str | Path | None = None,
    sinks: Sequence[Sink] = (),
    mqtt_samples: bool = False,
    several_reports: bool = False,
    health: Health | None = None,
    notify: bool = True,
    history_folder: Path | None = None,
) -> Service:
    """`mqtt` is where records go, and with `mqtt_samples` also a source. `health` is shared with `sources`.

    A `state` folder is locked from here until the service has run. The dashboard also shows the nights
    in `history_folder`.
    """
    health = health or Health()
    report = report or config.section("report").folder
    store = archive = None
    if state is not None or http or report:
        from stream.sinks.store.archive import Archive
        from stream.sinks.store.database import Database
        from stream.sinks.store.store import Store

        database = Database(None if state is None else Path(state))
        store = Store(database, config.section("state"), health, durable=state is not None)
        archive = Archive(database.folder)
    try:
        link = None
        if mqtt:
            from stream.sources.mqtt import MqttSource
            from stream.transport.mqtt.link import MqttLink

            settings = config.section("mqtt")
            # The broker keeps unacknowledged samples under this id, so it belongs to the state folder.
            client_id = settings.client_id or (database.client_id() if state is not None else None)
            link = MqttLink(mqtt, settings, health, client_id=client_id)
            sources = [*sources, MqttSource(link)] if mqtt_samples else sources
        service = wire(config, sources, health, store, link, notify)
        if jsonl is not None:
            from stream.sinks.jsonl import JsonlSink

            service.sinks.append(JsonlSink(jsonl, append=state is not None))
        if archive is not None:
            add_views(service, archive, http, report, several_reports, history_folder)
        service.sinks += sinks
    except BaseException:
        if store:
            store.close()
        raise
    return service


def wire(
    config: Config,
    sources: Sequence[Source],
    health: Health,
    store: "Store | None",
    link: "MqttLink | None",
    notify: bool = True,
) -> Service:
    """A service with the outputs that the config and the broker call for."""
    from stream.sinks.store.naming import NightNames

    engine = Engine(config, health=health, name_night=store.names if store else NightNames(journaled=False))
    service = Service(engine, sources, [], store, config.section("service"))
    if link and store and store.durable:
        store.outbox.link = link
    elif link:
        from stream.sinks.mqtt import MqttSink

        service.sinks.append(MqttSink(link))
    if link:
        from stream.sinks.mqtt_state import StateSink

        service.sinks.append(StateSink(link, service.live))
        if store and store.durable:
            link.notes = store
    if (webhook := config.section("webhook")).enabled:
        from stream.sinks.webhook import Webhook

        service.sinks.append(Webhook(webhook, health, store))
    if notify and (phone := config.section("notify")).enabled:
        from stream.sinks.notify.sink import Notifier

        service.sinks.append(Notifier(phone, health, store, service.live))
    if service.live and "record" in config.tables and (record := config.section("record")).folder:
        from stream.sinks.recorder import Recorder

        service.sinks.append(Recorder(record, health))
    service.sinks += plugin_sinks(config, health)
    return service


def add_views(
    service: Service,
    archive: "Archive",
    http: str | None,
    report: str | Path | None,
    several: bool = False,
    history_folder: Path | None = None,
) -> None:
    """Add the sinks that read stored nights: the dashboard with its metrics, and reports."""
    engine = service.engine
    if http:
        from stream.sinks.prometheus import Metrics
        from stream.sinks.store.archive import find_archives
        from stream.sinks.web.nights import History
        from stream.sinks.web.server import Web

        metrics = Metrics(engine)
        web = Web(http, engine.config.section("http"), engine, metrics, archive, service.end_night)
        if service.store:
            web.unsaved_traces = service.store.unsaved_traces
        if history_folder:  # First, so that notes and edits go to the copy of a night that lasts.
            web.history = History(
                lambda: [*find_archives(history_folder), archive],
                engine.models,
                engine.config.section("report"),
            )
        for sink in service.sinks:
            if sink.name == "notify":
                cast("Notifier", sink).snoozed = partial(_snoozed, web.board)
        service.sinks += [metrics, web]
    if report:
        from stream.sinks.report.sink import ReportSink

        service.sinks.append(ReportSink(report, archive, engine, several))


def _snoozed(board: "Board", bed: str, night: str, alert: Record) -> bool:
    view = board.beds.get(bed)
    if view is None or view.night.id != night or not (answer := view.acknowledgements.get(alert["name"])):
        return False
    return answer.snooze and answer.covers(
        alert | {"priority": priority_of(alert)}, time.time(), view.spo2.lowest()
    )


def prepare_process(engine: Engine) -> None:
    """Take the pauses out of a process that is about to score live beds."""
    engine.warm_up()
    # The libraries' objects live for ever, and nearly all of ours die by reference count.
    gc.collect()
    gc.freeze()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)  # glibc would keep what the warm-up has freed.
    gc.set_threshold(50_000, 20, 100)
    # The store's thread needs the GIL back after every statement, and would wait 5 ms each time.
    sys.setswitchinterval(0.001)
