"""A night in progress, restored into code that has changed since it was saved."""

import asyncio
import shutil
from typing import Annotated

import msgspec
import numpy as np
import pytest

from apneastream import Archive, Config, EndNight, Engine, InputError, Operator, State
from stream.core import snapshot
from stream.core.fields import fields, zeros
from stream.core.models import SHIPPED
from stream.engine.saved_bed import read_saved
from stream.runtime.app import build_service
from tests.stream.feeds import Script, crash, night, until

PACKETS = night("bed", 3000, 1, ("spo2", "pulse", "rr", "flow"), chunk_s=30)
HALF = len(PACKETS) // 2


def first_half(**options):
    engine = Engine(raise_errors=True, **options)
    engine.process(PACKETS[:HALF])
    return engine.save("bed")


def second_half(saved, **options):
    engine = Engine(raise_errors=True, **options)
    engine.restore(saved)
    outputs = engine.process([*PACKETS[HALF:], EndNight("bed")])
    return [record for output in outputs for record in output.records]


def final(records):
    return next(record for record in records if record.get("final"))


def altered(saved, name, change):
    """As a release with another layout of this operator's state would have saved it."""
    bed = read_saved(saved)
    tree = snapshot.load_untyped(bed.operators[name].state)
    change(tree, bed.operators[name])
    bed.operators[name].state = snapshot.dump(tree)
    return snapshot.dump(bed)


@pytest.fixture(scope="module")
def saved():
    return first_half()


@pytest.fixture(scope="module")
def unbroken(saved):
    return second_half(saved)


def test_fields_that_changed_places_are_read_by_name(saved, unbroken):
    def reverse(tree, operator):
        tree["oximetry"]["sums"] = tree["oximetry"]["sums"][::-1].copy()
        operator.fields["oximetry.sums"] = " ".join(operator.fields["oximetry.sums"].split()[::-1])

    assert second_half(altered(saved, "index", reverse)) == unbroken


def shorter(*path):
    def change(tree, _):
        for key in path[:-1]:
            tree = tree[key]
        tree[path[-1]] = tree[path[-1]][:-1]

    return change


def from_the_future(_, operator):
    operator.version += 1


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("index", shorter("oximetry", "history")),
        ("desaturation", shorter("history")),
        ("polygraphy", shorter("history")),
        ("ecg_model", shorter("history")),
        ("inception", shorter("buffer")),
        ("quality", from_the_future),
        ("beats", lambda tree, _: tree.clear()),
    ],
)
def test_a_state_that_does_not_fit_restarts_its_operator_and_keeps_the_totals(saved, unbroken, name, change):
    index, expected = final(second_half(altered(saved, name, change))), final(unbroken)
    assert f"The {name} operator started again after 24 min" in index["resume_note"]
    assert index["resume_note"].count("started again") == 1 and "resume_note" not in expected
    for figure in ("ahi", "odi3", "t90", "valid_hours", "counts", "estimates"):
        assert index[figure] == pytest.approx(expected[figure], rel=0.15), figure


def seconds_counter(layout, version=1, migrate=None):
    class CounterState(State):
        sums: Annotated[np.ndarray, layout]
        seen: np.ndarray

    class Counter(Operator):
        name, state_version = "counter", version

        def initial_state(self):
            return CounterState(zeros(layout), np.empty(0))

        def migrate_state(self, saved, version):
            return migrate(saved)

        def process(self, frame):
            self.state.sums.view(layout)["seconds"] += frame.end - frame.start
            self.state.seen = np.r_[self.state.seen, frame.end][-3:]
            if frame.final:
                frame.emit("counted", frame.end, seconds=self.state.sums.view(layout)["seconds"][0])

    return [Counter]


def test_a_migration_carries_a_state_over_and_without_one_it_starts_again():
    def migrate(saved):
        saved["sums"]["frames"] = np.zeros(1)
        return saved

    saved, wider = first_half(operators=seconds_counter(fields("seconds"))), fields("frames", "seconds")
    for operators, seconds in ((seconds_counter(wider, 2, migrate), 3000), (seconds_counter(wider), 1501)):
        records = second_half(saved, operators=operators)
        assert [record["seconds"] for record in records if record["type"] == "counted"] == [seconds]
        assert ("resume_note" in final(records)) == (seconds < 3000)


def test_new_weights_get_a_blank_memory_and_the_index_names_both_versions(saved, unbroken, tmp_path):
    shutil.copy(SHIPPED / "ecg.onnx", tmp_path)
    card = msgspec.json.decode((SHIPPED / "ecg.json").read_bytes())
    (tmp_path / "ecg.json").write_bytes(msgspec.json.encode(card | {"version": "retrained"}))
    engine = Engine(config := Config({"models": {"folder": str(tmp_path)}}))
    engine.restore(saved)
    operators = engine.beds["bed"].graph.operators
    assert not operators["ecg_model"].state.memory.any() and operators["spo2_model"].state.memory.any()
    index = final(second_half(engine.save("bed"), config=config))
    assert index["models"]["ecg"] == "retrained" and index["earlier_models"] == {"ecg": [card["version"]]}
    assert index["resume_note"].count("The ecg model changed") == 1
    assert index["estimates"] == pytest.approx(final(unbroken)["estimates"], rel=0.15)


def test_a_night_keeps_its_profile_and_the_next_takes_the_configs():
    child = Config({"profile": "child"})
    saved = first_half(config=child)
    assert second_half(saved) == second_half(saved, config=child)
    assert final(second_half(saved))["severity_per_h"] == [1, 5, 10]


def test_a_night_killed_before_its_first_snapshot_keeps_its_profile(tmp_path):
    async def killed():
        script = Script(PACKETS[:HALF], hold=True)
        running = asyncio.create_task(
            build_service(Config({"profile": "child"}), [script], state=tmp_path).run()
        )
        await until(script.done)
        await crash(running)

    asyncio.run(killed())
    asyncio.run(build_service(Config(), [Script(PACKETS[HALF:])], state=tmp_path).run())
    (stored,) = Archive(tmp_path).nights()
    assert Archive(tmp_path).latest("bed", stored.id, "index")["severity_per_h"] == [1, 5, 10]


def test_a_newer_format_is_refused_by_name(saved):
    with pytest.raises(InputError, match="newer release"):
        Engine().restore(snapshot.dump({"format": 99}))
