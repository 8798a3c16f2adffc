"""Segment and measure brain MRI by expectation-maximisation. For research, not for diagnosis."""

import lazy_loader

# The names in __init__.pyi are imported on first use, so that `mrseg.em` and `mrseg --version` do
# not pay for the image stack.
__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = [
    "FitError",
    "InputError",
    "MrsegError",
    "OutputError",
    "Segmentation",
    "__version__",
    "brain_mask",
    "load",
    "longitudinal",
    "plot_brain",
    "sample_path",
    "segment",
]
