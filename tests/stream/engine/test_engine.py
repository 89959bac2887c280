import json

import numpy as np
import pytest

from replay.recording import open_recording
from replay.simulator.sensors import simulate
from stream import Chunk, Config, EndNight, Engine, InputError, Operator, Packet, Settings, State, score
from stream.core.messages import Shed
from stream.engine.scoring import packets

ROLES = ("spo2", "pulse", "ecg", "flow", "thorax", "abdomen")
FAULTS = [("lost_probe", 400, 70), ("gap", 900, 45), ("lead_off", 1100, 30)]


def night(name="bed", seed=1, seconds=1500, roles=ROLES):
    return simulate(name, seed, seconds, rate_per_h=40, roles=roles, faults=FAULTS)


def records_of(engine, *batches):
    return [record for batch in batches for output in engine.process(batch) for record in output.records]


def live(recording, chunk_s=1):
    return [packet._replace(span=None) for packet in packets(recording, chunk_s) if packet.chunks]


@pytest.fixture(scope="module")
def whole():
    return list(score(night(), Config({"beats": {"emit": True}})))


@pytest.mark.parametrize("chunk_s", [0.4, 1, 37])
def test_chunk_size_changes_no_record(whole, chunk_s):
    assert list(score(night(), Config({"beats": {"emit": True}}), chunk_s)) == whole


def test_records_keep_the_interface(whole):
    assert {record["type"] for record in whole} >= {"event", "epoch", "window", "index", "beat"}
    assert len({record["id"] for record in whole}) == len(whole)
    assert all(record["simulated"] and record["bed"] == "bed" and record["time"] for record in whole)
    decided = [record["decided_at"] for record in whole]
    assert decided == sorted(decided)
    indexes = [(r["decided_at"], r["final"]) for r in whole if r["type"] == "index"]
    assert indexes == [*((second, False) for second in range(30, 1501, 30)), (1500, True)]
    epochs = [record for record in whole if record["type"] == "epoch"]
    assert all(r["onset"] % 30 == 0 and 0 <= r["decided_at"] - r["onset"] - 30 <= 60 for r in epochs)
    assert json.loads(json.dumps(whole, allow_nan=False)) == whole


@pytest.mark.parametrize("cut_s", [95, 777, 1260])
def test_cutting_a_night_short_changes_nothing_decided_before(whole, cut_s):
    engine = Engine(Config({"beats": {"emit": True}}), raise_errors=True)
    early = records_of(engine, list(packets(night(), 1))[:cut_s])
    assert early == [record for record in whole if record["decided_at"] <= cut_s]


def test_a_real_night_is_the_same_at_any_chunk_size(nights):
    recording = open_recording(nights / "full" / "a01.edf")
    records = list(score(recording, chunk_s=37))
    assert list(score(recording, chunk_s=1)) == records
    models = {record.get("model") for record in records}
    assert models >= {"spo2", "ecg", "fused", "inception", "wavelet", "ecg_night"}
    assert all(
        records[-1]["estimates"][name] > 30 for name in ("polygraphy", "spo2", "ecg", "fused", "inception")
    )


def test_a_live_feed_gives_the_records_of_a_replay():
    assert records_of(Engine(raise_errors=True), live(night()), [EndNight("bed")]) == list(score(night()))


def test_beds_batched_together_score_as_they_do_alone():
    recordings = [night(f"bed{seed}", seed, 700, ("spo2", "rr")) for seed in range(3)]
    rounds = zip(*(packets(recording, 1) for recording in recordings), strict=True)
    together = records_of(Engine(raise_errors=True), *rounds, [EndNight(r.name) for r in recordings])
    for recording in recordings:
        assert [r for r in together if r["bed"] == recording.name] == list(score(recording))


def test_a_saved_night_goes_on_unchanged():
    messages = [*live(night()), EndNight("bed")]
    engine, resumed = Engine(raise_errors=True), []
    for first in range(0, len(messages), 101):
        if first:
            saved, engine = engine.save("bed"), Engine(raise_errors=True)
            engine.restore(saved)
        resumed += records_of(engine, messages[first : first + 101])
    assert resumed == records_of(Engine(), messages)


