"""The content of a result, as plain data that `io` can store and `qa` can judge and draw."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

from mrseg._version import MODEL_VERSION
from mrseg.settings import Settings
from mrseg.warning_codes import CodedWarning

if TYPE_CHECKING:
    from nibabel import Nifti1Image
    from numpy.typing import NDArray

TISSUES = ("CSF", "GM", "WM")
LESION = "lesion"  # the name of the fourth class, with `lesions`
HYPOINTENSITIES = 77  # FreeSurfer's code for abnormal white matter
MNI = "MNI152NLin2009cAsym"  # the space of the atlas

Location = Literal["periventricular", "juxtacortical", "infratentorial", "deep", "unknown"]
ChangeKind = Literal["new", "grown", "shrunk", "vanished"]
CHANGE_COLORS = {"new": "#ff3b30", "grown": "#ffb000", "shrunk": "#e070ff", "vanished": "#00c896"}
CHANGE_CODES: dict[ChangeKind, int] = {kind: n for n, kind in enumerate(get_args(ChangeKind), 1)}


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where an input came from."""

    role: str  # "image", "channel", "mask", "exclude", "prior:<name>", "regions" or "region names"
    name: str  # the file's name, or a stand-in for an image made in memory
    path: str | None  # absolute
    sha256: str


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """How the first input was scanned. None where that is not known."""

    voxel_mm: tuple[float, float, float] | None = None  # left-right, back-front, down-up
    manufacturer: str | None = None
    model: str | None = None
    field_t: float | None = None
    # The software, coil, corrections and sequence, under BIDS's names and in its units.
    parameters: Mapping[str, str | float] = field(default_factory=dict, hash=False)
    # Digests of the scanner's serial number and the like, to compare visits by. Never stored.
    identifiers: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class TissueClass:
    """One label. Intensities are of its voxels, one a channel, after any bias correction."""

    index: int
    name: str
    color: str  # "#rrggbb"
    volume_ml: float  # the sum of its map
    voxels: int  # how many carry the label
    mean: tuple[float, ...]
    sd: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Structure:
    """One named structure, under FreeSurfer's code and name."""

    index: int
    name: str
    color: str  # "#rrggbb"
    volume_ml: float  # the sum of its partial-volume fractions
    outside_view: float | None = None  # the share of it that the scan does not show, if known


@dataclass(frozen=True, kw_only=True)
class Parcel(Structure):
    """One Desikan-Killiany parcel of the cortex."""

    thickness_mm: float | None  # the mean over its area; None if it could not be measured
    area_mm2: float  # of its white surface
    lobe: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Surfaces:
    """The cortical surfaces of one hemisphere, and the maps on them.

    Each surface is (n, 3) vertices in mm, and all share the `faces`. Each map has n values.
    """

    faces: NDArray[Any]  # (m, 3), anticlockwise as seen from outside
    white: NDArray[Any]  # in the scan's own mm, as the pial surface is
    pial: NDArray[Any]
    inflated: NDArray[Any]
    sphere: NDArray[Any]  # of radius 100
    registered: NDArray[Any]  # the sphere, in register with fsaverage's
    thickness: NDArray[Any]  # in mm; 0 on the medial wall
    curvature: NDArray[Any]  # of the white surface, in 1/mm; positive in sulci
    sulcal_depth: NDArray[Any]  # in mm; positive in sulci
    area: NDArray[Any]  # each vertex's share of the white surface, in mm²
    volume: NDArray[Any]  # and of the cortex, in mm³
    parcels: NDArray[Any]  # FreeSurfer's codes; 0 on the medial wall

    @property
    def midthickness(self) -> NDArray[Any]:
        """Return the surface halfway between the white and the pial one."""
        return (self.white + self.pial) / 2


