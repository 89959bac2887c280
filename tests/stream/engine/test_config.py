import pytest

from stream import Config, InputError
from stream.operators.inference.interval import error_band_of


def load(tmp_path, text, **overrides):
    path = tmp_path / "ward.toml"
    path.write_text(text)
    return Config.load(path, overrides)


def test_a_bed_overrides_the_table_which_overrides_its_profile(tmp_path):
    text = "[index]\nmin_valid_s = 300\n[beds.cot]\nprofile = 'child'\n[beds.cot.index]\nmin_valid_s = 120"
    config = load(tmp_path, text)
    cot, other = (config.for_bed(name).settings["index"] for name in ("cot", "other"))
    assert (cot.min_valid_s, cot.severity_per_h) == (120, (1, 5, 10))
    assert (other.min_valid_s, other.severity_per_h) == (300, (5, 15, 30))


def test_an_option_wins_over_the_file(tmp_path):
    assert load(tmp_path, "profile = 'adult'", profile="child").for_bed("any").profile == "child"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[intake]\ngrace = 3", ["'grace'", "[intake]", "grace_s"]),
        ("[intake]\ngrace_s = 'long'", ["[intake] grace_s", "float"]),
        ("[beds.cot.intake]\ngrace_s = -1", ["[beds.cot.intake] grace_s", ">= 0"]),
        ("[beds.cot.mqtt]", ["'mqtt'", "[beds.cot]"]),
        ("[alert]", ["'alert'", "'alerts'"]),
        ("[mqtt]\nnonsense = 1", ["'nonsense'", "[mqtt]"]),
        ("profile = 'baby'", ["profile", "adult or child"]),
        ("[index]\nseverity_per_h = [9, 5, 1]", ["[index]", "severity_per_h"]),
        ("\n\nprofile = ", ["ward.toml"]),
        ("\n\nprofile = adult\n", ["line 3"]),
        ("[plugins]\noperators = ['nowhere:Thing']", ["[plugins] operators", "nowhere"]),
        ("[plugins]\noperators = ['pathlib:Path']", ["subclass of Operator"]),
    ],
)
def test_an_error_names_the_key_and_its_place(tmp_path, text, named):
    with pytest.raises(InputError) as error:
        load(tmp_path, text)
    assert all(part in str(error.value) for part in ["ward.toml", *named])


def test_a_model_folder_may_hold_intervals_alone_but_not_nothing(tmp_path):
    config = Config({"models": {"folder": str(tmp_path)}})
    with pytest.raises(InputError, match="Check the path"):
        config.model_set()
    (tmp_path / "interval.json").write_text('{"methods": {"odi3": {"floor": 3, "early": 1}}}')
    assert error_band_of(config.model_set(), "odi3").floor == 3