def test_saved_state_does_not_grow_with_the_night():
    engine, sizes = Engine(raise_errors=True), []
    for packet in packets(night(seconds=6 * 3600), 1800):
        engine.process([packet])
        sizes.append(len(engine.save("bed")))
    assert max(sizes[2:]) < 1.1 * sizes[1]


def test_unreadable_saved_state_is_refused():
    with pytest.raises(InputError, match="saved state"):
        Engine().restore(b"not a state")


def test_the_next_night_begins_from_zero():
    first, second = live(night(seconds=700), 10), live(simulate("bed", 2, 60, start=1.9e9), 10)
    records = records_of(Engine(), [*first, EndNight("bed"), *second, EndNight("bed")])
    finals = [record for record in records if record.get("final")]
    assert [(final["decided_at"], final["ahi"] is None) for final in finals] == [(700, False), (60, True)]
    assert finals[0]["night"] != finals[1]["night"]


def test_the_index_says_when_the_clock_jumped():
    starts = (1e9, 1e9 + 60, 5e8, 5e8 + 60)
    records = records_of(Engine(), [*(steady("bed", 96, t) for t in starts), EndNight("bed")])
    assert [r["decided_at"] for r in records if "clock_note" in r] == [150, 180, 210, 240, 250]


def test_shedding_stops_the_models_and_nothing_else():
    messages = [*live(night(), 10), EndNight("bed")]
    shed = records_of(Engine(raise_errors=True), [Shed(True), *messages])
    assert not [r for r in shed if r["type"] == "epoch" and r["p_apneic"] is not None]
    usual = records_of(Engine(), messages)
    assert [r for r in shed if r["type"] == "event"] == [r for r in usual if r["type"] == "event"]
    assert shed[-1]["ahi"] is not None


class LowSettings(Settings):
    below: float = 90.0


class LowState(State):
    seconds: int = 0


class Low(Operator):
    name = "low"
    needs = (("spo2",),)
    settings_type = LowSettings

    def initial_state(self):
        return LowState()

    def process(self, frame):
        if 66 in frame.signals["spo2"]:
            raise ZeroDivisionError
        self.state.seconds += int((frame.signals["spo2"] < self.settings.below).sum())
        if frame.final:
            frame.emit("low", frame.end, seconds=self.state.seconds)


def steady(bed, value, t=1e9, role="spo2"):
    return Packet(bed, [Chunk(role, t, 1.0, np.full(60, value, np.float32))])


def test_a_user_operator_runs_with_its_settings_and_fails_alone():
    engine = Engine(Config({"low": {"below": 95}}, [Low]))
    records = records_of(engine, [steady("a", 66), steady("b", 93), EndNight("a"), EndNight("b")])
    assert [(r["bed"], r["seconds"]) for r in records if r["type"] == "low"] == [("b", 60)]
    finals = {record["bed"]: record.get("failed_operators") for record in records if record.get("final")}
    assert finals == {"a": ["low"], "b": None}
    assert engine.health.problems == {"operator_failed": 1}


def test_bad_packets_and_surplus_beds_are_counted_and_disturb_no_bed():
    engine = Engine(Config({"limits": {"max_beds": 1}}))
    bad = [steady("a/b", 96), steady("ms", 96, t=1.7e12), steady("x", 96, role="eeg")]
    for rate_hz, values in [
        (1 / 60, np.ones(9)),
        (np.nan, np.ones(9)),
        (0, np.ones(9)),
        (1, [96]),
        (1, np.ones((2, 2))),
    ]:
        bad.append(Packet("x", [Chunk("spo2", 1e9, rate_hz, values)]))
    records = records_of(engine, [*bad, steady("good", 96), steady("surplus", 96)])
    assert {record["bed"] for record in records} == {"good"}
    assert engine.health.problems == {"refused_packet": 8, "too_many_beds": 1}
