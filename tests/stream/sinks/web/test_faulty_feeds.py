"""What the ward shows, second by second, of feeds as homes and wards really send them."""

import pytest

from stream.sinks.web.board import Board
from stream.sinks.web.settings import HttpSettings
from tests.stream import faulty_feeds as feeds
from tests.stream.feeds import START

FALLING = feeds.falling(1500, 1300)


class Ward(feeds.Watched):
    def __init__(self, *packets, until_s):
        self.board = Board(HttpSettings(), lambda night: self.config.for_bed(night.bed).settings["alerts"])
        self.rows = {}
        super().__init__(*packets, until_s=until_s, end=False)

    def send(self, *messages):
        self.board.write(self.engine.process(messages), self.now_s)
        if view := self.board.beds.get(feeds.BED):
            self.rows[self.now_s] = view.row(self.now_s, self.board.settings.stale_after_s)


@pytest.mark.parametrize(
    "packets",
    [
        feeds.readings(FALLING, every_s=15),
        feeds.readings(FALLING, every_s=60),
        feeds.readings(FALLING, hold_s=600),
        feeds.oximeter(FALLING, packet_s=30),
        feeds.oximeter(FALLING, clock=START - 120),
        feeds.oximeter(FALLING, 0, 100)
        + feeds.oximeter(FALLING, 1100)
        + feeds.uploaded(feeds.oximeter(FALLING, 100, 1100), 1380, 20),
    ],
    ids=[
        "every 15 s",
        "every 60 s",
        "on change",
        "in batches",
        "a slow clock",
        "a backlog among live packets",
    ],
)
def test_a_slow_or_muddled_feed_shows_its_newest_reading(packets):
    rows = Ward(packets, until_s=1500).rows
    assert {rows[second]["state"] for second in range(1150, 1500)} == {"live"}
    assert {(rows[s]["spo2"], rows[s]["spo2_lowest"], rows[s]["priority"]) for s in range(1440, 1500)} == {
        (70, 70, "high")
    }


def test_a_backlog_alone_is_no_sign_of_life():
    spo2 = feeds.healthy(1500)
    backlog = feeds.uploaded(feeds.oximeter(spo2, 100, 700), 1300, 5)
    rows = Ward(feeds.oximeter(spo2, 0, 100), backlog, until_s=1500).rows
    assert {(rows[s]["state"], rows[s]["spo2"]) for s in range(130, 1500)} == {("stale", None)}


def test_stuck_stamps_show_their_cause_and_never_the_old_reading():
    stuck = feeds.restamped(feeds.oximeter(FALLING, 1290), lambda _second: START + 1290)
    rows = Ward(feeds.oximeter(FALLING, 0, 1290), stuck, until_s=1500).rows
    assert {(rows[s]["spo2"], rows[s]["last_spo2"]) for s in range(1340, 1500)} == {(None, 70)}
    assert rows[1499]["priority"] == "high" and "stamps are stuck" in rows[1499]["unseen"]
