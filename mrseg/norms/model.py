"""Norms: every measure of the controls, modelled on age, sex and head size."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mrseg.errors import InputError
from mrseg.measures.rows import Measure
from mrseg.norms.people import Subject
from mrseg.norms.regression import Array, NormativeCurve, regress
from mrseg.qa.text import listed, minorities

Key = tuple[str, str, str]  # region, side and measure

MIN_CONTROLS = 20  # with fewer, the 5th centile lies so far out that little falls below it
_MIN_OF_A_SEX = 5  # with fewer, the term for sex would all but give their own values away
_REACH = 4 / 3  # times the controls' ages; a curve that is continued further says nothing
_MAX_HEAD_SDS = 3.5  # from the controls' mean
_HEAD_SIZES = ("icv", "total")  # the mask all but fills the skull
_MAX_ZEROS = 0.1  # the share of controls; with more, no bell curve describes a measure
# From this many controls, the curve over age is a natural spline with knots at these quantiles.
# Each knot follows a real bend better, and widens the centiles by its own uncertainty.
_KNOTS = {300: (0.05, 0.275, 0.5, 0.725, 0.95), 100: (0.05, 0.35, 0.65, 0.95), 25: (0.1, 0.5, 0.9)}


@dataclass(frozen=True, kw_only=True, eq=False)
class Norm:
    """The model of one measure, with or without head size."""

    controls: int
    ages: tuple[int, int]  # whole years, rounded outwards
    sexes: tuple[str, ...]
    mean_age: float
    knots: tuple[float, ...]  # none: all are of one age; two: a straight line
    log_icv: tuple[float, float] | None  # its mean and SD; None: head size is no term
    shift: float | None  # log(value + shift) is modelled; None: the value itself
    regression: NormativeCurve

    def covers(self, person: Subject) -> bool:
        youngest, oldest = self.ages
        return (
            person.age is not None
            and youngest / _REACH <= person.age <= oldest * _REACH
            and person.sex in self.sexes
            and (self.log_icv is None or bool(person.icv))
        )

    def centile(self, person: Subject, value: float) -> float:
        terms = self._terms(person, np.array([person.age]))
        modelled = _modelled(np.array([value]), self.shift)
        return 100 * float(self.regression.probability_below(*terms, modelled)[0])

    def curve(self, person: Subject, ages: Array, centile: float) -> Array:
        """Return the value at this centile at each age, for the person's sex and head size."""
        modelled = self.regression.quantile(*self._terms(person, ages), centile / 100)
        return modelled if self.shift is None else np.maximum(np.exp(modelled) - self.shift, 0)

    def _terms(self, person: Subject, ages: Array) -> tuple[Array, Array]:
        male = np.full(len(ages), person.sex == "M") if len(self.sexes) > 1 else None
        size = None
        if self.log_icv and person.icv:
            size = np.full(len(ages), math.log(person.icv) - self.log_icv[0])
        return _design(ages, self.knots, male, size), _standard(ages, self.ages, self.mean_age)


