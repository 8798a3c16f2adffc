"""The tissue model on a sample of voxels, as an E-step and an M-step for `mrseg.em`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array
from mrseg.threads import each, runs
from mrseg.tissue.classes import Classes
from mrseg.tissue.partial_volume import Gaussians, at_least, given_variance, powers

OUTLIER_DENSITY = 1e-3  # of a flat class for vessels and lesions, per spread of each channel
LEAST_NOISE = 0.02  # of a channel's spread; keeps a class from collapsing on one value
BIAS_COST = 1e-3  # per voxel, for the square of a first-order term
WEIGHT_PRIOR = 0.15  # imaginary voxels for each real one, spread evenly: no group dies out
NEGLIGIBLE = -50.0  # log-odds are cut off here, because denormals are slow and exp overflows
CENTRE = 1.0  # intensities have this median; taking it off keeps float32 squares accurate
CHUNK = 4096  # voxels whose responsibilities fit in the cache
CURVATURE_STRIDE = 8  # the bias field's curvature need only be rough
LONGEST_BIAS_STEP = 3  # in the logarithm: no field changes twentyfold at once


class Parameters(NamedTuple):
    means: Array  # (tissues, channels)
    covariances: Array  # (tissues, channels, channels)
    log_weights: Array  # (groups,)
    bias: Array  # (channels, functions); of the logarithm of the field


class Expectations(NamedTuple):
    gaussians: Gaussians
    responsibilities: Array  # (components, n)
    corrected: Array  # (channels, n)
    prior_total: Array  # (n,): what the groups' weighted priors add up to
    flat: float  # the density of a class that may have any intensity


class TissueModel:
    """`values` (channels, n), `log_maps` (maps, n) and centred bias `functions` (f, n).

    The means that are `held`, by tissue or by tissue and channel, stay as they start. An `anchor`
    is a channel, and the variance that it keeps; the weights then stay too.
    """

    def __init__(
        self,
        classes: Classes,
        values: Array,
        log_maps: Array,
        functions: Array,
        roughness: Array,
        held: Array,
        anchor: tuple[int, float] | None = None,
    ) -> None:
        components, exponents = classes.components, classes.exponents
        self.held, self.anchor = held, anchor
        # A tissue with a spread of its own can grow broad, and take over its neighbour's voxels.
        self.one_covariance = classes.alike
        self.components, self.values, self.functions = components, values, functions
        self.log_maps, self.exponents = log_maps, exponents
        self.membership = np.eye(components.group.max() + 1)[components.group]
        within = (self.membership.T * np.exp(components.log_within)).astype(np.float32)
        self.prior = within @ np.exp(exponents.astype(np.float32) @ log_maps)
        self.size = values.shape[1]
        self.pseudocount = WEIGHT_PRIOR * self.size / len(self.prior)
        self.bias_cost = BIAS_COST * self.size * roughness
        low, high = np.percentile(values, [2, 98], axis=1)
        spread = np.maximum(high - low, 1e-3)
        self.floor = (LEAST_NOISE * spread / 2) ** 2
        self.flat = np.float32(1 / spread.prod())
        self.outlier = np.full(self.size, OUTLIER_DENSITY * self.flat)
        if classes.from_atlas:
            self.outlier += self.flat * np.exp(log_maps[classes.row_of("meninges")])

    def e_step(self, params: Parameters) -> tuple[Expectations, float]:
        gaussians = self.components.gaussians(params.means, params.covariances)
        corrected = self.correct(params.bias)
        log_weights = params.log_weights - params.log_weights.max()
        prior_total = np.exp(log_weights).astype(np.float32) @ self.prior
        normaliser = np.full(len(self.exponents), -1)
        coefficients = np.column_stack([gaussians.coefficients, self.exponents, normaliser])
        coefficients = coefficients.astype(np.float32)
        coefficients[:, 0] += log_weights[self.components.group]
        features = np.vstack([powers(corrected), self.log_maps, np.log(prior_total)])
        # The outlier class bounds each voxel's density from below, so exp needs no shift.
        responsibilities = np.empty((len(coefficients), self.size), np.float32)
        total = np.empty(self.size, np.float32)

        def fill(part: slice) -> None:
            joint = coefficients @ features[:, part]
            np.exp(np.clip(joint, NEGLIGIBLE, -NEGLIGIBLE, out=joint), out=joint)
            total[part] = joint.sum(axis=0) + self.outlier[part]
            np.multiply(joint, 1 / total[part], out=responsibilities[:, part])

        each(fill, runs(self.size, CHUNK))
        objective = np.log(total).sum(dtype=float) - (self.bias_cost * params.bias**2).sum() / 2
        objective += self.pseudocount * (log_weights - np.logaddexp.reduce(log_weights)).sum()
        return Expectations(
            gaussians, responsibilities, corrected, prior_total, float(self.flat)
        ), objective / self.size

    def m_step(self, expectations: Expectations, params: Parameters) -> Parameters:
        gaussians, responsibilities, corrected, prior_total, _ = expectations
        bias = params.bias
        if bias.size:
            natural = gaussians.coefficients.T.astype(np.float32) @ responsibilities
            bias, corrected = self._improve_bias(natural, bias, corrected)
        moments = (responsibilities @ powers(corrected).T).astype(float)
        counts = moments[:, 0]
        means, scatter = self.components.improve_means(moments, gaussians, params.means, self.held)
        if self.one_covariance:
            covariances = np.tile(scatter.sum(axis=0) / (counts.sum() + 1e-9), (len(means), 1, 1))
        else:
            covariances = self.components.improve_covariances(
                counts, scatter, gaussians, params.covariances
            )
        covariances = self.constrained(covariances)
        if self.anchor is not None:
            return Parameters(means, covariances, params.log_weights, bias)
        # An MM step, since the weights also stand in each voxel's normaliser.
        exposure = self.prior @ (responsibilities.sum(axis=0) / prior_total)
        weights = np.exp(params.log_weights - params.log_weights.max())
        exposure = exposure + len(weights) * self.pseudocount / weights.sum()
        log_weights = np.log((counts @ self.membership + self.pseudocount) / exposure)
        return Parameters(means, covariances, log_weights - log_weights.max(), bias)

    def constrained(self, covariances: Array) -> Array:
        if self.anchor is None:
            return at_least(covariances, self.floor)
        return given_variance(covariances, *self.anchor, self.floor)

    def correct(self, bias: Array) -> Array:
        # The functions are centred, so the log-Jacobian of this change of scale sums to 0.
        return self.values * np.exp(-bias.astype(np.float32) @ self.functions) - CENTRE

    def _improve_bias(self, natural: Array, bias: Array, corrected: Array) -> tuple[Array, Array]:
        """One Gauss-Newton step a channel, shortened until the expected log-likelihood rises."""

        def merit(bias: Array, corrected: Array) -> float:
            fit = (natural[1:] * powers(corrected)[1:]).sum(dtype=float)
            return fit - (self.bias_cost * bias**2).sum() / 2

        channels = len(corrected)
        slope, curvature = natural[1 : 1 + channels].copy(), np.empty_like(corrected)
        for row, i, j in zip(natural[1 + channels :], *np.triu_indices(channels), strict=True):
            slope[i] += row * corrected[j]
            slope[j] += row * corrected[i]
            if i == j:
                curvature[i] = -2 * row * (corrected[i] + CENTRE) ** 2
        step = np.empty_like(bias)
        few = self.functions[:, ::CURVATURE_STRIDE]
        for channel in range(channels):
            weighted = CURVATURE_STRIDE * (few * curvature[channel, ::CURVATURE_STRIDE])
            hessian = weighted @ few.T + np.diag(self.bias_cost)
            gradient = self.functions @ (slope[channel] * (corrected[channel] + CENTRE))
            step[channel] = -np.linalg.solve(hessian, gradient + self.bias_cost * bias[channel])
        step /= max(1, np.abs(step).sum(axis=1).max() / LONGEST_BIAS_STEP)
        before = merit(bias, corrected)
        for length in 1.0, 0.5, 0.1:
            trial = bias + length * step
            changed = self.correct(trial)
            if merit(trial, changed) >= before:
                return trial, changed
        return bias, corrected
