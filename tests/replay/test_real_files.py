import shutil

import edfio
import numpy as np
import pytest

from replay.collection import list_nights
from replay.errors import InputError
from replay.labels.reference import find_labels
from replay.recording import ReadOptions, open_recording
from tests.replay.files import samples


@pytest.mark.parametrize("name", ["edfPlusD.edf", "bdfPlusD.bdf", "test_generator_2.edf"])
def test_public_edf_files(shared, name):
    path = shared / "formats/edf" / name
    ((role, (times_s, ecg)),) = samples(open_recording(path), 1).items()
    theirs = (edfio.read_bdf if name.endswith("bdf") else edfio.read_edf)(path, header_encoding="latin-1")
    np.testing.assert_allclose(ecg, theirs.get_signal("ECG").data, atol=1e-3)
    assert role == "ecg" and (np.diff(times_s).max() > 1) == ("PlusD" in name)


def test_a_named_channel_in_a_bdf_file(shared):
    path = shared / "formats/edf/test_generator_datarec_generator_2.bdf"
    times_s, flow = samples(open_recording(path, ReadOptions({"flow": "sine 2.5Hz"})))["flow"]
    assert np.fft.rfftfreq(len(flow), times_s[1])[np.abs(np.fft.rfft(flow)).argmax()] == pytest.approx(
        2.5, 0.01
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("invalid-date.edf", "no samples"),
        ("zero-data-records.edf", "no samples"),
        ("duplicate_channel_labels.edf", "EEG F1-Ref.*--channel"),
        ("test_uneven_samp.edf", "3Hz.*--channel"),
    ],
)
def test_public_files_without_usable_samples(shared, name, message):
    with pytest.raises(InputError, match=message):
        open_recording(shared / "formats/edf" / name)


@pytest.mark.parametrize("name", ["contec", "emay", "o2-insight", "spreadsheet-es", "vihealth"])
def test_oximeter_exports(shared, name):
    clean, export = (open_recording(shared / f"formats/oximeter/{each}.csv") for each in ("clean", name))
    assert (export.start, export.duration_s, export.warnings) == (clean.start, 3600, [])
    for role in ("spo2", "pulse"):
        values = samples(export)[role][1]
        lost = np.isin(values, (127, 255, 65535))
        np.testing.assert_array_equal(np.where(lost, np.nan, values), samples(clean)[role][1])


@pytest.mark.parametrize(
    ("night", "published", "epoch_s"),
    [("ucddb/ucddb020.edf", "ucddb020_respevt.txt", 30), ("apnea-ecg/a01.rr.csv", "a01.apn", 60)],
)
def test_published_labels_match_their_conversion(shared, nights, tmp_path, night, published, epoch_s):
    shutil.copy(shared / "formats/annotations" / published, tmp_path)
    ours, converted = find_labels(shutil.copy(nights / night, tmp_path)), find_labels(nights / night)
    assert ours.events == converted.events
    np.testing.assert_array_equal(ours.as_epochs(epoch_s), converted.epochs)


def test_listing_the_collections(nights):
    listed = list_nights(nights)
    assert len(listed) == len((nights / "nights.csv").read_text().splitlines()) - 1
    assert {night.subject for night in listed if night.name in ("a01", "a01r")} == {"apnea-00"}
    assert list_nights(nights / "hugcdn") == [night for night in listed if len(night.paths) == 2]
