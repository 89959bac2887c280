"""A kernel that keeps a reference to its arguments costs a ward gigabytes in minutes."""

import gc
import tracemalloc

from apneastream import Engine
from replay.roles import ROLES
from tests.stream.feeds import night


def test_a_live_bed_keeps_nothing_of_the_seconds_that_it_has_scored():
    packets, engine, used = night("bed", 900, 1, tuple(ROLES), chunk_s=1), Engine(raise_errors=True), []
    engine.warm_up()
    tracemalloc.start()
    try:
        for first in range(0, 900, 300):
            for packet in packets[first : first + 300]:
                engine.process([packet])
            gc.collect()
            used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert used[2] - used[1] < 300 * 100  # Less than an empty array a second. Intake's probes still fill up.
