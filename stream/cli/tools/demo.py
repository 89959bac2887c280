"""Simulated beds -> embedded broker -> engine, then what was found beside what was simulated."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from replay.base import BLOCK_S, Run
from replay.pacing import Pacer
from replay.simulator.sensors import SimulatedNight, simulate
from stream.cli.tools.publish.mqtt import MqttDevice
from stream.core.events import RESPIRATORY_KINDS
from stream.core.messages import Output, Record
from stream.core.text_table import figure, table
from stream.engine.config import Config
from stream.runtime.app import build_service, prepare_process
from stream.runtime.service import Service
from stream.sinks.summary import Summary
from stream.sinks.web.server import Web
from stream.transport.mqtt.embedded import embedded_broker
from stream.transport.mqtt.settings import Broker

NIGHT_S = 2 * 3600
#: With `hold`, the beds go on in real time for this long. After that they fall silent.
HOLD_S = 10 * 3600
PLAY_S = 15.0
PACKET_S = 60
# A desaturation follows the event that causes it by up to this much.
DESATURATION_LAG_S = 45.0
_BREATHING = ("spo2", "pulse", "flow", "thorax", "abdomen")


def simulated_ward(start: float) -> dict[str, SimulatedNight]:
    """Each bed, under what it shows."""

    def bed(name: str, seed: int, rates_per_h: tuple[float, float], **options: Any) -> SimulatedNight:
        early, late = rates_per_h
        # Events are dealt out step by step, so the last step gives the played hours their exact share.
        steps = [(0, early), (NIGHT_S / 2, late), (NIGHT_S, late)]
        return simulate(name, seed, NIGHT_S + HOLD_S, steps, start=start, **options)

    faults = [("loose_cannula", 2400, 900), ("lost_probe", 4800, 600)]
    return {
        "every sensor": bed("sim-healthy", 1, (2, 2)),
        "every sensor, severe": bed("sim-severe", 2, (40, 40)),
        "4 per h, then 50": bed("sim-worsening", 3, (4, 50), roles=_BREATHING),
        "oximeter alone": bed("sim-oximeter", 4, (20, 20), roles=("spo2", "pulse")),
        "cannula off, probe off": bed("sim-faults", 5, (10, 10), roles=_BREATHING, faults=faults),
    }


class _Findings(Summary):
    """A summary that also keeps the events and alerts of the played hours."""

    def __init__(self) -> None:
        super().__init__()
        self.kept: defaultdict[str, list[Record]] = defaultdict(list)
        self._changed = asyncio.Event()

    async def write(self, outputs: Sequence[Output]) -> None:
        await super().write(outputs)
        for night, _, records in outputs:
            self.kept[night.bed] += [
                r for r in records if r["type"] in ("event", "alert") and r["decided_at"] <= NIGHT_S
            ]
        self._changed.set()

    async def reach(self, beds: int, wanted: Callable[[Record], object]) -> None:
        """Wait until the newest index of so many beds is as wanted."""
        while sum(bool(wanted(index)) for index in self.indexes.values()) < beds:
            self._changed.clear()
            await self._changed.wait()


class _Feeds:
    """Sends the simulated beds' samples, stretch after stretch."""

    def __init__(self, nights: Sequence[SimulatedNight], device: MqttDevice) -> None:
        self.sent_s = 0
        self._nights = nights
        self._device = device
        self._runs: list[Sequence[Run]] = []
        self._runs_until_s = 0.0

    async def send(self, until_s: int) -> None:
        if until_s > self._runs_until_s:
            self._runs_until_s = math.ceil(until_s / BLOCK_S) * BLOCK_S
            self._runs = [night.runs(self.sent_s, self._runs_until_s) for night in self._nights]
        for night, runs in zip(self._nights, self._runs, strict=True):
            chunks = [chunk for run in runs if (chunk := run.cut(self.sent_s, until_s, night.start))]
            await self._device.send(night.name, chunks, simulated=True)
        self.sent_s = until_s