@dataclass(frozen=True, kw_only=True)
class Lesion:
    """One connected lesion."""

    index: int
    volume_ml: float
    centre: tuple[float, float, float]  # in the scan's mm
    location: Location
    side: str = ""  # "left", "right", or "" if that is not known
    lobe: str = ""  # "frontal", "parietal", "temporal" or "occipital"; "" below the tentorium


@dataclass(frozen=True, kw_only=True)
class RegionVolumes:
    """One label of the image that was given as `regions`."""

    index: int
    name: str
    volumes: Mapping[str, float]  # each class's, in the scan's mL


@dataclass(frozen=True, kw_only=True)
class LesionChange:
    """One connected change in a lesion, since the visit before."""

    index: int
    kind: ChangeKind
    volume_ml: float  # of the part that changed
    centre: tuple[float, float, float]  # in the later scan's mm
    location: Location
    side: str = ""  # as of a `Lesion`
    lobe: str = ""


@dataclass(frozen=True, kw_only=True)
class Change:
    """One measure, from an earlier visit to this one. It is named as in `mrseg.measures`."""

    region: str
    side: str
    measure: str
    unit: str
    column: str
    before: float
    after: float
    change: float  # in the unit
    percent: float | None  # of `before`; None if that is 0
    percent_per_year: float | None  # None also if the time is not known
    beyond_rescan: bool | None  # None: the protocol changed, or such a measure has no known limit


@dataclass(frozen=True, kw_only=True)
class Visit:
    """A result's place among one person's visits, which were fitted together."""

    number: int  # from 1
    fitted_with: tuple[str, ...]  # the SHA-256 of every visit's first image, in their order
    inputs_sha256: str = ""  # of all the visits' inputs together, where a cohort needs it to resume
    years: float | None = None  # since the first visit
    drift_percent: float | None = None  # of volume since the first, taken out; None: no skull
    protocol_since: int = 1  # the number of the visit since which the protocol has not changed
    since_previous: tuple[Change, ...] = ()  # the brain's comes first
    since_first: tuple[Change, ...] = ()


