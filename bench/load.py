"""A ward of devices and one listener, each in a process of its own."""

import gc
import os
import select
import time
from multiprocessing.queues import Queue
from multiprocessing.synchronize import Event
from typing import Any

import msgspec
import numpy as np
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from bench.measure import OTHER_CORES
from replay.chunk import Chunk
from replay.simulator.sensors import simulate
from stream.transport.mqtt.payloads import write_binary, write_json

SLEEPERS = 20
# Waking for each packet would take a good part of the other core, which may share the engine's.
TICK_S = 0.005
START = 1_800_000_000.0
ROLES = ("spo2", "pulse", "ecg")
OUTPUT_TOPICS = ("events", "epochs", "windows", "alerts", "index")


def night(sleeper: int, seconds: int) -> Any:
    rate_per_h = 3 * sleeper
    return simulate(
        "bed", sleeper, seconds, rate_per_h=rate_per_h, roles=ROLES, start=START, rates_hz={"ecg": 100}
    )


def payloads(seconds: int, history_s: int, binary: bool) -> tuple[list[list[bytes]], list[list[bytes]]]:
    """By sleeper: the oximetry of the first `history_s` in long packets, then a packet for each second."""
    write = write_binary if binary else write_json

    def as_sent(chunk: Chunk) -> Chunk:
        return chunk._replace(values=chunk.values.round(3))

    history, packets = [], []
    for sleeper in range(SLEEPERS):
        recording = night(sleeper, history_s + seconds)
        early = [piece for piece in recording.slices(60) if piece.since < START + history_s]
        history.append([write([c for c in piece.chunks if c.role != "ecg"]) for piece in early])
        packets.append([write(list(map(as_sent, piece.chunks))) for piece in recording.slices(1)][history_s:])
    return history, packets


def connect(port: int) -> Client:
    client = Client(CallbackAPIVersion.VERSION2)
    client.max_inflight_messages = 0
    client.connect("127.0.0.1", port)
    while not client.is_connected():
        client.loop(0.1)
    return client


def send_at_once(port: int, beds: int, by_sleeper: list[list[bytes]]) -> None:
    client = connect(port)
    for step in range(len(by_sleeper[0])):
        for bed in range(beds):
            sent = client.publish(f"apneastream/{bed}/samples", by_sleeper[bed % SLEEPERS][step], qos=1)
        while not sent.is_published():
            client.loop(0.1)
    client.disconnect()


def send(port: int, beds: int, by_sleeper: list[list[bytes]], results: "Queue[np.ndarray]") -> None:
    """Every bed once a second, spread evenly over it. Reports when each packet left, by second and bed."""
    os.sched_setaffinity(0, OTHER_CORES)
    gc.disable()
    client = connect(port)
    connection: Any = client.socket()
    sent_at = np.zeros((len(by_sleeper[0]), beds))
    began = time.monotonic()
    for second, bed in np.ndindex(sent_at.shape):
        while (wait_s := began + second + bed / beds - time.monotonic()) > 0:
            time.sleep(max(wait_s, TICK_S))
            while select.select([connection], [], [], 0)[0]:
                client.loop_read()
        sent_at[second, bed] = time.monotonic()
        sent = client.publish(f"apneastream/{bed}/samples", by_sleeper[bed % SLEEPERS][second], qos=1)
    while not sent.is_published():
        client.loop(0.1)
    results.put(sent_at)


class _Heard(msgspec.Struct):
    bed: str
    decided_at: int


def listen(port: int, ready: Event, done: Event, results: "Queue[np.ndarray]") -> None:
    """Reports (bed, decided_at, arrival) for every record."""
    os.sched_setaffinity(0, OTHER_CORES)
    gc.disable()
    decoder, heard = msgspec.json.Decoder(_Heard), []

    def on_message(_client: Client, _data: Any, message: Any) -> None:
        record = decoder.decode(message.payload)
        heard.append((int(record.bed), record.decided_at, time.monotonic()))

    client = connect(port)
    client.on_message = on_message
    client.on_subscribe = lambda *_: ready.set()
    client.subscribe([(f"apneastream/+/{topic}", 0) for topic in OUTPUT_TOPICS])
    while not done.is_set():
        client.loop(0.1)
    results.put(np.array(heard))
