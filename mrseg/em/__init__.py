"""EM and MM in general, and Gaussian mixtures. Needs numpy alone, and knows nothing of images."""

from mrseg.em.driver import run_em, run_mm, run_restarts
from mrseg.em.fit import Fit, MonotonicityError
from mrseg.em.problem import EMModel, MMModel

__all__ = ["EMModel", "Fit", "MMModel", "MonotonicityError", "run_em", "run_mm", "run_restarts"]
