"""mrseg segment: one scan."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from mrseg.cli import options, terminal
from mrseg.cli.measure_tables import Centiles, print_measures
from mrseg.cli.scan_job import ScanJob
from mrseg.io.images.dicom.address import with_series
from mrseg.pipeline.api import norms_of_scans
from mrseg.qa.text import printable
from mrseg.result import Segmentation
from mrseg.settings import Inputs, Settings

_FILES_SHOWN = {
    "labels": "Labels",
    "structures": "Structures",
    "lesions": "Lesions",
    "regions": "Regions",
    "to_mni": "Transform to MNI space",
    "figure": "Figure",
    "page": "Page",
}


@options.with_settings
def command(
    image: Annotated[Path, typer.Argument(help="A brain scan, with or without its skull.")],
    output: options.Output,
    *,
    scan_id: Annotated[
        str | None,
        typer.Option("--id", metavar="ID", help="Begins the files' names, and names its row."),
    ] = None,
    series: options.Series = None,
    channels: options.Channels = None,
    mask: options.Mask = None,
    exclude: options.Exclude = None,
    priors: options.Priors = None,
    regions: options.Regions = None,
    norms: options.Norms = None,
    age: options.Age = None,
    sex: options.Sex = None,
    settings: Settings,
    threads: options.Threads = None,
    overwrite: options.Overwrite = False,
    skip_existing: Annotated[
        bool,
        typer.Option("--skip-existing", help="Keep a result of the same inputs and settings."),
    ] = False,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Segment one scan into tissues, and on request into structures, cortex and lesions."""
    if series is not None:
        image = Path(with_series(image, series))
    inputs = Inputs(
        image, tuple(channels or ()), mask, exclude, options.parse_priors(priors), regions
    )
    inputs.check_against(settings)
    (used,) = norms_of_scans(norms, 1, None, age, sex)
    job = ScanJob(
        inputs=inputs,
        settings=settings,
        norms_used=used,
        output=output.expanduser(),
        scan_id=scan_id,
        overwrite=overwrite,
        skip_existing=skip_existing,
    )
    with terminal.progress(quiet=quiet) as announce:
        status, result, files, told = job.carry_out(threads, announce)
    centiles, caveats = result.centiles, result.centile_notices

    if as_json:
        _print_json(status, result, files, centiles, caveats)
    elif not quiet:
        _print_bics(result)
        print_measures(result, centiles)
        _print_files(files)
    warnings = [*told, *result.warnings, *caveats]
    terminal.remarks(warnings=warnings, notes=() if quiet else result.notes)


def _print_json(
    status: str,
    result: Segmentation,
    files: dict[str, Path],
    centiles: Centiles,
    caveats: list[str],
) -> None:
    measures = [
        {"region": m.region, "side": m.side, "measure": m.measure, "value": m.value, "unit": m.unit}
        | {"centile": centiles.get(m.key)}
        for m in result.measures
    ]
    summary = {
        "status": status,
        "id": result.stem,
        "volumes_ml": result.volumes,
        "excluded_ml": result.excluded_ml,
        "icv_ml": result.icv_ml,
        "intracranial_csf_ml": result.intracranial_csf_ml,
        "structures_ml": result.structure_volumes,
        "lesions": None if result.lesions is None else [asdict(each) for each in result.lesions],
        "regions": [asdict(each) for each in result.regions],
        "measures": measures,
        "bics": result.parameters.get("bics"),
        "centile_notices": caveats,
        "model_version": result.model_version,
        "contrasts": result.contrasts,
        "masking": result.masking,
        "converged": result.converged,
        "warnings": result.warnings,
        "warning_codes": result.warning_codes,
        "notes": result.notes,
        "files": {role: str(path) for role, path in files.items()},
    }
    print(json.dumps(summary, indent=2))


def _print_bics(result: Segmentation) -> None:
    """Print the BIC of each number of classes that -k auto tried."""
    if bics := result.parameters.get("bics"):
        least = min(bics.values())
        print(f"{'K':<3}{'BIC':>16}{'Above the best':>17}")
        for k, bic in bics.items():
            print(f"{k:<3}{bic:>16,.1f}{'chosen' if bic == least else f'{bic - least:,.1f}':>17}")
        print()


def _print_files(files: dict[str, Path]) -> None:
    for role, title in _FILES_SHOWN.items():
        if role in files:
            print(f"{title}: {printable(str(files[role]))}")
