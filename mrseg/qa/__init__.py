"""Checking results: quality measures, warnings, ratings, and comparison with a reference."""

import lazy_loader

# The names in __init__.pyi are imported on first use, as every run passes through this package.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
