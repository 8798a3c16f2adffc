"""mrseg segment: one scan."""

import json
import re
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mrseg.cli import options, terminal
from mrseg.settings import Inputs, Settings

if TYPE_CHECKING:
    from mrseg.result import Segmentation

_FILES_SHOWN = {
    "labels": "Labels",
    "structures": "Structures",
    "lesions": "Lesions",
    "regions": "Regions",
    "to_mni": "Transform to MNI space",
    "figure": "Figure",
}


@options.with_settings
def command(
    image: Annotated[Path, typer.Argument(help="A brain scan, with or without its skull.")],
    output: options.Output,
    *,
    series: options.Series = None,
    channels: options.Channels = None,
    mask: options.Mask = None,
    exclude: options.Exclude = None,
    priors: options.Priors = None,
    regions: options.Regions = None,
    settings: Settings,
    threads: options.Threads = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Segment one scan into labels, tissue fractions, volumes and a figure."""
    from mrseg.io.images.dicom.address import with_series
    from mrseg.io.results.names import stem_of
    from mrseg.io.results.saving import check_destination
    from mrseg.pipeline.run import run

    if series is not None:
        image = Path(with_series(image, series))
    inputs = Inputs(
        image, tuple(channels or ()), mask, exclude, options.parse_priors(priors), regions
    )
    inputs.check_against(settings)
    output = output.expanduser()
    replaced = check_destination(output, stem_of(image), inputs, settings, overwrite=overwrite)
    with terminal.progress(quiet=quiet) as announce:
        result = run(inputs, settings, threads=threads, progress=announce, lean=True)
        announce("Writing")
        files = result.save(output, overwrite=overwrite, threads=threads)
    if as_json:
        _print_json(result, files)
    elif not quiet:
        _print_table(result, files)
    terminal.remarks(warnings=[*replaced, *result.warnings], notes=() if quiet else result.notes)


def _print_json(result: "Segmentation", files: dict[str, Path]) -> None:
    summary = {
        "volumes_ml": result.volumes,
        "excluded_ml": result.excluded_ml,
        "icv_ml": result.icv_ml,
        "intracranial_csf_ml": result.intracranial_csf_ml,
        "structures_ml": result.structure_volumes,
        "lesions": None if result.lesions is None else [asdict(each) for each in result.lesions],
        "regions": [asdict(each) for each in result.regions],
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


def _print_table(result: "Segmentation", files: dict[str, Path]) -> None:
    from mrseg.qa.text import amount, printable

    total = sum(result.volumes.values())
    rows = [("Class", "mL", "Share")]
    rows += [(name, amount(ml), f"{ml / total:.1%}") for name, ml in result.volumes.items()]
    rows.append(("Total", amount(total), ""))
    others = {
        "Excluded": result.excluded_ml,
        "Intracranial (ICV)": result.icv_ml,
        "Intracranial CSF": result.intracranial_csf_ml,
    }
    rows += [(name, amount(ml), "") for name, ml in others.items() if ml is not None]
    width = max(len(name) for name, _, _ in rows)
    for name, ml, share in rows:
        print(f"{name:<{width}}  {ml:>9}  {share:>6}".rstrip())
    print()
    if result.structure_table:
        _print_structures(result.structure_volumes)
    if result.lesions is not None:
        places = Counter(lesion.location for lesion in result.lesions).most_common()
        print(f"Lesions found: {', '.join(f'{n} {place}' for place, n in places) or 'none'}\n")
    for role, title in _FILES_SHOWN.items():
        if role in files:
            print(f"{title}: {printable(str(files[role]))}")


def _print_structures(volumes: dict[str, float]) -> None:
    """Twins share a line."""
    rows = {"Structure (mL)": {"Left": "Left", "Right": "Right", "": "Total"}}
    for name in dict.fromkeys(re.sub("^(Left|Right)-", "", name) for name in volumes):
        sides = {
            side: volumes[key] for side in ("Left", "Right") if (key := f"{side}-{name}") in volumes
        }
        sides[""] = volumes.get(name, sum(sides.values()))
        rows[name] = {side: f"{ml:.2f}" for side, ml in sides.items()}
    width = max(map(len, rows))
    for name, cells in rows.items():
        print(name.ljust(width), *(cells.get(side, "").rjust(8) for side in ("Left", "Right", "")))
    print()
