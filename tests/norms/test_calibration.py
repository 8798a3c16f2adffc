"""Norms of simulated controls, judged on other simulated people."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mrseg.errors import InputError
from mrseg.measures.rows import Measure, with_asymmetries
from mrseg.norms.model import fit_norms
from mrseg.norms.people import Subject
from mrseg.norms.regression import regress
from mrseg.norms.stored import norms_bytes, read_norms

LEFT = "Hippocampus", "left", "volume"
VENTRICLE = "Ventricle", "", "volume"
ASYMMETRY = "Hippocampus", "", "volume_asymmetry"


def people(count, seed, *, stripped=False, ages=(20, 85)):
    """Hippocampi that shrink late in life, and ventricles whose spread grows by 60%."""
    rng = np.random.default_rng(seed)
    made = []
    for number in range(count):
        age, male = rng.uniform(*ages), number % 2
        icv = 1400 * np.exp(0.12 * male + rng.normal(0, 0.07))
        size = 4 * (icv / 1500) ** 0.7 * np.exp(rng.normal(-2e-4 * max(age - 55, 0) ** 2, 0.06))
        left, right = size * np.exp(rng.normal([-0.02, 0.02], 0.025))
        ventricle = icv / 150 * np.exp(rng.normal(2e-4 * age**2, 0.25 + 0.0025 * (age - 20)))
        volumes = [("Hippocampus", "left", left), ("Hippocampus", "right", right)]
        volumes += [("Ventricle", "", ventricle), *[("icv", "", icv)] * (not stripped)]
        measures = [Measure(name, side, "volume", ml, "mL", "") for name, side, ml in volumes]
        made.append(
            Subject(
                id=f"person{number}",
                age=age,
                sex="FM"[male],
                measures=with_asymmetries(measures),
                protocol={"voxel size": "1 mm"},
            )
        )
    return made


def scaled(person, factor, region="Hippocampus"):
    measures = [
        each._replace(value=each.value * factor) if each.region == region and each.side else each
        for each in person.measures
    ]
    return replace(person, measures=tuple(measures))


@pytest.fixture(scope="module")
def norms():
    return fit_norms(people(60, 0))[0]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "stripped"), [(20, False), (30, True), (60, False)])
def test_a_tenth_of_other_people_lie_outside_at_every_age(count, stripped):
    found = []
    for seed in range(100):
        norms, _ = fit_norms(people(count, seed))
        for person in people(30, 1000 + seed, stripped=stripped):
            if centiles := norms.centiles(person):
                found.append([person.age, *(centiles[key] for key in (LEFT, VENTRICLE, ASYMMETRY))])
    age, *columns = np.transpose(found)
    for centiles in columns:
        outside = abs(centiles - 50) > 45
        assert outside.mean() == pytest.approx(0.1, abs=0.02)
        assert abs(stats.spearmanr(age, centiles).statistic) < 0.07
        for third in np.array_split(np.argsort(age), 3):
            assert 0.05 < outside[third].mean() < 0.15


def test_with_an_even_spread_it_is_the_textbook_prediction_interval():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 25))
    fit, left_out = regress(np.c_[np.ones(25), x], np.zeros(25), y)
    line = stats.linregress(x, y)
    sd = np.sqrt(np.sum((y - line.intercept - line.slope * x) ** 2) / 23)
    scale = sd * np.sqrt(1 + 1 / 25 + (2 - x.mean()) ** 2 / np.sum((x - x.mean()) ** 2))
    expected = stats.t.ppf(0.05, 23, line.intercept + 2 * line.slope, scale)
    assert fit.quantile(np.array([[1, 2.0]]), np.zeros(1), 0.05) == pytest.approx([expected])
    assert left_out == []


@given(st.floats(16, 100), st.floats(0.5, 99.5), st.integers(0, 4))
def test_a_value_on_a_curve_has_that_centile(norms, age, centile, which):
    person = replace(people(1, 5)[0], age=age)
    norm = norms.norm_for(person, person.measures[which])
    (value,) = norm.curve(person, np.array([age]), centile)
    assert norm.centile(person, value) == pytest.approx(centile)


def test_hippocampi_that_lost_a_quarter_fall_below_the_5th_centile(norms):
    centiles = np.array([norms.centiles(scaled(each, 0.75))[LEFT] for each in people(100, 1)])
    assert np.mean(centiles < 5) > 0.95
    assert norms.centiles(scaled(people(1, 1)[0], 0))[LEFT] == 0


def test_a_failed_control_is_named_and_does_not_widen_the_norms():
    controls, patient = people(40, 2), scaled(people(1, 3)[0], 0.85)
    sound = fit_norms(controls[1:])[0].centiles(patient)[LEFT]
    spoilt, (notice,) = fit_norms([scaled(controls[0], 0.3), *controls[1:]])
    assert spoilt.centiles(patient)[LEFT] == pytest.approx(sound, abs=0.5)
    assert notice.startswith("person0 lies far from the others")


@pytest.mark.parametrize(
    ("change", "said", "has_centiles"),
    [
        ({"age": 90}, "age lies outside the controls' 2. to 8.: the centiles are extra", True),
        ({"age": 6}, "age lies outside .* there are no centiles", False),
        ({"age": None}, "without an age in years", False),
        ({"sex": None}, "without a sex", False),
        ({"protocol": {"voxel size": "3 mm"}}, r"voxel size 3 mm \(controls: 1 mm\)", True),
        ({"measures": people(1, 0, stripped=True)[0].measures}, "not allow for head size", True),
        ({"measures": (*people(1, 0)[0].measures[:2], Measure("icv", "", "volume", 800, "", ""))},
         "head's size lies outside", True),
    ],
)  # fmt: skip
def test_a_person_unlike_the_controls_is_told_so(norms, change, said, has_centiles):
    person = people(1, 0)[0]
    assert norms.caveats(person) == []
    (caveat,) = norms.caveats(replace(person, **change))
    assert re.search(said, caveat)
    assert bool(norms.centiles(replace(person, **change))) == has_centiles


def test_too_few_controls_are_refused_and_the_cause_is_named():
    controls = people(21, 0)
    controls[:2] = [replace(each, age=None) for each in controls[:2]]
    with pytest.raises(
        InputError, match=r"there are 19.*want of an age in years: person0, person1"
    ):
        fit_norms(controls)


def test_a_sex_with_few_controls_gets_no_norms():
    controls = people(60, 0)
    norms, (notice,) = fit_norms(controls[::2] + controls[1:4:2])
    assert "person1, person3" in notice
    assert norms.centiles(controls[0]) and not norms.centiles(controls[1])
    assert "no controls of sex M" in norms.caveats(controls[1])[0]


@pytest.mark.parametrize("ages", [(30, 30), (30, 31), (20, 23)])
def test_controls_of_nearly_one_age(ages):
    norms, _ = fit_norms([replace(p, age=round(p.age)) for p in people(120, 0, ages=ages)])
    centiles = [norms.centiles(person)[LEFT] for person in people(200, 1, ages=ages)]
    assert stats.kstest(centiles, stats.uniform(0, 100).cdf).statistic < 0.15


@pytest.mark.parametrize(("mean", "modelled"), [(0.2, False), (4, True)])
def test_counts_that_are_mostly_zero_get_no_norm(mean, modelled):
    counts = [0, *np.random.default_rng(0).poisson(mean, 39)]
    controls = [
        replace(person, measures=(*person.measures, Measure("lesion", "", "count", n, "", "")))
        for person, n in zip(people(40, 0), counts, strict=True)
    ]
    norms, notices = fit_norms(controls)
    assert (("lesion", "", "count") in norms.centiles(controls[0])) == modelled
    assert any("no norms of: lesion count" in each for each in notices) != modelled


def test_the_file_gives_the_same_centiles_and_holds_no_ones_values(norms, tmp_path):
    (tmp_path / "norms.json").write_bytes(norms_bytes(norms))
    patient = people(1, 9)[0]
    assert read_norms(tmp_path / "norms.json").centiles(patient) == norms.centiles(patient)
    numbers = []
    json.loads(norms_bytes(norms), parse_float=lambda text: numbers.append(float(text)))
    own = np.array([[p.age, *(m.value for m in p.measures)] for p in people(60, 0)]).ravel()
    assert not np.isclose(np.c_[numbers], np.r_[own, np.log(abs(own))], rtol=1e-7).any()
    assert b"person" not in norms_bytes(norms)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (b'"mrseg_norms": 1', b'"mrseg_norms": 2', "newer mrseg"),
        (b'"mrseg_norms"', b'"other"', "holds no norms"),
        (b'"knots": [', b'"knots": [1, ', "damaged"),
        (b'"dof": ', b'"dof": -', "damaged"),
        (b"]\n}", b"", "cut short"),
    ],
)
def test_a_damaged_file_is_refused(norms, tmp_path, old, new, said):
    (tmp_path / "norms.json").write_bytes(norms_bytes(norms).replace(old, new))
    with pytest.raises(InputError, match=said):
        read_norms(tmp_path / "norms.json")


def test_stripped_controls_give_norms_without_head_size():
    norms, notices = fit_norms(people(30, 0, stripped=True))
    whole, stripped = people(1, 1)[0], people(1, 1, stripped=True)[0]
    assert notices == [] and LEFT in norms.centiles(whole)
    assert norms.centiles(whole) == norms.centiles(stripped)
    assert "controls' ICV is unknown" in norms.caveats(whole)[-1]
