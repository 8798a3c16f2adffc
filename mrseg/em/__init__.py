"""EM and MM in general, and Gaussian mixtures. Needs numpy alone, and knows nothing of images."""

from mrseg.em.driver import run_em, run_mm, run_restarts
from mrseg.em.fit import Fit, MonotonicityError
from mrseg.em.gaussian import Gaussian, fit_gaussian
from mrseg.em.latent import elbo, kl_to_posterior, posterior
from mrseg.em.mixture.conventions import ConvergenceWarning, NotFittedError
from mrseg.em.mixture.estimator import GaussianMixture
from mrseg.em.mixture.prior import MixturePrior
from mrseg.em.mixture.selection import select_mixture
from mrseg.em.problem import EMModel, MMModel
from mrseg.em.surrogate import SurrogateError, check_surrogate

__all__ = [
    "ConvergenceWarning",
    "EMModel",
    "Fit",
    "Gaussian",
    "GaussianMixture",
    "MMModel",
    "MixturePrior",
    "MonotonicityError",
    "NotFittedError",
    "SurrogateError",
    "check_surrogate",
    "elbo",
    "fit_gaussian",
    "kl_to_posterior",
    "posterior",
    "run_em",
    "run_mm",
    "run_restarts",
    "select_mixture",
]
