"""One scan as many tools would save it. Each variant must read, and segment, like the clean one."""

import bz2
import lzma
from collections.abc import Callable
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from image_writers import minc1, minc2, nifti, nifti_bytes, packed, rotation, saved, written


@dataclass(frozen=True)
class Variant:
    write: Callable  # (data, affine, folder) -> path
    warning: str | None = None
    back: Callable = lambda array: array  # from the file's axes to the clean scan's
    in_place: bool = True  # its voxels lie where the clean scan's do
    same_values: bool = True


def named(name, kind=nib.Nifti1Image, **expected):
    return Variant(lambda d, a, folder: saved(nifti(d, a, kind), folder / name), **expected)


def foreign(name, kind, **expected):
    return Variant(lambda d, a, folder: saved(kind(d, a), folder / name), **expected)


def repacked(name, pack, **expected):
    return Variant(lambda d, a, folder: written(pack(nifti_bytes(d, a)), folder / name), **expected)


def patched(fields, change=lambda data: data, **expected):
    def write(data, affine, folder):
        values = fields(affine) if callable(fields) else fields
        return written(nifti_bytes(change(data), affine, **values), folder / "scan.nii")

    return Variant(write, **expected)


def valued(change, **expected):
    return patched({}, change, **expected)


def moved(matrix, unit="mm", **expected):
    return Variant(
        lambda d, a, folder: saved(nifti(d, matrix @ a, unit=unit), folder / "scan.nii"), **expected
    )


def scaled_by(factor):
    return np.diag([factor, factor, factor, 1])


def reordered(axes, signs):
    orientation = np.column_stack([axes, signs])
    flipped = tuple(np.flatnonzero(np.array(signs) < 0))
    return Variant(
        lambda d, a, folder: saved(nifti(d, a).as_reoriented(orientation), folder / "scan.nii"),
        back=lambda array: np.flip(array.transpose(axes), flipped),
    )


def big_endian(kind, name):
    def write(data, affine, folder):
        header = nifti(data.astype(np.int16), affine, kind).header.as_byteswapped(">")
        return saved(kind(data.astype(">i2"), affine, header), folder / name)

    return write


def pair_as(header_name, voxel_name, give=0):
    def write(data, affine, folder):
        saved(nifti(data, affine, nib.Nifti1Pair), folder / "pair.hdr")
        paths = []
        for old, new in ("pair.hdr", header_name), ("pair.img", voxel_name):
            content = (folder / old).read_bytes()
            (folder / old).unlink()
            is_packed = new.lower().endswith("gz")
            paths.append(written(packed(content) if is_packed else content, folder / new))
        return paths[give]

    return Variant(write)


def with_extension(data, affine, folder):
    image = nifti(data, affine)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"history " * 999))
    return saved(image, folder / "scan.nii.gz")


def linked(data, affine, folder):
    written(packed(nifti_bytes(data, affine)), folder / "SHA256E-s1")
    (folder / "scan.nii.gz").symlink_to("SHA256E-s1")
    return folder / "scan.nii.gz"


def with_spikes(data):
    data = data.copy()
    data.flat[np.flatnonzero(data)[[5, 500, -7]]] = [1e6, 3e9, 1e5]
    return data


def minc(writer, *dtype, **options):
    return Variant(
        lambda d, a, folder: writer(d, a, folder / "scan.mnc", *dtype, **options), back=np.transpose
    )


def as_type(dtype):
    return valued(lambda data: data.astype(dtype))


def sizes(affine):
    return np.linalg.norm(affine[:3, :3], axis=0)


SIDES = "left and right are uncertain"
NO_SFORM = {"srow_x": [0] * 4, "srow_y": [0] * 4, "srow_z": [0] * 4}
TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f8")