@dataclass(frozen=True, kw_only=True)
class Norms:
    """All that is kept of the controls."""

    controls: int
    ages: tuple[int, int]
    sexes: Mapping[str, int]
    protocol: Mapping[str, Sequence[str]]  # the values that the controls had
    models: Mapping[Key, Sequence[Norm]]  # the one with head size first
    # How many controls had each of those values. Release 3 did not count them.
    protocol_counts: Mapping[str, Mapping[str, int]] = field(default_factory=dict)

    def norm_for(self, person: Subject, measure: Measure) -> Norm | None:
        return next((n for n in self.models.get(measure.key, ()) if n.covers(person)), None)

    def centiles(self, person: Subject) -> dict[Key, float]:
        """Return a person's centile, from 0 to 100, for each measure that has a norm for them."""
        norms = ((each, self.norm_for(person, each)) for each in person.measures)
        return {each.key: norm.centile(person, each.value) for each, norm in norms if norm}

    def caveats(self, person: Subject) -> list[str]:
        """Return a sentence for each way in which the person or the scan is unlike the controls."""
        if person.age is None or person.sex is None:
            return [f"There are no centiles without {person.lacks}."]
        if person.sex not in self.sexes:
            return [f"There are no centiles, since the norms have no controls of sex {person.sex}."]
        used = [norm for each in person.measures if (norm := self.norm_for(person, each))]
        ranges = {norm.ages for norm in used} or {self.ages}
        youngest, oldest = max(low for low, _ in ranges), min(high for _, high in ranges)
        caveats = [person.age_caveat] if person.age_caveat else []
        if not youngest <= person.age <= oldest:
            effect = "the centiles are extrapolated" if used else "there are no centiles"
            caveats.append(f"The age lies outside the controls' {youngest} to {oldest}: {effect}.")
        elif not used:
            caveats.append("There are no centiles, since the controls have none of these measures.")
        if not used:
            return caveats
        sizes = [norm.log_icv for norm in used if norm.log_icv]
        if not (sizes and person.icv):
            whose = "The controls'" if person.icv else "The"
            caveats.append(f"{whose} ICV is unknown, so the centiles do not allow for head size.")
        elif abs(math.log(person.icv) - sizes[0][0]) > _MAX_HEAD_SDS * sizes[0][1]:
            caveats.append("The head's size lies outside the controls': centiles are extrapolated.")
        return [*caveats, *self._protocol_caveats(person)]

    def _protocol_caveats(self, person: Subject) -> Iterator[str]:
        """Yield a sentence on the ways in which few controls or none were scanned as the person."""
        unlike, uncounted = [], []
        for name, value in person.protocol.items():
            seen, counts = self.protocol.get(name, [value]), self.protocol_counts.get(name)
            if value not in seen:
                unlike.append(f"{name} {value} (controls: {', '.join(seen)})")
            elif not counts and len(seen) > 1:
                uncounted.append(name)
            elif counts and counts[value] < min(MIN_CONTROLS, max(counts.values())):
                unlike.append(f"{name} {value} (only {counts[value]} of {self.controls} controls)")
        if unlike:
            yield f"The centiles may mislead, as the scan differs in {'; '.join(unlike)}."
        if uncounted:
            yield (
                f"The controls differ in {', '.join(uncounted)}, and these norms do not say how "
                "many are like this scan. Make them again with mrseg norms."
            )


def fit_norms(people: Sequence[Subject]) -> tuple[Norms, list[str]]:
    """Return the norms of these controls, each a different person, and notices for the user."""
    notices = [
        f"Left out for want of {lack}: {listed([p.id for p in people if p.lacks == lack])}."
        for lack in dict.fromkeys(person.lacks for person in people if person.lacks)
    ]
    known = [person for person in people if not person.lacks]
    if others := _of_other_contrasts(known):
        named = listed([f"{person.id} ({person.protocol['contrast']})" for person in others])
        notices.append(f"Left out, as the other controls have another contrast: {named}.")
    alike = [person for person in known if person not in others]
    controls = _of_common_sexes(alike)
    if rare := [person.id for person in alike if person not in controls]:
        notices.append(f"Left out, as fewer than {_MIN_OF_A_SEX} are of their sex: {listed(rare)}.")
    if len(controls) < MIN_CONTROLS:
        cause = f"Norms need {MIN_CONTROLS} controls or more, and there are {len(controls)}."
        remedy = (
            f"Segment at least {MIN_CONTROLS - len(controls)} more healthy people into this "
            "folder, with their age and sex, and run this again. With fewer, compare the groups' "
            "numbers in volumes.tsv instead of centiles."
        )
        if len(known) < len(people):
            remedy = "Give columns age and sex, as with `mrseg report DIR --participants TABLE`."
        raise InputError(" ".join([cause, *notices, remedy]))

    values: dict[Key, dict[str, float]] = defaultdict(dict)
    protocol: dict[str, Counter[str]] = defaultdict(Counter)
    for person in controls:
        for each in person.measures:
            if each.region != "excluded" and math.isfinite(each.value):
                values[each.key][person.id] = each.value
        for name, value in person.protocol.items():
            protocol[name][value] += 1

    models: dict[Key, list[Norm]] = defaultdict(list)
    outliers: dict[str, set[Key]] = defaultdict(set)
    for key, of in values.items():
        for sized in (False,) if key[0] in _HEAD_SIZES else (True, False):
            group = _of_common_sexes([p for p in controls if p.id in of and (p.icv or not sized)])
            signed = key[2].endswith("asymmetry")
            if fitted := _fit(group, np.array([of[p.id] for p in group]), sized, signed):
                models[key].append(fitted[0])
                for row in fitted[1]:
                    outliers[group[row].id].add(key)

    if without := [_name(key) for key in values if key not in models]:
        notices.append(
            f"Too few controls have values that vary, so no norms of: {listed(without)}."
        )
    notices += [
        f"{name} lies far from the others, and was left out of {listed(sorted(map(_name, keys)))}. "
        "Look at its result."
        for name, keys in outliers.items()
    ]
    if mixed := minorities({person.id: person.protocol for person in controls}):
        notices.append(f"The controls differ, which widens the norms: {mixed}.")
    norms = Norms(
        controls=len(controls),
        ages=_whole_years(np.array([person.age for person in controls])),
        sexes=dict(sorted(Counter(str(person.sex) for person in controls).items())),
        protocol={name: sorted(seen) for name, seen in protocol.items()},
        models=dict(models),
        protocol_counts={name: dict(sorted(seen.items())) for name, seen in protocol.items()},
    )
    return norms, notices


