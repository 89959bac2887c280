"""Never falsely quiet: feed faults mixed at random. PROMISE_SEEDS=N tries more mixtures."""

import os
import random

import numpy as np
import pytest

from tests.stream.faulty_feeds import (
    Watched,
    falling,
    healthy,
    in_order,
    oximeter,
    readings,
    restamped,
    strap,
    uploaded,
)
from tests.stream.feeds import START

SEEDS = range(int(os.environ.get("PROMISE_SEEDS", 24)))
NIGHT_S = 900
SKEWS_S = (0, 0, 4, -7, 30, -30, 120, -120, 3600, -START + 100)
LOSSES = ("signal_lost", "spo2_lost", "bed_unwatched")


def harmless(rng, spo2):
    """An oximeter's feed that is skewed, slow or resent, perhaps beside a strap, and its longest interval."""
    kind = rng.choice(["packets", "packets", "slow", "changes", "declared"])
    clock, step_s = START + rng.choice(SKEWS_S), 1
    if kind == "packets":
        step_s = rng.choice([1, 1, 2, 5, 10, 30])
        feed = oximeter(spo2, packet_s=step_s, clock=clock)
        for _ in range(rng.randrange(3)):
            until = rng.randrange(120, NIGHT_S) // step_s * step_s
            again = oximeter(spo2, rng.randrange(until - 60), until, rng.choice([step_s, 7, 60]), clock)
            feed += uploaded(again, until + rng.uniform(0.1, 60), rng.choice([5, 50, 5000]))
    elif kind == "slow":
        feed = readings(spo2, step_s := rng.choice([15, 20, 30, 45, 60]))
    else:
        feed = readings(spo2, hold_s=NIGHT_S if kind == "declared" else None)
    if rng.random() < 0.5:
        feed += strap(NIGHT_S, rng.choice([0, 0, 100]), START + rng.choice(SKEWS_S))
    return feed, step_s


def broken(rng, spo2):
    """An oximeter's packets with faults of its clock and its gateway, and the seconds not sent live."""
    step_s, clock = rng.choice([1, 1, 2, 5]), START + rng.choice(SKEWS_S[:-1])
    feed, unseen = [], set()
    edges = [0, *range(rng.choice([60, 100]), NIGHT_S, rng.choice([140, 200])), NIGHT_S]
    for since, until in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        fault = (
            rng.choice(["none", "stuck", "zero", "millis", "step", "backlog", "outage"]) if since else "none"
        )
        if fault == "step":
            clock += rng.choice([-7200, -3600, -120, 30, 120, 3600, 86400])
        part = oximeter(spo2, since, until, step_s, clock)
        if fault in ("stuck", "zero", "millis"):
            stuck = 0.0 if fault == "zero" else part[0].chunks[0].t
            part = restamped(part, (lambda s: 1000 * abs(s)) if fault == "millis" else lambda _, t=stuck: t)
        elif fault in ("backlog", "outage"):
            missed = len(part) // 2
            unseen |= set(range(since, since + missed * step_s))
            back_s = since + missed * step_s + rng.choice([0, 3, 20])
            backlog = uploaded(part[:missed], back_s, rng.choice([3, 50])) if fault == "backlog" else []
            part = backlog + part[missed:]
        feed += part
    if rng.random() < 0.5:
        feed += strap(NIGHT_S, 0, START + rng.choice(SKEWS_S))
    return feed, step_s, unseen


def standing(run, names, second):
    changes = [r for r in run.alerts(state=None) if r["name"] in names and run.wall_s[r["id"]] <= second]
    return "firing" in {record["name"]: record["state"] for record in changes}.values()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_healthy_sleeper_whose_feed_is_skewed_slow_or_resent_raises_nothing(seed):
    rng = random.Random(seed)
    feed, _ = harmless(rng, healthy(NIGHT_S, seed))
    run = Watched(feed, until_s=NIGHT_S + 1)
    assert run.alerts() == []
    assert abs(run.finals[0]["decided_at"] - NIGHT_S) <= 15 and len(run.finals) == 1
    run.assert_repeatable(rng.choice([97, 400]))


@pytest.mark.parametrize("seed", SEEDS)
def test_danger_always_shows_and_old_data_never_ends_it(seed):
    rng = random.Random(seed)
    spo2 = falling(NIGHT_S, rng.randrange(150, 600), rng.choice([75, 70, 55]), seed, rng.choice([1, 3, 40]))
    feed, step_s, unseen = broken(rng, spo2) if seed % 3 else (*harmless(rng, spo2), set())
    run = Watched(in_order(feed), until_s=NIGHT_S + 150, end=False)
    deep = [s for s in np.flatnonzero(spo2 <= 75).tolist() if s not in unseen]
    deadline_s = deep[max(30 + step_s, 2 * step_s + 1)] if len(deep) > 130 else NIGHT_S
    assert min(run.when("spo2_critical"), default=np.inf) <= deadline_s
    assert run.alerts("spo2_critical", "resolved") == run.alerts("spo2_low", "resolved") == []
    patience_s = max(25, step_s + 15)
    assert all((run.shown[s] or 0) <= 75 for s in range(int(np.argmax(spo2 <= 75)) + patience_s, NIGHT_S))
    for second in range(100, NIGHT_S, 10):
        if not any(run.shown[s] for s in range(second - 80, second + 1)):
            assert standing(run, LOSSES, second), second
    if not any(packet.hold_s for packet in feed):
        assert standing(run, LOSSES, NIGHT_S + 149)
    assert all(r["cause"] and r["last_spo2"] for name in LOSSES for r in run.alerts(name))
    run.assert_repeatable(rng.choice([97, 400]))
