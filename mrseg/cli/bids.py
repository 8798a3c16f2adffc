"""mrseg bids: the BIDS App."""

from enum import Enum
from pathlib import Path
from typing import Annotated, Any

import typer

from mrseg.cli import cohort, options
from mrseg.cohort import run_bids, summarize
from mrseg.errors import InputError
from mrseg.settings import Settings


class AnalysisLevel(str, Enum):
    participant = "participant"
    group = "group"


@options.with_flags("run_options", cohort.COHORT_FLAGS)
@options.with_settings
def command(
    dataset: Annotated[Path, typer.Argument(metavar="BIDS_DIR", help="A BIDS data set.")],
    output: Annotated[Path, typer.Argument(metavar="OUT_DIR", help="The derivatives data set.")],
    level: Annotated[
        AnalysisLevel,
        typer.Argument(
            metavar="LEVEL",
            help="participant segments the scans; group writes the table and report.",
        ),
    ],
    # BIDS Apps take several labels after one flag. All but the first arrive here.
    more_labels: Annotated[list[str] | None, typer.Argument(metavar="LABEL", hidden=True)] = None,
    *,
    labels: Annotated[
        list[str] | None,
        typer.Option(
            "--participant-label",
            "--participant_label",
            metavar="LABEL...",
            help="Only these participants, with or without sub-.",
        ),
    ] = None,
    _skip_validator: Annotated[
        bool,
        typer.Option(
            "--skip-bids-validator",
            "--skip_bids_validator",
            "--skip-bids-validation",
            "--skip_bids_validation",
            help="Accepted, as by other BIDS Apps. mrseg runs no validator.",
        ),
    ] = False,
    lesion_masks: Annotated[
        bool, typer.Option(help="Exclude a scan's *_label-lesion_roi.nii.gz, if it has one.")
    ] = True,
    run_options: dict[str, Any],
    regions: options.Regions = None,
    settings: Settings,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Segment a BIDS data set: its T1w scans, or others with --contrast. Run it again to resume."""
    if more_labels and not labels:
        raise InputError(f"Unexpected {more_labels[0]!r}. Put --participant-label before labels.")
    words = " ".join([*(labels or ()), *(more_labels or ())]).replace(",", " ").split()
    participants = words if labels else None
    if level is AnalysisLevel.group:
        if run_options["dry_run"]:
            raise InputError("--dry-run is for the participant level, which reads the study.")
        with cohort.progress("Drawing", quiet=quiet) as progress:
            summary = summarize(
                output,
                participants=participants,
                pictures=settings.figure,
                norms=run_options["norms"],
                pages=run_options["pages"],
                jobs=run_options["jobs"],
                progress=progress,
            )
        cohort.conclude_summary(summary, as_json=as_json, quiet=quiet)
        return
    with cohort.progress("Segmenting", quiet=quiet) as progress:
        run = run_bids(
            dataset,
            output,
            participants=participants,
            regions=regions,
            lesion_masks=lesion_masks,
            progress=progress,
            announce=cohort.announcer(quiet=quiet),
            **run_options,
            **settings.as_dict(),
        )
    cohort.conclude_run(run, as_json=as_json, quiet=quiet)