async def run_demo(say: Callable[[str], object], hold: bool = False, http: str = "127.0.0.1:0") -> None:
    say("Simulated beds: they show how the parts work together, and say nothing about accuracy.")
    config = Config({})
    findings = _Findings()
    async with embedded_broker() as url:
        service = build_service(config, [], mqtt=url, mqtt_samples=True, http=http, sinks=[findings])
        say("Loading detectors and models (the first start also compiles them)...")
        prepare_process(service.engine)
        # The played hours end now, so that held beds go on by the wall clock.
        ward = simulated_ward(float(round(time.time()) - NIGHT_S))
        playing = asyncio.create_task(
            _play(service, Broker.at(url, config.section("mqtt")), ward, findings, say, hold)
        )
        playing.add_done_callback(lambda _: service.stop())
        try:
            await service.run()
        finally:
            playing.cancel()
            await asyncio.wait([playing])
        if not playing.cancelled():
            playing.result()
    if service.interrupted:
        say(f"\nStopped.\n\n{findings.table()}")
    else:
        say(_report(ward, findings))
        say("\nTo look around the dashboard at leisure: apneastream demo --hold")


async def _play(
    service: Service,
    broker: Broker,
    ward: dict[str, SimulatedNight],
    findings: _Findings,
    say: Callable[[str], object],
    hold: bool,
) -> None:
    nights = list(ward.values())
    await service.ready.wait()
    say(f"Dashboard: {next(sink.url for sink in service.sinks if isinstance(sink, Web))}")
    say(f"Broker:    {broker} (topics apneastream/#)")
    say(f"Playing {NIGHT_S / 3600:g} h of {len(nights)} simulated beds in about {PLAY_S:g} s...")
    async with MqttDevice(broker, binary=True) as device:
        feeds, pacer = _Feeds(nights, device), Pacer(NIGHT_S / PLAY_S)
        while feeds.sent_s < NIGHT_S:
            await pacer.wait(feeds.sent_s)
            await feeds.send(feeds.sent_s + PACKET_S)
        if not hold:
            for night in nights:
                await device.end_night(night.name)
            await findings.reach(len(nights), lambda index: index.get("final"))
            return
        await findings.reach(len(nights), lambda index: index["decided_at"] >= NIGHT_S)
        say(_report(ward, findings))
        say(f"\nThe beds go on in real time for {HOLD_S / 3600:g} h. Stop with Ctrl-C.")
        while feeds.sent_s < NIGHT_S + HOLD_S:
            await asyncio.sleep(nights[0].start + feeds.sent_s + 1 - time.time())
            await feeds.send(feeds.sent_s + 1)
    await asyncio.Event().wait()


def _report(ward: dict[str, SimulatedNight], findings: _Findings) -> str:
    header = ("simulated bed", "shows", "known events", "found", "extra", "known per h", "AHI", "alerts")
    rows = []
    for shows, night in ward.items():
        records = findings.kept[night.name]
        known, found, extra = _match(night, records)
        alerts = dict.fromkeys(r["name"] for r in records if r["type"] == "alert" and r["state"] == "firing")
        ahi = findings.indexes[night.name]["ahi"]
        rate = figure(known * 3600 / NIGHT_S)
        rows.append((night.name, shows, known, found, extra, rate, figure(ahi), ", ".join(alerts) or "none"))
    return (
        f"\n{findings.table()}\n\nAgainst the simulator's known events:\n\n{table(header, rows)}\n\n"
        "Without a flow sensor, an event is found by its desaturation. Sensor faults can hide events."
    )


def _match(night: SimulatedNight, records: Sequence[Record]) -> tuple[int, int, int]:
    """How many events were simulated, how many of them were found, and how many others were reported."""
    kinds, lag_s = (
        (RESPIRATORY_KINDS, 0.0) if "flow" in night.channels else (("desaturation",), DESATURATION_LAG_S)
    )
    reported = [r for r in records if r.get("kind") in kinds]
    known = [event for event in night.events if event.onset + event.duration <= NIGHT_S]
    found = 0
    for event in known:
        for record in reported:
            if event.onset - record["duration"] < record["onset"] < event.onset + event.duration + lag_s:
                reported.remove(record)
                found += 1
                break
    return len(known), found, len(reported)
