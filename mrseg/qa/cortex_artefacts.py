"""This module warns of faults of a T1 that move the cortex's thickness: gadolinium and motion."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, ndimage

from mrseg.image.lattice import Array, Field, masked_blur, ramp
from mrseg.qa.measures import MAD_TO_SD
from mrseg.warning_codes import CodedWarning

# In brackets is the most that 40 scans without the fault had.
BRIGHTER = 0.6  # than white matter, as a share of its contrast with grey matter, is no brain tissue
ABOVE_ARTERIES_MM = 15.0  # in the atlas; below it, blood that flows in is bright without gadolinium
MOST_BRIGHT_ML = 1.0  # in the sulci above that [0.02]
RINGS_PER_MM = 0.05, 0.3  # slower waves are shading, and faster ones do not move a border
MOST_PEAKED = 0.15  # the height of the spectrum's peaks, as a logarithm [0.11]
LEAST_WHITE_ML = 20.0  # to read ripples in


def artefacts(
    scan: Field, is_white: Array, to_atlas: Callable[[Array], Array]
) -> Iterator[CodedWarning]:
    """Yield warnings of enhancing vessels and of ringing in a bias-corrected T1.

    The `scan` is 0 in grey matter, 1 in white matter and NaN outside the brain. `is_white` is the
    mask of normal cerebral white matter, and `to_atlas` takes (3, n) places to the atlas.
    """
    white = scan.like(is_white).blurred(1.5).data
    weights = ramp(white, 0.85, 0.99) * is_white * np.isfinite(scan.data)
    voxel_ml = scan.zooms.prod() / 1000
    if weights.sum() * voxel_ml < LEAST_WHITE_ML:
        return
    ripples = np.nan_to_num(scan.data - masked_blur(scan, 4.0, weights=weights).data)
    noise = MAD_TO_SD * np.median(np.abs(ripples[weights > 0.5]))

    # Fat and marrow are bright too, but lie at the mask's edge.
    is_inner = scan.like(np.isfinite(scan.data)).blurred(2.0).data > 0.95
    is_bright = (scan.data > 1 + max(BRIGHTER, 5 * noise)) & is_inner & (white < 0.7)
    bright_ml = np.sum(to_atlas(scan.points(is_bright))[2] > ABOVE_ARTERIES_MM) * voxel_ml
    if bright_ml > MOST_BRIGHT_ML:
        yield CodedWarning(
            "contrast_agent",
            f"{bright_ml:.1f} mL among the upper gyri is far brighter than white matter, as "
            "vessels are after gadolinium. That moves the cortex's thickness and volume by a few "
            "percent. Use a T1 from before the injection, and compare none with one from after.",
        )
    # Lesions and vessels are clipped, as they are far larger than any ripple.
    if _peakedness(scan.like(ripples.clip(-3 * noise, 3 * noise) * weights)) > MOST_PEAKED:
        yield CodedWarning(
            "motion_ringing",
            "The white matter has ripples along one axis, as when the head moves during the scan. "
            "They move the cortex's thickness by several percent. Look at the scan, and use "
            "another or leave its thickness out.",
        )


def _peakedness(ripples: Field) -> float:
    """Return how far the log of the power spectrum has peaks along one axis, beyond another's.

    Anatomy and noise have smooth spectra. Motion spoils some lines of k-space and not the others.
    """
    heights = []
    for axis, (size, zoom) in enumerate(zip(ripples.shape, ripples.zooms, strict=True)):
        waves = np.moveaxis(fft.rfft(ripples.data, axis=axis), axis, 0)
        power = np.log((np.abs(waves) ** 2).sum(axis=(1, 2), dtype=float) + 1e-12)
        frequencies = fft.rfftfreq(size, zoom)
        band = (frequencies > RINGS_PER_MM[0]) & (frequencies < RINGS_PER_MM[1])
        heights.append(np.sort((power - ndimage.median_filter(power, 9))[band])[-2:].mean())
    return float(np.sqrt(np.ptp(np.square(heights))))
