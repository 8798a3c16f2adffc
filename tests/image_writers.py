"""Write an array in each format, by nibabel or from the format's specification, and spoil files."""

import gzip

import h5py
import nibabel as nib
import numpy as np
from scipy.io import netcdf_file

import mrseg

AFFINE = np.array([[3.0, 0, 0, -30], [0, 2.5, 0, -21.25], [0, 0, 2, 7], [0, 0, 0, 1]])
VOXEL_ML = 0.015
SPACE = ("xspace", "yspace", "zspace")


def small_scan(shape=(21, 18, 15)):
    """Whole numbers below 128, which every type holds, in a ball on a background of zeros."""
    offsets = np.ix_(*(np.linspace(-1, 1, n) if n > 1 else np.zeros(1) for n in shape))
    ball = sum(offset**2 for offset in offsets) < 0.8
    return (ball * np.random.default_rng(0).integers(20, 128, shape)).astype(np.float32)


def reduced_sample(step):
    """The stripped sample in voxels of `step` mm, as whole numbers below 128, and its affine."""
    image = nib.as_closest_canonical(nib.load(mrseg.sample_path())).slicer[::step, ::step, ::step]
    data = image.get_fdata(dtype=np.float32)
    return np.ceil(data * min(1, 127 / data.max())).clip(0, 127), image.affine


def rotation(degrees, axis=(1, 2, 3)):
    turn = np.eye(4)
    turn[:3, :3] = nib.quaternions.angle_axis2mat(np.radians(degrees), axis)
    return turn


def nifti(data, affine=AFFINE, kind=nib.Nifti1Image, unit="mm"):
    image = kind(data, affine, dtype=data.dtype)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units(unit)
    return image


def saved(image, path):
    nib.save(image, path)
    return path


def written(content, path):
    path.write_bytes(content)
    return path


def nifti_bytes(data, affine=AFFINE, kind=nib.Nifti1Image, **fields):
    """A whole .nii file, with header fields set behind nibabel's back."""
    content = nifti(data, affine, kind).to_bytes()
    size = kind.header_class.sizeof_hdr
    header = kind.header_class(content[:size], check=False)
    for name, value in fields.items():
        if np.ndim(value):
            header[name][: len(value)] = value
        else:
            header[name] = value
    return header.binaryblock + content[size:]


def packed(content, level=1):
    return gzip.compress(content, level, mtime=0)


def _minc_parts(data, affine, dtype):
    """Axes from z to x, and integers that are scaled slice by slice, as MINC's tools write."""
    values = data.T
    axes = {}
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    starts = np.linalg.solve(affine[:3, :3] / steps, affine[:3, 3])
    for axis in reversed(range(min(data.ndim, 3))):
        axes[SPACE[axis]] = {
            "step": steps[axis],
            "start": starts[axis],
            "direction_cosines": affine[:3, axis] / steps[axis],
            "spacing": b"regular__",
        }
    if data.ndim == 4:
        axes = {"time": {"spacing": b"regular__"}} | axes
    least = values.min(axis=(-2, -1), keepdims=True).astype(float)
    most = np.maximum(values.max(axis=(-2, -1), keepdims=True), least + 1)
    if np.dtype(dtype).kind != "f":
        limits = np.iinfo(dtype)
        values = np.rint((values - least) / (most - least) * (limits.max - limits.min) + limits.min)
    return axes, np.ascontiguousarray(values, dtype), least[..., 0, 0], most[..., 0, 0]


def minc1(data, affine, path, dtype=np.uint16):
    axes, values, least, most = _minc_parts(data, affine, dtype)
    with netcdf_file(path, "w") as file:
        for (name, attributes), length in zip(axes.items(), values.shape, strict=True):
            file.createDimension(name, length)
            variable = file.createVariable(name, "i", ())
            variable.data[...] = 0
            for key, value in attributes.items():
                setattr(variable, key, value)
        signed = values.view(values.dtype.str.replace("u", "i"))
        image = file.createVariable("image", signed.dtype, tuple(axes))
        image[:] = signed
        image.signtype = b"unsigned" if values.dtype.kind == "u" else b"signed__"
        for name, extreme in ("image-min", least), ("image-max", most):
            file.createVariable(name, "d", tuple(axes)[:-2]).data[...] = extreme
    return path


def minc2(data, affine, path, dtype=np.int16, text=np.bytes_, **storage):
    axes, values, least, most = _minc_parts(data, affine, dtype)
    with h5py.File(path, "w") as file:
        for name, attributes in axes.items():
            variable = file.create_dataset(f"minc-2.0/dimensions/{name}", data=0)
            variable.attrs.update(attributes | {"spacing": text("regular__")})
        image = file.create_dataset("minc-2.0/image/0/image", data=values, **storage)
        image.attrs["dimorder"] = text(",".join(axes))
        for name, extreme in ("image-min", least), ("image-max", most):
            variable = file.create_dataset(f"minc-2.0/image/0/{name}", data=extreme)
            variable.attrs["dimorder"] = text(",".join(list(axes)[:-2]) or "none")
    return path