def _of_other_contrasts(people: Sequence[Subject]) -> list[Subject]:
    """Return those whose first image has another contrast than most, if enough are left without.

    Such a scan divides the tissues otherwise, so its measures are not those of the same norm.
    """
    firsts = [person.protocol.get("contrast", "").partition("+")[0] for person in people]
    usual, count = Counter(firsts).most_common(1)[0] if people else ("", 0)
    pairs = zip(people, firsts, strict=True)
    return [person for person, first in pairs if count >= MIN_CONTROLS and first not in (usual, "")]


def _fit(
    group: Sequence[Subject], values: Array, sized: bool, signed: bool
) -> tuple[Norm, list[int]] | None:
    """None if these controls cannot bear a model."""
    if len(group) < MIN_CONTROLS:
        return None
    if np.mean(values == 0) > _MAX_ZEROS or len(np.unique(values)) < 5:
        return None
    # Sizes vary in proportion, and their logarithms are nearly normal. The shift admits a zero.
    shift = None if signed else 0.0 if values.min() > 0 else float(f"{values.mean() / 10:.1g}")
    ages = np.array([person.age for person in group])
    years, mean_age = _whole_years(ages), round(float(ages.mean()), 1)
    sexes = tuple(sorted({str(person.sex) for person in group}))
    male = np.array([person.sex == "M" for person in group]) if len(sexes) > 1 else None
    sizes = np.log([person.icv or 1 for person in group])
    knots = _knots(ages)
    design = _design(ages, knots, male, sizes - sizes.mean() if sized else None)
    if np.linalg.matrix_rank(design) < design.shape[1]:
        return None
    fit, left_out = regress(design, _standard(ages, years, mean_age), _modelled(values, shift))
    norm = Norm(
        controls=len(group) - len(left_out),
        ages=years,
        sexes=sexes,
        mean_age=mean_age,
        knots=knots,
        log_icv=(float(sizes.mean()), float(sizes.std(ddof=1))) if sized else None,
        shift=shift,
        regression=fit,
    )
    return norm, left_out


def _of_common_sexes(people: Sequence[Subject]) -> list[Subject]:
    counts = Counter(person.sex for person in people)
    return [person for person in people if counts[person.sex] >= _MIN_OF_A_SEX]


def _whole_years(ages: Array) -> tuple[int, int]:
    return math.floor(ages.min()), math.ceil(ages.max())


def _knots(ages: Array) -> tuple[float, ...]:
    if np.ptp(ages) == 0:
        return ()
    quantiles = next((each for least, each in _KNOTS.items() if len(ages) >= least), ())
    knots = np.unique(np.quantile(ages, quantiles).round()).tolist()
    return tuple(knots) if len(knots) > 2 else _whole_years(ages)


def _design(ages: Array, knots: Sequence[float], *others: Array | None) -> Array:
    """A constant, a natural cubic spline of age, which is straight beyond its knots, and others."""
    columns = [np.ones(len(ages))]
    if knots:
        x, places = (
            (np.asarray(each) - knots[0]) / (knots[-1] - knots[0]) for each in (ages, knots)
        )
        cubics = [((x - k).clip(0) ** 3 - (x - 1).clip(0) ** 3) / (1 - k) for k in places[:-1]]
        columns += [x, *(cubic - cubics[-1] for cubic in cubics[:-1])]
    return np.column_stack([*columns, *(each for each in others if each is not None)])


def _standard(ages: Array, years: tuple[int, int], mean: float) -> Array:
    """The spread follows age only as far as the controls reach."""
    return (ages.clip(*years) - mean) / max((years[1] - years[0]) / 2, 1)


def _modelled(values: Array, shift: float | None) -> Array:
    with np.errstate(divide="ignore"):  # a structure that is absent lies at centile 0
        return values if shift is None else np.log(values + shift)


def _name(key: Key) -> str:
    region, side, measure = key
    return f"{side} {region} {measure.replace('_', ' ')}".strip()