class Stage(NamedTuple):
    """One loop of the fit."""

    trace: NDArray[Any]  # its objective at the start and after each step
    converged: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Histogram:
    """The first channel's intensities in the mask, beside what the model expects, in voxels."""

    edges: NDArray[Any]  # (bins + 1,)
    counts: NDArray[Any]  # (bins,)
    curves: NDArray[Any]  # (classes, bins)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """What was measured in one scan. `mrseg.measures` turns it into rows."""

    classes: tuple[TissueClass, ...]
    structure_table: tuple[Structure, ...] = ()
    parcel_table: tuple[Parcel, ...] = ()
    lesions: tuple[Lesion, ...] | None = None  # None: not looked for
    regions: tuple[RegionVolumes, ...] = ()
    excluded_ml: float | None = None
    icv_ml: float | None = None  # the intracranial volume; None where no skull is known
    intracranial_csf_ml: float | None = None  # all the fluid in it, wherever the mask ends
    visit: Visit | None = None  # None: the scan was fitted alone
    lesion_changes: tuple[LesionChange, ...] | None = None  # None: not looked for
    rejected_changes: tuple[LesionChange, ...] = ()  # those that a reviewer has taken out of them


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Record(Findings):
    """All that one segmentation produced. The images are on the first input's grid."""

    stem: str  # what the names of its files begin with
    labels: Nifti1Image
    maps: Mapping[str, Nifti1Image]  # tissue fractions by class name; posteriors for "plain"
    mask: Nifti1Image  # the brain, with any excluded voxels
    scan: Nifti1Image | None  # the first input; None if a loaded result cannot find it again
    posteriors: Mapping[str, Nifti1Image] = field(default_factory=dict)
    corrected: tuple[Nifti1Image, ...] = ()  # one a channel; none without a bias field
    bias: tuple[Nifti1Image, ...] = ()  # one a channel, with `save_bias`
    converted: tuple[Nifti1Image, ...] = ()  # the first input alone, if it came as DICOM
    unexplained: Nifti1Image | None = None  # a mask for `exclude`, if the atlas leaves any such
    structures: Nifti1Image | None = None  # None also if the atlas does not fit
    parcels: Nifti1Image | None = None  # with `cortex`
    thickness: Nifti1Image | None = None  # in mm, in the parcels' voxels; None for unsuited scans
    intracranial: Nifti1Image | None = None  # but this mask: a coarse grid, parallel to that one
    surfaces: Mapping[str, Surfaces] = field(default_factory=dict)  # by "left" and "right"

    # With `mni`, if the atlas fits. These are on the template's grid, or on grids of their own.
    mni_corrected: tuple[Nifti1Image, ...] = ()
    mni_uncorrected: tuple[Nifti1Image, ...] = ()  # the first input's brain, if there is no field
    mni_maps: Mapping[str, Nifti1Image] = field(default_factory=dict)
    mni_modulated: Mapping[str, Nifti1Image] = field(default_factory=dict)
    mni_thickness: Nifti1Image | None = None
    to_mni: Nifti1Image | None = None  # ITK's displacements, which resample an image that way
    from_mni: Nifti1Image | None = None

    # Of each visit but a person's first, since the visit before.
    previous: tuple[Nifti1Image, ...] = ()  # that visit, aligned, in the units of `corrected`
    volume_change: Nifti1Image | None = None  # of the tissue about each voxel, in %
    change_labels: Nifti1Image | None = None  # with `lesions`: 1 to 4, as in `ChangeKind`

    contrasts: tuple[str, ...]  # BIDS suffixes, one a channel: "T1w", "T2w", "PDw" or "FLAIR"
    masking: Literal["given", "foreground", "extracted"]
    atlas_used: bool = False
    atlas: Mapping[str, str] = field(default_factory=dict)  # its name, and its manifest's sha256
    shapes: Mapping[str, str] = field(default_factory=dict)  # the same of any network's weights
    model_version: int = MODEL_VERSION

    parameters: Mapping[str, Any]  # only what JSON can hold
    trace: NDArray[Any]  # the mean log-likelihood of a voxel at each step
    converged: bool  # every stage did
    stages: Mapping[str, Stage] = field(default_factory=dict)  # in the order that they ran
    histogram: Histogram
    quality: Mapping[str, float | None] = field(default_factory=dict)

    warnings: tuple[str, ...] = ()  # reasons to doubt the result
    notes: tuple[str, ...] = ()  # things done to the input that need no action
    edits: Mapping[str, str] = field(default_factory=dict)  # what was edited by hand, by role
    norms_used: bytes = b""  # with `norms`: their JSON, led by the person's age and sex
    settings: Settings
    sources: tuple[Source, ...]
    acquisition: Acquisition = field(default_factory=Acquisition)
    _codes: Mapping[str, str] = field(default_factory=dict)  # by text, so `replace` keeps them

    def __post_init__(self) -> None:
        # Users get exact strs, since writers such as yaml.safe_dump refuse a subclass.
        codes = {str(each): each.code for each in self.warnings if isinstance(each, CodedWarning)}
        object.__setattr__(self, "_codes", {**self._codes, **codes})
        object.__setattr__(self, "warnings", tuple(map(str, self.warnings)))

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """Return a stable name for each of the warnings, in their order."""
        return tuple(self._codes.get(text, "other") for text in self.warnings)

    @property
    def names(self) -> tuple[str, ...]:
        """Return the classes' names, in the order of their labels."""
        return tuple(entry.name for entry in self.classes)

    @property
    def volumes(self) -> dict[str, float]:
        """Return each class's volume in mL, by its name."""
        return {entry.name: entry.volume_ml for entry in self.classes}

    @property
    def structure_volumes(self) -> dict[str, float]:
        """Return each structure's volume in mL, by its name."""
        return {entry.name: entry.volume_ml for entry in self.structure_table}
