from dataclasses import replace
from pathlib import Path

import pytest
from made_up_result import made_up_record

import mrseg
from mrseg.measures.change import changes_between
from mrseg.record import Findings, Structure, TissueClass
from mrseg.reporting.files import row_and_norms


def findings(**volumes):
    rest = {"color": "#000000", "voxels": 1, "mean": (1,), "sd": (1,)}
    return Findings(
        classes=tuple(
            TissueClass(index=n, name=name, volume_ml=ml, **rest)
            for n, (name, ml) in enumerate(volumes.items(), 1)
        )
    )


@pytest.mark.parametrize(
    ("name", "beyond"),
    [
        ("Left-Hippocampus", True),
        ("Brain-Stem", True),
        ("Left-VentralDC", True),
        ("3rd-Ventricle", False),
    ],
)
def test_three_percent_is_beyond_rescans_but_for_ventricles(name, beyond):
    before, after = (
        replace(
            findings(GM=1), structure_table=(Structure(index=1, name=name, color="", volume_ml=ml),)
        )
        for ml in (1, 1.03)
    )
    assert changes_between(before, after, None)[-1].beyond_rescan is beyond


def test_the_brain_leads_and_counts_its_lesions():
    before = findings(CSF=200, GM=600, WM=400, lesion=0)
    after = replace(findings(CSF=220, GM=580, WM=399, lesion=1), icv_ml=1300)
    rows = {row.column: row for row in changes_between(before, after, 0.5)}
    brain = next(iter(rows.values()))
    assert (brain.region, brain.change, brain.beyond_rescan) == ("brain", -20, True)
    assert (brain.percent, brain.percent_per_year) == pytest.approx((-2, -4))
    assert rows["WM_ml"].beyond_rescan is False
    assert rows["lesion_ml"].percent is None
    assert "icv_ml" not in rows


@pytest.mark.parametrize("years", [None, 0])
def test_there_is_no_rate_without_an_interval(years):
    rows = changes_between(findings(GM=2, WM=2), findings(GM=1, WM=2), years)
    assert (rows[0].percent, rows[0].percent_per_year) == (-25, None)


@pytest.mark.parametrize(
    ("visits", "options", "cause"),
    [
        ("a.nii", {}, "Only one image"),
        (["a.nii"], {}, "two visits or more"),
        (["a.nii", ["b.nii", "c.nii"]], {}, "different numbers of images"),
        (["a.nii", "b.nii"], {"years": [1]}, "2 visits but 1 times"),
        (["a.nii", "b.nii"], {"years": [2, 1]}, "run backwards"),
        (["a.nii", "b.nii"], {"years": [0, float("nan")]}, "must be numbers"),
        (["a.nii", "b.nii"], {"masks": ["m.nii"]}, "one entry for each"),
    ],
)
def test_bad_arguments_are_refused_before_any_file_is_read(visits, options, cause):
    with pytest.raises(mrseg.InputError, match=cause):
        mrseg.longitudinal(visits, **options)


def test_longitudinal_takes_series_priors_and_norms_as_the_command_does(monkeypatch, tmp_path):
    given = []

    def fit(inputs, settings, **_):
        given.extend(inputs)
        return [made_up_record(), made_up_record()]

    monkeypatch.setattr("mrseg.visits.api.run_visits", fit)
    priors, norms = (
        {"a": "a.nii", "b": "b.nii"},
        Path(__file__).parents[1] / "promises/release-3-study/norms.json",
    )
    results = mrseg.longitudinal(
        [tmp_path, tmp_path],
        series=[3, "5"],
        priors=priors,
        years=[0, 2],
        norms=norms,
        age=60,
        sex="F",
    )
    assert [(each.image, each.priors) for each in given] == [
        (f"{tmp_path}#3", priors),
        (f"{tmp_path}#5", priors),
    ]
    assert [row_and_norms(each)[0].facts.age.value for each in results] == [60, 62]
