from dataclasses import replace

import numpy as np
import pytest
from qa.phantoms import row_of

from mrseg.measures.rows import Measure
from mrseg.qa.review.outliers import departures_by_row
from mrseg.qa.review.region_outliers import compare_regions

# The usual volume, and how much it varies between people and between sides.
KINDS = {"Hippocampus": (4, 0.08, 0.03), "Lateral-Ventricle": (9, 0.45, 0.12)}


def cohort(count, seed=0):
    generator, rows = np.random.default_rng(seed), []
    for number in range(count):
        size, structures = np.exp(generator.normal(0, 0.1)), {}
        for kind, (usual, people, sides) in KINDS.items():
            pair = (
                usual * size * np.exp(generator.normal(0, people) + generator.normal(0, sides, 2))
            )
            structures[f"Left-{kind}"], structures[f"Right-{kind}"] = pair
        rows.append(row_of(str(number), size=size, structures=structures, icv_ml=1550 * size))
    return rows


def scaled(row, factor, part):
    volumes = {name: ml * (factor if part in name else 1) for name, ml in row.structures.items()}
    return replace(row, structures=volumes)


def reasons(rows):
    found = departures_by_row(compare_regions(rows))
    return [" ".join(each.reason for each in found[at]) for at in range(len(rows))]


@pytest.mark.parametrize("count", [1, 2, 3, 6, 200])
def test_healthy_cohorts_of_any_size_are_seldom_flagged(count):
    found = [reason for seed in range(600 // count) for reason in reasons(cohort(count, seed))]
    assert np.mean([bool(reason) for reason in found]) < 0.01


@pytest.mark.parametrize("count", [3, 30])
@pytest.mark.parametrize("factor", [0.5, 0])
def test_both_hippocampi_shrunk_are_small_for_the_head_but_alike(count, factor):
    first, *rest = cohort(count)
    odd, *others = reasons([scaled(first, factor, "Hippocampus"), *rest])
    assert "Small Left-Hippocampus for the ICV" in odd and "twin" not in odd
    assert not any(others)


def test_a_small_head_is_no_outlier():
    first, *rest = cohort(20)
    assert not any(reasons([replace(scaled(first, 0.5, ""), icv_ml=first.icv_ml / 2), *rest]))


@pytest.mark.parametrize("count", [1, 2, 12])
def test_a_side_far_from_its_twin_is_found_alone_and_among_its_like(count):
    found = reasons([scaled(row, 0.6, "Right-Hippocampus") for row in cohort(count)])
    assert all("Right-Hippocampus is far smaller than its twin" in reason for reason in found)


def test_results_without_structures_or_icv_take_their_part():
    first, second, *rest = cohort(8)
    rows = [row_of("bare"), scaled(first, 2, "Hippocampus"), replace(second, icv_ml=None), *rest]
    bare, large, *others = reasons(rows)
    assert "Large Left-Hippocampus for the brain's volume" in large
    assert not bare and not any(others)


def with_parcels(count, seed=0):
    """Beyond the head's size and age, volumes vary by 10 to 22%, and thickness by 4 to 8%."""
    generator, rows = np.random.default_rng(seed), []
    usual = {"volume": np.geomspace(1, 25, 76), "thickness": np.linspace(1.8, 3.2, 76)}
    spreads = {"volume": np.linspace(0.22, 0.1, 76), "thickness": np.linspace(0.04, 0.08, 76)}
    for number in range(count):
        measures = []
        for measure, unit in ("volume", "mL"), ("thickness", "mm"):
            logs = generator.normal(0, 0.12) + generator.normal(0, spreads[measure])
            measures += [
                Measure(f"part{at}", "left", measure, value, unit, f"{at}_{unit}")
                for at, value in enumerate(usual[measure] * np.exp(logs))
            ]
        rows.append(row_of(str(number), measures=tuple(measures)))
    return rows


@pytest.mark.parametrize("count", [3, 8, 30, 300])
def test_150_measures_do_not_flag_scans_by_chance(count):
    found = [each for seed in range(300 // count) for each in reasons(with_parcels(count, seed))]
    assert np.mean([bool(reason) for reason in found]) < 0.04


@pytest.mark.parametrize("count", [5, 40])
def test_a_thin_or_small_parcel_is_named_and_a_missing_one_is_not(count):
    first, *rest = with_parcels(count)
    factors = {"20_mm": 0.6, "60_mL": 0.4, "5_mm": np.nan}
    odd = [each._replace(value=each.value * factors.get(each.column, 1)) for each in first.measures]
    found, *_ = reasons([replace(first, measures=tuple(odd[1:])), *rest, row_of("bare")])
    assert "Thin left part20 " in found and "Small left part60 " in found
    assert found.count("expected") == 2