VARIANTS = {
    "nii": named("scan.nii"),
    "nii.gz": named("scan.nii.gz"),
    "nifti2": named("scan.nii.gz", nib.Nifti2Image),
    "pair": named("scan.hdr", nib.Nifti1Pair),
    "nifti2 pair": named("scan.img", nib.Nifti2Pair),
    "pair by its img": pair_as("scan.hdr", "scan.img", give=1),
    "pair in capitals": pair_as("SCAN.HDR", "SCAN.IMG"),
    "pair half packed": pair_as("scan.hdr", "scan.IMG.gz"),
    "pair packed": pair_as("scan.hdr.gz", "scan.img.gz", give=1),
    "mgz": foreign("scan.mgz", nib.MGHImage),
    "mgh": foreign("scan.mgh", nib.MGHImage),
    "analyze": foreign("scan.hdr", nib.AnalyzeImage, warning=SIDES, in_place=False),
    "analyze with SPM's mat": foreign("scan.img", nib.Spm2AnalyzeImage, warning=SIDES),
    "minc1": minc(minc1),
    "minc1 float": minc(minc1, np.float32),
    "minc2": minc(minc2, compression="gzip"),
    "minc2 from h5py": minc(minc2, np.float64, text=str),
    "big-endian": Variant(big_endian(nib.Nifti1Image, "scan.nii.gz")),
    "big-endian nifti2": Variant(big_endian(nib.Nifti2Image, "scan.nii")),
    "big-endian pair": Variant(big_endian(nib.Nifti1Pair, "scan.hdr")),
    "capitals": repacked("SCAN.NII.GZ", packed),
    "spaces, dots and accents": repacked("Zoë's scan v1.2 [ré].nii.gz", packed),
    "gz that is not packed": repacked("scan.nii.gz", bytes),
    "nii that is packed": repacked("scan.nii", packed),
    "nii called mgz": repacked("scan.mgz", packed),
    "nii called img": repacked("scan.img", bytes),
    "no extension": repacked("scan", packed),
    "bz2": repacked("scan.nii.bz2", bz2.compress),
    "xz": repacked("scan.nii.xz", lzma.compress),
    "packed twice": repacked("scan.nii.gz", lambda raw: packed(packed(raw))),
    "gzip members": repacked("scan.nii.gz", lambda raw: packed(raw[:201]) + packed(raw[201:])),
    "bytes after the gzip": repacked("scan.nii.gz", lambda raw: packed(raw) + b"\0\0<br>\n" * 99),
    "a few bytes after the voxels": repacked("scan.nii", lambda raw: raw + b"\n"),
    "many bytes after the voxels": repacked(
        "scan.nii", lambda raw: raw + bytes(4096), warning="4,096 bytes more"
    ),
    "link": Variant(linked),
    "header extension": Variant(with_extension),
    "vox_offset 0": patched({"vox_offset": 0}),
    "wrong bitpix": patched({"bitpix": 8}),
    "flipped": reordered([0, 1, 2], [-1, 1, 1]),
    "sagittal": reordered([2, 0, 1], [1, -1, -1]),
    "coronal": reordered([0, 2, 1], [-1, 1, -1]),
    "oblique": moved(rotation(14), in_place=False),
    "metres": moved(scaled_by(1e-3), "meter"),
    "microns": moved(scaled_by(1e3), "micron"),
    "no unit": moved(scaled_by(1), "unknown"),
    "metres unsaid": moved(scaled_by(1e-3), "unknown", warning="only mean metres"),
    "microns unsaid": moved(scaled_by(1e3), "unknown", warning="only mean microns"),
    "mm called metres": moved(scaled_by(1), "meter", warning="only mean mm"),
    "unit that does not exist": patched({"xyzt_units": 255}),
    "qform alone": patched({"sform_code": 0, **NO_SFORM}),
    "qform alone, stale sform": patched({"sform_code": 0, "srow_x": [9, 9, 9, 9]}),
    "sform alone": patched({"qform_code": 0, "quatern_b": 0.5, "qoffset_x": 99}),
    "qfac 0": patched({"sform_code": 0, "pixdim": [0]}),
    "forms disagree": patched({"qoffset_x": 55}, warning="disagree. The sform was used"),
    "forms mirrored": patched({"pixdim": [-1]}, warning=SIDES),
    "pixdim disagrees": patched({"qform_code": 0, "pixdim": [1, 1, 1, 1]}, warning="times as"),
    "pixdim 0": patched({"pixdim": [1, 0, 0, 0]}),
    "pixdim NaN": patched({"pixdim": [np.nan] * 4}),
    "pixdim negative": patched(
        lambda affine: {"sform_code": 0, "pixdim": [1, *-sizes(affine)]}, warning="negative"
    ),
    "singular sform": patched(NO_SFORM, warning="sform that is singular"),
    "NaN sform": patched({"srow_y": [np.nan]}, warning="sform that is singular or not finite"),
    "impossible quaternion": patched({"quatern_b": 2}, warning="qform that is not a valid"),
    "no form": patched({"sform_code": 0, "qform_code": 0}, warning=SIDES, in_place=False),
    **{f"type {dtype}": as_type(dtype) for dtype in TYPES},
    "slope and intercept": patched(
        {"scl_slope": 0.25, "scl_inter": 100}, lambda data: (data * 4 - 400).astype(np.int16)
    ),
    "negative slope": patched({"scl_slope": -1, "scl_inter": 0}, np.negative),
    "slope 0": patched({"scl_slope": 0, "scl_inter": 7}),
    "slope NaN": patched({"scl_slope": np.nan, "scl_inter": np.nan}),
    "intercept NaN": patched({"scl_slope": 1, "scl_inter": np.nan}),
    "times 1e-7": valued(lambda data: data * 1e-7, same_values=False),
    "times 1e7": valued(lambda data: data * 1e7, same_values=False),
    "times 1e25": valued(lambda data: data * 1e25, same_values=False),
    "times 1e-25": valued(lambda data: data * 1e-25, same_values=False),
    "times 1e300": valued(lambda data: data.astype(float) * 1e300, same_values=False),
    "times 1e-300": valued(lambda data: data.astype(float) * 1e-300, same_values=False),
    "plus 1e12": valued(lambda data: data.astype(float) + 1e12),
    "NaN background": valued(lambda data: np.where(data, data, np.nan), same_values=False),
    "infinite background": valued(lambda data: np.where(data, data, -np.inf), same_values=False),
    "infinite background after nan_to_num": valued(
        lambda data: np.nan_to_num(np.where(data, data, -np.inf)), same_values=False
    ),
    "spikes": valued(with_spikes, same_values=False),
    "fourth axis of 1": valued(lambda data: data[..., None]),
    "fifth axis of 1": valued(lambda data: data[..., None, None]),
    "fourth axis of 0": Variant(
        lambda d, a, folder: written(nifti_bytes(d, a, dim=[4, *d.shape, 0]), folder / "scan.nii")
    ),
}
