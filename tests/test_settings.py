import json

import numpy as np
import pytest
from made_up_result import made_up_record

import mrseg
from mrseg.io.results.release1 import SETTINGS_IF_ABSENT
from mrseg.io.results.saving import save
from mrseg.settings import Settings

SWITCHES = ("strip", "bias", "atlas", "denoise", "posteriors", "save_bias", "figure")


@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_takes_what_equals_true_or_false(name):
    for value in 0, 1, np.False_, np.True_, np.int64(1), False, True:
        assert getattr(Settings(**{name: value}), name) is bool(value)
    for value in "no", "False", "", 2, 0.5, [False], np.array([True, False]):
        with pytest.raises(mrseg.InputError, match=f"{name} must be True or False"):
            Settings(**{name: value})


def test_none_is_off_except_for_strip():
    settings = Settings(strip=None, figure=None)
    assert settings.strip is None and settings.figure is False


def test_every_setting_says_how_earlier_releases_behaved():
    assert SETTINGS_IF_ABSENT.keys() == Settings().as_dict().keys()


def loaded_with(folder, settings):
    path = save(made_up_record(), folder)["sidecar"]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"settings": settings}))
    return mrseg.load(folder)[0].settings


def test_an_absent_setting_does_not_get_the_default(tmp_path, monkeypatch):
    monkeypatch.setitem(SETTINGS_IF_ABSENT, "denoise", False)
    assert Settings().denoise and not loaded_with(tmp_path, {}).denoise


def test_switches_that_release_1_let_through_open_as_it_took_them(tmp_path):
    settings = loaded_with(tmp_path, {"bias": "no", "atlas": 0, "strip": 0})
    assert (settings.bias, settings.atlas, settings.strip) == (True, False, None)
