"""Every kind of file that a result can have, declared once.

Saving, loading, overwriting and the check for stale results all read `OUTPUTS`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mrseg.io.results import color_tables, tables
from mrseg.io.results.names import OF_A_SPACE, SIDECAR_ENDING, file_name
from mrseg.io.results.surfaces import HEMISPHERES
from mrseg.record import MNI, Record
from mrseg.settings import Settings


@dataclass(frozen=True)
class Output:
    """An output is one kind of file. An image is saved from its field and loaded into it again.

    With {label} in its ending, the field maps class names to images. With {contrast}, it is a
    tuple with an image for each channel, and {number} tells apart channels of one contrast.
    With {hemi}, it maps sides to surfaces, and the role names the attribute that is saved.
    Otherwise it holds one value, or None; {first} is the first channel's contrast. A table is only
    written: the sidecar keeps its numbers.
    """

    role: str  # its key under the sidecar's "files", before any ":<class>" or ":<channel>"
    ending: str  # what follows the stem
    field: str = ""  # of the Record; without one, `save` supplies the bytes
    when: Callable[[Settings], bool] = lambda _: True  # foretells the names before the fit
    essential: bool = False  # every release wrote it, so a sidecar without it is damaged
    heading: str = ""  # a table's first columns, by which a leftover is known to be mrseg's
    tabulate: Callable[[Any], bytes] | None = None
    even_if_empty: bool = False  # a table without rows says that none were found
    description: str = ""  # for the JSON beside an image in a BIDS data set

    @property
    def is_image(self) -> bool:
        return self.ending.endswith(".nii.gz")

    @property
    def per_hemisphere(self) -> bool:
        return "{hemi}" in self.ending

    @property
    def per_class(self) -> bool:
        return "{label}" in self.ending

    @property
    def per_channel(self) -> bool:
        return "{contrast}" in self.ending

    def names(
        self, stem: str, classes: Sequence[str] = (), contrasts: Sequence[str] = ()
    ) -> dict[str, str]:
        """Return its files' names by role."""
        if self.per_class:
            parts = {f"{self.role}:{name}": {"label": name} for name in classes}
        elif self.per_channel:
            parts = {}
            for n, contrast in enumerate(contrasts, 1):
                number = str(n) if contrast in contrasts[: n - 1] else ""
                parts[f"{self.role}:{n}"] = {"contrast": contrast, "number": number}
        elif self.per_hemisphere:
            parts = {f"{self.role}:{side}": {"hemi": hemi} for hemi, side in HEMISPHERES.items()}
        elif "{first}" in self.ending:
            parts = {self.role: {"first": contrasts[0]}} if contrasts else {}
        else:
            parts = {self.role: {}}
        return {role: file_name(stem, self.ending.format(**parts[role])) for role in parts}


_IN_MNI = f"_space-{MNI}"

ARCHIVE_HEADING = "mrseg-unedited.txt"  # a tar file begins with its first member's name
PAGE_HEADING = "<!doctype html><!-- mrseg: a person's page -->"

# By their attribute of `Surfaces`, under the names that sMRIPrep gives them.
_ON_SURFACES = {
    **{
        name: f"{name}.surf.gii" for name in ("white", "pial", "midthickness", "inflated", "sphere")
    },
    "registered": "space-fsaverage_desc-reg_sphere.surf.gii",
    "thickness": "thickness.shape.gii",
    "curvature": "curv.shape.gii",
    "sulcal_depth": "sulc.shape.gii",
    "area": "area.shape.gii",
    "volume": "volume.shape.gii",
    "parcels": "seg-cortex_dseg.label.gii",
}

