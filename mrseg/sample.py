"""The sample scan that the package ships."""

from pathlib import Path

__all__ = ["sample_path"]


def sample_path(*, skull: bool = False) -> Path:
    """Return the path of the sample scan, Colin27, which is T1-weighted with voxels of 1 mm.

    Parameters
    ----------
    skull
        Whether to give the whole head, and not the brain alone.

    Returns
    -------
    Path
        A NIfTI file inside the package.
    """
    name = "colin27_head.nii.gz" if skull else "colin27_brain.nii.gz"
    return Path(__file__).parent / "data" / name
