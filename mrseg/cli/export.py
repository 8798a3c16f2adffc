"""mrseg export: stored results in other tools' forms."""

from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import typer

from mrseg.cli import cohort, options
from mrseg.cohort import export_results
from mrseg.qa.text import listed


@options.with_flags("table_options", cohort.TABLE_FLAGS)
def command(
    form: Annotated[
        str, typer.Argument(metavar="FORMAT", help="freesurfer, enigma, smriprep or fsaverage.")
    ],
    results: Annotated[
        Path, typer.Argument(metavar="RESULTS", help="A folder of results, or one *_dseg.json.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the export.")
    ],
    *,
    fwhm: Annotated[
        float, typer.Option(metavar="MM", help="For fsaverage: smooth along the surface.")
    ] = 0,
    sphere: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="For fsaverage: lh.sphere, with rh.sphere beside it, to map onto."
        ),
    ] = None,
    participants: cohort.ParticipantsTable = None,
    table_options: dict[str, Any],
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Replace exported files that someone has changed since."),
    ] = False,
    jobs: cohort.Jobs = 1,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Write stored results in the format of FreeSurfer, ENIGMA or fMRIPrep, or on fsaverage."""
    with cohort.progress("Exporting", quiet=quiet) as progress:
        run = export_results(
            form,
            results,
            output,
            fwhm=fwhm,
            sphere=sphere,
            participants_table=participants,
            overwrite=overwrite,
            jobs=jobs,
            progress=progress,
            **table_options,
        )
    ids_by_message = defaultdict(list)  # a whole cohort often lacks the same thing
    for outcome in run.outcomes:
        skipped = [f"Skipped. {outcome.reason}"] if outcome.status == "skipped" else []
        for message in *skipped, *outcome.warnings:
            ids_by_message[message].append(outcome.id)
    warnings = [f"{listed(ids)}: {message}" for message, ids in ids_by_message.items()]
    cohort.conclude_run(run, as_json=as_json, quiet=quiet, warnings=warnings)