_OUTPUTS = (
    Output("labels", "_dseg.nii.gz", "labels", essential=True),
    Output(
        "table", "_dseg.tsv", "classes", heading=tables.CLASS_HEADING, tabulate=tables.class_table
    ),
    Output("mask", "_desc-brain_mask.nii.gz", "mask", essential=True),
    Output("map", "_label-{label}_probseg.nii.gz", "maps", essential=True),
    Output(
        "posterior",
        "_label-{label}_desc-posterior_probseg.nii.gz",
        "posteriors",
        when=lambda settings: settings.posteriors,
    ),
    Output(
        "corrected",
        "_desc-corrected{number}_{contrast}.nii.gz",
        "corrected",
        when=lambda settings: settings.bias and settings.model == "tissue",
        description="The brain, divided by its bias field.",
    ),
    Output(
        "bias",
        "_desc-bias{number}_{contrast}.nii.gz",
        "bias",
        when=lambda settings: settings.save_bias,
        description="The multiplicative bias field that mrseg estimated.",
    ),
    Output(
        "converted",
        "_desc-converted{number}_{contrast}.nii.gz",
        "converted",
        when=lambda _: False,  # the input decides, not the settings
        description="The scan, converted from DICOM.",
    ),
    Output(
        "unexplained",
        "_desc-unexplained_mask.nii.gz",
        "unexplained",
        when=lambda _: False,  # the brain decides
        description="What no healthy tissue explains, with any region that was excluded.",
    ),
    Output(
        "structures",
        "_seg-structures_dseg.nii.gz",
        "structures",
        when=lambda settings: settings.structures,
        description="The brain's structures, under FreeSurfer's codes.",
    ),
    Output(
        "structure_table",
        "_seg-structures_dseg.tsv",
        "structure_table",
        when=lambda settings: settings.structures,
        heading=tables.STRUCTURE_HEADING,
        tabulate=tables.structure_table,
    ),
    Output(
        "parcels",
        "_seg-cortex_dseg.nii.gz",
        "parcels",
        when=lambda settings: settings.cortex,
        description="The Desikan-Killiany parcels of the cortex, under FreeSurfer's codes.",
    ),
    Output(
        "parcel_table",
        "_seg-cortex_dseg.tsv",
        "parcel_table",
        when=lambda settings: settings.cortex,
        heading=tables.PARCEL_HEADING,
        tabulate=tables.parcel_table,
    ),
    Output(
        "thickness",
        "_desc-thickness_{first}.nii.gz",
        "thickness",
        when=lambda settings: settings.cortex,
        description="The thickness of the cortex, in mm.",
    ),
    *(
        Output(f"surface_{part}", "_hemi-{hemi}_" + ending, "surfaces", lambda s: s.cortex)
        for part, ending in _ON_SURFACES.items()
    ),
    Output(
        "lesions",
        "_lesions.tsv",
        "lesions",
        when=lambda settings: settings.lesions,
        heading=tables.LESION_HEADING,
        tabulate=tables.lesion_table,
        even_if_empty=True,
    ),
    Output(
        "mni_corrected",
        _IN_MNI + "_desc-corrected{number}_{contrast}.nii.gz",
        "mni_corrected",
        when=lambda settings: settings.mni and settings.bias,
        description="The brain, divided by its bias field.",
    ),
    Output(
        "mni_uncorrected",
        _IN_MNI + "_desc-brain{number}_{contrast}.nii.gz",
        "mni_uncorrected",
        when=lambda settings: settings.mni and not settings.bias,
        description="The brain, without bias correction.",
    ),
    Output(
        "mni_map",
        _IN_MNI + "_label-{label}_probseg.nii.gz",
        "mni_maps",
        when=lambda settings: settings.mni,
        description="The class's share of each voxel.",
    ),
    Output(
        "mni_modulated",
        _IN_MNI + "_label-{label}_desc-modulated_probseg.nii.gz",
        "mni_modulated",
        when=lambda settings: settings.mni,
        description="The class's share times the Jacobian of the whole transform.",
    ),
    Output(
        "mni_thickness",
        _IN_MNI + "_desc-thickness_{first}.nii.gz",
        "mni_thickness",
        when=lambda settings: settings.mni and settings.cortex,
        description="The thickness of the cortex, in the scan's mm.",
    ),
    Output(
        "to_mni",
        "_from-{first}_to-" + MNI + "_mode-image_xfm.nii.gz",
        "to_mni",
        when=lambda settings: settings.mni,
        description="ITK displacement field that resamples the scan into MNI space.",
    ),
    Output(
        "from_mni",
        "_from-" + MNI + "_to-{first}_mode-image_xfm.nii.gz",
        "from_mni",
        when=lambda settings: settings.mni,
        description="ITK displacement field that resamples from MNI space onto the scan.",
    ),
    Output(
        "regions",
        "_regions.tsv",
        "regions",
        when=lambda _: False,  # an input decides
        heading=tables.REGION_HEADING,
        tabulate=tables.region_table,
    ),
    # Of a person's later visits, which no setting foretells.
    Output(
        "previous",
        "_desc-previous{number}_{contrast}.nii.gz",
        "previous",
        when=lambda _: False,
        description="The visit before, aligned with this one and matched to it in brightness.",
    ),
    Output(
        "volume_change",
        "_desc-change_{first}.nii.gz",
        "volume_change",
        when=lambda _: False,
        description="The local change of the tissue's volume since the visit before, in %.",
    ),
    Output(
        "change_labels",
        "_seg-change_dseg.nii.gz",
        "change_labels",
        when=lambda _: False,
        description="Lesions that are new, grown, shrunk or vanished since the visit before.",
    ),
    Output(
        "change_label_table",
        "_seg-change_dseg.tsv",
        "lesion_changes",
        when=lambda _: False,
        heading=tables.CHANGE_LABEL_HEADING,
        tabulate=tables.change_label_table,
        even_if_empty=True,
    ),
    Output(
        "lesion_changes",
        "_desc-change_lesions.tsv",
        "lesion_changes",
        when=lambda _: False,
        heading=tables.LESION_CHANGE_HEADING,
        tabulate=tables.lesion_change_table,
        even_if_empty=True,
    ),
    Output("page", "_page.html", when=lambda _: False, heading=PAGE_HEADING),  # --norms adds it
    Output(
        "norms",
        "_norms-used.json",
        "norms_used",
        when=lambda _: False,
        heading='{\n "mrseg_person"',
        tabulate=bytes,
    ),
    Output("unedited", "_unedited.tar", heading=ARCHIVE_HEADING),
    Output("change_figure", "_change.png", when=lambda _: False),
    Output(
        "change_page",
        "_change.html",
        when=lambda _: False,
        heading="<!doctype html><!-- mrseg: change -->",
    ),
    Output("figure", "_overlay.png", when=lambda settings: settings.figure),
    Output("sidecar", SIDECAR_ENDING),  # last: it says that the result is finished
)


