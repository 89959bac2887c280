import struct
from datetime import time, timedelta

import edfio
import numpy as np
import pytest

from replay.errors import InputError
from replay.labels.reference import Labels, find_labels
from tests.replay.files import EVENING, edf, oximetry, signal, table

SIGNALS = [signal("Unrecognised", [97] * 600)]
NIGHT = edf(SIGNALS)  # starts at 23:55:00
EVENTS = [(50, 25, "apnea", "obstructive"), (310, 12, "hypopnea", "central")]
XML = (
    """<?xml version="1.0" encoding="UTF-8"?><PSGAnnotation><ScoredEvents>{}</ScoredEvents></PSGAnnotation>"""
)
SCORED = "<ScoredEvent><{0}>{1}</{0}><Start>{2}</Start><Duration>{3}</Duration></ScoredEvent>"
NOTES = [
    ("Obstructive apnea|Obstructive Apnea", 50, 25),
    ("Arousal (apnea)", 75, 5),
    ("SpO2 desaturation", 80, 20),
    ("Central Hypopnea", 310, 12),
]
UCDDB = """\
      Respiratory Event List
 Time       Type   PB/CS  Duration  Low    %Drop
23:55:50  APNEA-O           25       90.6    4       -     +
23:58:00  PB EVENT   PB     40
00:00:10  HYP-C      CS     12                       -     -
\x1a"""


def annotations(starttime, lead_s):
    notes = [edfio.EdfAnnotation(onset + lead_s, duration, text) for text, onset, duration in NOTES]
    return edfio.Edf([], annotations=notes, starttime=starttime).to_bytes()


def wfdb(codes, step):
    minutes = [struct.pack("<4H", 59 << 10, step >> 16, step & 0xFFFF, code << 10) for code in codes[1:]]
    return struct.pack("<2H", codes[0] << 10, 63 << 10 | 3) + b"abc\0" + b"".join(minutes) + b"\0\0"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("n.events.csv", "onset,duration,kind,cause\n310,12,hypopnea,central\n50,25,apnea,obstructive\n"),
        (
            "N.Events.CSV",
            "Scoring\n\nOnset (s);Duration;Kind\ns;s;-\n50,0;25;Obstructive Apnoea\n310;12;HYP-C\nTotal;37\n",
        ),
        ("n_respevt.txt", UCDDB),
        ("n-nsrr.xml", XML.format("".join(SCORED.format("EventConcept", *note) for note in NOTES))),
        ("n.edf.xml", XML.format("".join(SCORED.format("Name", *note) for note in NOTES)).encode("utf-16")),
        ("n.scoring.edf", annotations(time(23, 55), 0)),
        ("n-annotations.EDF", annotations(time(23, 50), 300)),
        ("n_events.edf", annotations(None, 0)),
        (
            "n.edf",
            edf(
                SIGNALS,
                onsets=range(2, 602),
                notes=b"+52\x1525\x14Obstructive apnea\x14\0+312\x1512\x14Central hypopnea\x14",
            ),
        ),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_every_format_of_events(save, name, content):
    night = save("n.edf", NIGHT)
    save(name, content)
    labels = find_labels(night)
    assert labels.events == EVENTS
    assert np.flatnonzero(labels.as_epochs(30)[:, 2]).tolist() == [2, 10]
    assert labels.as_epochs(60)[:, 2].tolist() == [1, 1, 0, 0, 0, 1, 0, 0, 0, 0]


def test_the_nsrr_folder_layout(save):
    save(
        "polysomnography/annotations-events-nsrr/v1/n-nsrr.xml",
        XML.format(SCORED.format("Name", "Unsure", 5, 11)),
    )
    assert find_labels(save("polysomnography/edfs/v1/n.edf", NIGHT)).events == [(5, 11, "hypopnea", None)]


def test_an_event_counts_whatever_came_with_it(save):
    kinds = [
        "Hypopnea with arousal",
        "Hypopnea w/o desaturation",
        "Hypopnea (4% desat)",
        "Hypopnea with no desat",
    ]
    kinds += ["Arousal with apnea", "Apnea arousal", "Desaturation with hypopnea"]
    save(
        "n.xml", XML.format("".join(SCORED.format("Name", kind, n * 60, 12) for n, kind in enumerate(kinds)))
    )
    assert find_labels(save("n.edf", NIGHT)).events == [(n * 60, 12, "hypopnea", None) for n in range(4)]


