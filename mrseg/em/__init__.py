"""EM and MM in general, and Gaussian mixtures. Needs numpy alone, and knows nothing of images."""

import lazy_loader

# The names in __init__.pyi are imported on first use, as a segmentation needs only the driver.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
