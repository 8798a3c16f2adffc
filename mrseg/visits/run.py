"""The whole job for one person's visits, on one page.

Each visit is first fitted alone, for its mask, bias field, intensities and lesions. The anatomy is
fitted once, to the mean of the aligned visits, and is then carried to each and measured there.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from itertools import pairwise
from numbers import Real
from tempfile import TemporaryFile

from mrseg.atlas.model import Atlas
from mrseg.atlas.shipped import SHIPPED
from mrseg.em import ConvergenceWarning
from mrseg.errors import InputError
from mrseg.measures.change import changes_between
from mrseg.pipeline.read import read_regions
from mrseg.record import Findings, Visit
from mrseg.result import Segmentation
from mrseg.settings import Inputs, Settings
from mrseg.threads import using_threads


def run_visits(
    visits: Sequence[Inputs],
    settings: Settings,
    *,
    years: Sequence[float] | None = None,
    same_person: bool = False,
    atlas: Atlas = SHIPPED,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
    lean: bool = False,
) -> Iterator[Segmentation]:
    """A result for each visit in turn: save each and let it go, and memory stays low.

    `years` are from any origin. Whatever refuses the person is raised before the first result.
    """
    # These need scipy.ndimage, which a plain `segment` never loads.
    from mrseg.visits.alone import fit_alone
    from mrseg.visits.person import fit_person
    from mrseg.visits.results import results_of

    check_visits(visits, settings, years)
    announce = progress or (lambda _: None)
    with ExitStack() as files:
        with _fitting(threads):
            regions, alone = [read_regions(inputs, settings, atlas) for inputs in visits], []
            for number, inputs in enumerate(visits, 1):
                announce(f"Fitting visit {number} of {len(visits)}")
                store = files.enter_context(TemporaryFile())
                alone.append(fit_alone(inputs, settings, atlas, store))
            person = fit_person(
                alone, settings, fine=any(regions), same_person=same_person, announce=announce
            )
        earlier: list[Findings] = []
        results = results_of(person, regions, lean=lean)
        for index, drift in enumerate(person.drifts):
            announce(f"Measuring visit {index + 1} of {len(visits)}")
            with _fitting(threads):
                result = next(results)
            visit = Visit(
                number=index + 1,
                fitted_with=tuple(each.source.sha256 for each in alone),
                years=_between(years, 0, index),
                drift_percent=drift,
            )
            if earlier:
                interval = _between(years, index - 1, index)
                visit = replace(
                    visit,
                    since_previous=changes_between(earlier[-1], result, interval),
                    since_first=changes_between(earlier[0], result, visit.years),
                )
            earlier.append(Findings(**{f.name: getattr(result, f.name) for f in fields(Findings)}))
            yield replace(result, visit=visit)
            del result


@contextmanager
def _fitting(threads: int | None) -> Iterator[None]:
    with using_threads(threads), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the result carries its own
        yield


def check_visits(
    visits: Sequence[Inputs], settings: Settings, years: Sequence[float] | None
) -> None:
    """Refuses what can be refused without opening a file."""
    if len(visits) < 2:
        raise InputError("Change needs two visits or more. For one scan, use segment.")
    for inputs in visits:
        inputs.check_against(settings)
    if len({len(inputs.channels) for inputs in visits}) > 1:
        raise InputError(
            "The visits have different numbers of images. Give the same contrasts for each."
        )
    if len({tuple(inputs.priors) for inputs in visits}) > 1:
        raise InputError("The visits have priors for different classes. Give the same for each.")
    if years is None:
        return
    if len(years) != len(visits):
        raise InputError(f"There are {len(visits)} visits but {len(years)} times. Give one each.")
    if not all(isinstance(time, Real) and math.isfinite(time) for time in years):
        raise InputError("The visits' times must be numbers, in years.")
    if any(later < time for time, later in pairwise(years)):
        raise InputError("The visits' times run backwards. Give the visits in their order.")


def _between(years: Sequence[float] | None, first: int, second: int) -> float | None:
    return None if years is None else float(years[second] - years[first])
