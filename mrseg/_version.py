__version__ = "0.4.0"

# Raised by any change that moves volumes, so that a cohort can tell when its results are mixed.
MODEL_VERSION = 6
