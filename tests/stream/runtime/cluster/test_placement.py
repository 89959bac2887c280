from collections import Counter

import pytest

from replay.errors import InputError
from stream.runtime.cluster.placement import FILE_NAME, Ledger, home_of

BEDS = [f"bed-{n}" for n in range(3000)]


def test_beds_spread_evenly_and_a_new_worker_takes_only_its_share():
    before = {bed: home_of(bed, tuple(range(9))) for bed in BEDS}
    after = {bed: home_of(bed, tuple(range(10))) for bed in BEDS}
    assert {after[bed] for bed in BEDS if after[bed] != before[bed]} == {9}
    assert all(240 < count < 360 for count in Counter(after.values()).values())


def test_the_ledger_comes_back_and_a_damaged_or_newer_one_is_refused(tmp_path):
    ledger = Ledger.load(tmp_path)
    ledger.owners |= {"a": 0, "b": 1}
    ledger.save(tmp_path)
    assert Ledger.load(tmp_path) == ledger and ledger.beds_of(1) == ["b"]
    for text, cause in [("{", "not usable"), ('{"format": 2, "token": "", "owners": {}}', "newer release")]:
        (tmp_path / FILE_NAME).write_text(text)
        with pytest.raises(InputError, match=cause):
            Ledger.load(tmp_path)
