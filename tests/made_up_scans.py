"""Made-up scans whose truth is known, and small copies of the sample."""

from functools import cache

import nibabel as nib
import numpy as np
from scipy import ndimage

import mrseg
from mrseg.image.lattice import Field

CONTRASTS = {
    "T1w": (30, 80, 115),
    "T2w": (220, 100, 70),
    "PDw": (110, 96, 78),
    "FLAIR": (20, 105, 80),
}


def array(image):
    return np.asarray(image.dataobj)


def dice(a, b):
    return 2 * np.sum(a & b) / (np.sum(a) + np.sum(b))


def image_of(data, affine):
    return nib.Nifti1Image(np.asarray(data, np.float32), affine)


@cache
def folded_ball(size=48):
    """The true (3, size, size, size) shares of a folded ball: WM inside GM inside CSF."""
    fine = 3 * size
    folds = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(size,) * 3), 2)
    folds = ndimage.zoom(folds / folds.std(), 3, order=1)
    radius = np.linalg.norm(np.indices((fine,) * 3) - (fine - 1) / 2, axis=0) / (fine / 2)
    layer = np.digitize(radius + 0.07 * folds, [0.64, 0.85])
    tissues = np.stack([(layer == 2) | (radius < 0.2), layer == 1, (layer == 0) & (radius >= 0.2)])
    shares = tissues.reshape(3, size, 3, size, 3, size, 3).mean(axis=(2, 4, 6))
    return shares * (radius[1::3, 1::3, 1::3] < 0.95)


def scan_of(shares, affine=None, *, contrast="T1w", noise=2.0, bias=1.0, seed=1):
    data = np.tensordot(CONTRASTS[contrast], shares, 1) * bias
    data = data + np.random.default_rng(seed).normal(0, noise, data.shape)
    return image_of(data * (shares.sum(axis=0) > 0.5), np.eye(4) if affine is None else affine)


@cache
def small_sample(spacing=2.5, skull=False):
    image = nib.load(mrseg.sample_path(skull=skull))
    small = Field(image.get_fdata(dtype="f4"), image.affine).shrunk(spacing)
    if not skull:
        share = Field(array(image) > 0, image.affine).shrunk(spacing).data
        small = small.like(np.where(share > 0.5, small.data / np.maximum(share, 0.5), 0))
    return image_of(small.data, small.affine)


@cache
def sample_shares(spacing=2.5):
    """Model-labelled shares with the anatomy of the sample, to simulate other contrasts from."""
    result = mrseg.segment(small_sample(spacing))
    return np.stack([array(image) for image in result.maps.values()]), result.labels.affine


def truth_of(shares):
    return np.where(shares.sum(axis=0) > 0.5, shares.argmax(axis=0) + 1, 0)


def accuracy(result, shares):
    truth = truth_of(shares)
    return np.mean((array(result.labels) == truth)[truth > 0])


def shares_in(result):
    return np.stack([array(image) for image in result.maps.values()])


def rigid(degrees, shift):
    from scipy.spatial.transform import Rotation

    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return nib.affines.from_matvec(turn, shift)


def moved(image, move, order=1):
    """The same grid, with the head moved by a 4x4 in mm."""
    voxels = np.linalg.inv(image.affine) @ np.linalg.inv(move) @ image.affine
    return image_of(ndimage.affine_transform(array(image), voxels, order=order), image.affine)