def test_two_scorings_are_not_added_up(save):
    night = save("n.edf", NIGHT)
    save("n.first.edf", annotations(time(23, 55), 0))
    save("n.second.edf", annotations(time(23, 50), 300))
    assert find_labels(night).events == EVENTS
    save("n.second.edf", annotations(time(23, 55), 2))
    with pytest.raises(InputError, match=r"'n.first.edf', 'n.second.edf' each hold"):
        find_labels(night)


def test_a_bed_whose_other_file_starts_earlier(save):
    oximeter = save("n.csv", table(oximetry(EVENING - timedelta(seconds=120))))
    bed = [oximeter, save("n.edf", edf([signal("Flow", [1] * 600)]))]
    save("n.xml", XML.format(SCORED.format("Name", "Apnea", 10, 20)))
    labels = find_labels(bed)
    assert labels.events == [(130, 20, "apnea", None)]
    assert labels.as_epochs(60).tolist() == [[onset, 60, onset == 120] for onset in range(120, 720, 60)]
    save("n.events.csv", "onset,duration,kind\n700,15,apnea\n")
    assert find_labels(bed).events == [(700, 15, "apnea", None)]


def test_unscored_is_not_healthy(save):
    night = save("n.edf", edf(SIGNALS, onsets=range(600), notes=b"+5\x14Lights off\x14"))
    save("n2.events.csv", "onset,duration,kind\n5,11,apnea\n")
    assert find_labels(night) is None
    save("n.xml", XML.format(""))
    assert find_labels(night).as_epochs(60)[:, 2].tolist() == [0] * 10


@pytest.mark.parametrize(("step", "header"), [(6000, None), (120_000, "# made by hand\nn 1 2000 480000\n")])
def test_wfdb_minutes(save, step, header):
    save("n.apn", wfdb([1, 8, 8, 1], step))
    if header:
        save("n.hea", header)
    assert find_labels(save("n.rr.csv", "time,rr_ms\n1,900\n")).epochs.tolist() == [
        [0, 60, 0], [60, 60, 1], [120, 60, 1], [180, 60, 0],
    ]  # fmt: skip


def test_epochs_and_beats(save):
    save("n.epochs.csv", "onset;duration;apneic\n0;30;0\n30;30;TRUE\n60;30;\n990;30;0\n1.020;30;1\n")
    save("n.beats.csv", "time\n0,231\n1,05\n")
    labels = find_labels(save("n.edf", NIGHT))
    assert labels.as_epochs(30).tolist() == [[0, 30, 0], [30, 30, 1], [990, 30, 0], [1020, 30, 1]]
    assert labels.as_epochs(60).tolist() == [[0, 60, 1], [960, 60, 0], [1020, 60, 1]]
    assert labels.beats.tolist() == [0.231, 1.05]


def test_minutes_as_half_minutes():
    assert Labels(np.array([[60.0, 60, 1]])).as_epochs(30).tolist() == [[60, 30, 1], [90, 30, 1]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("n.epochs.csv", "onset,duration,apneic\n0,30,maybe\n", "line 2: apneic is 'maybe'"),
        ("n.epochs.csv", "onset,duration,apneic\n#REF!,30,1\n", "line 2: onset is '#REF!'"),
        ("n.epochs.csv", "onset,duration,apneic\n0,30,1\n1,30,1\n", "overlap"),
        ("n.epochs.csv", "onset,apneic\n0,1\n", "onset,duration,apneic"),
        ("n.events.csv", "onset,duration,kind\n5,11,apena\n", "line 2: kind is 'apena'"),
        ("n.events.csv", "onset,duration,kind\n" + "9000,11,apnea\n" * 4, "within the recording"),
        ("n.xml", "<PSGAnnotation>", "well-formed"),
        ("n.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "plain"),
        ("n.xml", "<Settings/>", "ScoredEvents"),
        ("n_respevt.txt", "00:01:00 HYP-O\n", "line 1"),
        ("n.apn", wfdb([1, 8], 6000)[:-5], "truncated"),
        ("n.apn", wfdb([1, 8], 15_000), r"\.hea"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_bad_labels_are_refused(save, name, content, message):
    save(name, content)
    with pytest.raises(InputError, match=message):
        find_labels(save("n.edf", NIGHT))