def _for_viewer(table: Output, ending: str, heading: str, form: Callable[[bytes], bytes]) -> Output:
    tabulate = table.tabulate
    assert tabulate
    return replace(
        table,
        role=table.role.removesuffix("table") + ending.partition(".")[0],
        ending=table.ending.replace("dseg.tsv", ending),
        heading=heading,
        tabulate=lambda rows: form(tabulate(rows)),
    )


# Each table of a label image also gives its colours to ITK-SNAP and 3D Slicer.
OUTPUTS = (
    *_OUTPUTS[:-1],
    *(
        _for_viewer(output, *viewer)
        for output in _OUTPUTS
        if output.ending.endswith("_dseg.tsv")
        for viewer in color_tables.VIEWERS
    ),
    _OUTPUTS[-1],
)


def surface_names(stem: str) -> dict[str, str]:
    """Return by role the names of both hemispheres' GIFTI files."""
    return {r: n for each in OUTPUTS if each.per_hemisphere for r, n in each.names(stem).items()}


def output_of(role: str) -> Output | None:
    """Return the kind of file that has a role, or None if only a later release knows it."""
    return next((each for each in OUTPUTS if each.role == role.partition(":")[0]), None)


def expected_names(
    stem: str, settings: Settings, classes: Sequence[str] = (), contrasts: Sequence[str] = ()
) -> dict[str, str]:
    """Return by role the files that these settings give, for the known classes and contrasts."""
    due = (output.names(stem, classes, contrasts) for output in OUTPUTS if output.when(settings))
    return {role: name for names in due for role, name in names.items()}


def parts_of(record: Record, output: Output) -> Iterator[tuple[str, str, Any]]:
    """Yield the role, name and content of each file of this kind that the record holds."""
    held = getattr(record, output.field)
    if output.per_class:
        names, values = output.names(record.stem, classes=list(held)), held.values()
    elif output.per_channel:
        names, values = output.names(record.stem, contrasts=record.contrasts[: len(held)]), held
    elif output.per_hemisphere:
        names = {r: n for r, n in output.names(record.stem).items() if r.partition(":")[2] in held}
        values = [held[role.partition(":")[2]] for role in names]
    elif held is None or (output.tabulate and not held and not output.even_if_empty):
        return
    else:
        names, values = output.names(record.stem, contrasts=record.contrasts), [held]
    yield from zip(names, names.values(), values, strict=True)


def name_pattern(stem: str, *, labels: str = "[A-Za-z0-9]+") -> re.Pattern[str]:
    """Return a pattern for each name that a result with this stem can have."""
    varying = {"label": f"(?:{labels})", "contrast": "(?:T1w|T2w|PDw|FLAIR)", "number": r"\d*"}
    varying |= {"first": varying["contrast"], "hemi": "[LR]"}
    # NUL cannot be part of a file's name, so it can stand in for the parts that vary.
    stand_ins = {part: f"\0{part}" for part in varying}
    names = (file_name(stem, output.ending.format(**stand_ins)) for output in OUTPUTS)
    pattern = "|".join(map(re.escape, names))
    for part, stand_in in stand_ins.items():
        pattern = pattern.replace(stand_in, varying[part])
    return re.compile(pattern)


def may_be_output(name: str) -> bool:
    """Return whether an image's name ends as one of a result's does, whatever the stem."""
    return any(
        re.search(r"_desc-[^_]+_[A-Za-z0-9]+\.nii\.gz$", name)
        if output.per_channel
        else name.endswith("_" + output.ending.rpartition("_")[2])
        for output in OUTPUTS
        if output.is_image
    )


def family_of(stem: str) -> str:
    """Return the stem without the entities that mrseg adds. Only stems alike in this can clash."""
    keys = {key for output in OUTPUTS for key in re.findall(r"_([a-z]+)-", output.ending)}
    keys |= set(OF_A_SPACE if "space" in keys else ())
    return re.sub(rf"_({'|'.join(keys)})-[^_]+", "", stem)
