"""One person's visits, run as a cohort of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mrseg.cohort.finding.find import why_missing
from mrseg.cohort.finding.people import with_times
from mrseg.cohort.run import AnyPath, Batch, absolute
from mrseg.cohort.scan import Announce, ListedScan, Metadata, Run
from mrseg.errors import InputError
from mrseg.io.images.dicom.address import may_be_dicom, split
from mrseg.io.images.dicom.series import find_series
from mrseg.norms.people import age_of, sex_of
from mrseg.norms.stored import read_norms
from mrseg.settings import Inputs, Settings
from mrseg.visits.run import check_visits


def run_person(
    visits: Sequence[Inputs],
    output: AnyPath,
    settings: Settings,
    *,
    years: Sequence[float] | None,
    same_person: bool,
    norms: AnyPath | None,
    age: float | None,
    sex: str | None,
    threads: int | None,
    overwrite: bool,
    redo_older: bool,
    announce: Announce,
) -> Run:
    """`visits` are files, in order. Without `years`, their own dates serve if they have any."""
    check_visits(visits, settings, years)
    scans = [
        _listed(inputs, years[at] - years[0] if years else None) for at, inputs in enumerate(visits)
    ]
    scans = with_times(scans)
    times = [time for scan in scans if (time := scan.metadata.years) is not None]
    if times != sorted(times):
        raise InputError(
            "By their own dates, the visits are not in order. Give the earliest first; or, if the "
            "dates are wrong, add --years."
        )
    scans = [_with_covariates(scan, age, sex) for scan in scans]
    covariates = scans[-1].metadata.covariates
    if norms and (age_of(covariates) is None or sex_of(covariates) is None):
        raise InputError(
            "--norms needs the age at the first visit, the sex and the time between the visits, as "
            "in --age 67 --sex F --years 1.5."
        )
    notices = ["The time between the visits is not known, so there is no rate. Add --years."]
    plan = Batch(
        output=absolute(output),
        settings=settings,
        threads=threads,
        timeout=None,
        overwrite=overwrite,
        redo_older=redo_older,
        same_person=same_person,
        norms=None if norms is None else read_norms(norms),
    )
    plan.check(scans)
    announce(f"Fitting {len(scans)} visits")
    return plan.sum_up(plan.carry_out(scans, None), [] if times else notices)


def _with_covariates(scan: ListedScan, age: float | None, sex: str | None) -> ListedScan:
    covariates = {"sex": sex} if sex else {}
    if age is not None and scan.metadata.years is not None:
        covariates["age"] = f"{round(age + scan.metadata.years, 2):g}"
    return replace(scan, metadata=replace(scan.metadata, covariates=covariates))


def _listed(inputs: Inputs, years: float | None) -> ListedScan:
    def located(path: object) -> str:
        """A DICOM series goes by its folder, since its files may be named after the person."""
        file = str(absolute(str(path)))
        if fault := why_missing([file], suggest=True):
            raise InputError(fault)
        return str(find_series(file)[0]) if may_be_dicom(file) else file

    inputs = Inputs(
        located(inputs.image),
        tuple(map(located, inputs.channels)),
        inputs.mask and located(inputs.mask),
        inputs.exclude and located(inputs.exclude),
        {name: located(path) for name, path in inputs.priors.items()},
        inputs.regions and located(inputs.regions),
    )
    origin = split(str(inputs.image)).container
    return ListedScan(inputs=inputs, origin=origin, metadata=Metadata(years=years), person="one")
