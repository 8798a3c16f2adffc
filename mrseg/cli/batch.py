"""mrseg batch: many scans."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mrseg.cli import cohort, options
from mrseg.cohort import run_batch
from mrseg.settings import Settings


@options.with_flags("run_options", cohort.COHORT_FLAGS)
@options.with_settings
def command(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            readable=False,  # an unreadable scan fails alone
            help="Scans, folders, quoted patterns, or a CSV or TSV with columns id and image.",
        ),
    ],
    output: options.Output,
    *,
    participants: cohort.ParticipantsTable = None,
    run_options: dict[str, Any],
    channels: options.Channels = None,
    mask: options.Mask = None,
    exclude: options.Exclude = None,
    priors: options.Priors = None,
    regions: options.Regions = None,
    settings: Settings,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Segment many scans, with a table and a report. Run it again to resume."""
    with cohort.progress("Segmenting", quiet=quiet) as progress:
        run = run_batch(
            inputs,
            output,
            channels=channels or (),
            mask=mask,
            exclude=exclude,
            priors=options.parse_priors(priors),
            regions=regions,
            participants_table=participants,
            progress=progress,
            announce=cohort.announcer(quiet=quiet),
            **run_options,
            **settings.as_dict(),
        )
    cohort.conclude_run(run, as_json=as_json, quiet=quiet)
