import asyncio
from types import SimpleNamespace

from stream.core.messages import SILENT, EndNight
from stream.engine.engine import Engine
from stream.runtime.cluster.worker import Worker
from tests.stream.sinks.store.folders import RULES_ONLY, oxygen


def test_a_bed_whose_night_may_go_on_is_not_given_to_another_worker():
    engine = Engine(RULES_ONLY)
    engine.process([packet for bed in ("asleep", "silent", "ended") for packet in oxygen(bed, (96, 60))])
    engine.process([EndNight("silent", SILENT), EndNight("ended")])
    worker = Worker.__new__(Worker)  # Its constructor sets up a process's logging.
    worker._service = SimpleNamespace(engine=engine)
    assert sorted(asyncio.run(worker.busy())) == ["asleep", "silent"]
