"""The sample scan that the package ships."""

from pathlib import Path

__all__ = ["sample_path"]


def sample_path(*, skull: bool = False) -> Path:
    """Colin27, a 1 mm T1 scan: the brain alone, or with `skull` the whole head."""
    name = "colin27_head.nii.gz" if skull else "colin27_brain.nii.gz"
    return Path(__file__).parent / "data" / name
