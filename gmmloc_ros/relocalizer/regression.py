"""Robust linear regression on matches whose errors are partly shared.

Two kinds of sharing are modelled. Neighbouring landmarks were placed by the same images and move
together, so they count as one, and a shifted box is outvoted however many corners it has. And new
light moves the patches of a whole surface one way. The pose takes that up, so it shows in no
residual and cannot be removed, but the covariance carries it.
"""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array

_NEIGHBOURS_RAD = 0.06  # about three patches
_SURFACE_RAD = 0.5
_DEGREES_OF_FREEDOM = 3.0  # of Student's t, which lets a false match go
_LEAST_ITERATIONS, _MOST_ITERATIONS, _SETTLED = 5, 20, 0.98
_NOISE_RANGE = (0.3, 1e4)  # how far the residuals may correct the predicted variance
_MEDIAN_SIGMAS = 1.177  # the median length of a 2D normal


@dataclass(frozen=True)
class LinearMatches:
    """N matches: `errors_px` (N, 2) with their `whitening` (N, 2, 2), and their derivatives
    `by_unknowns` (N, 2, U) and `by_point` (N, 2, 3). `rays` (N, 3) run from camera to landmark.
    """

    errors_px: Array
    whitening: Array
    by_unknowns: Array
    by_point: Array
    rays: Array


@dataclass(frozen=True)
class Regressions:
    """One for each of H priors: `means` (H, U) and `covariances` (H, U, U) of the unknowns.

    `chi2` (H, N) is each match's squared error, in its predicted sigmas.
    """

    means: Array
    covariances: Array
    chi2: Array


def regress(matches: LinearMatches, priors: Array, start: Array) -> Regressions:
    """Fit the unknowns from `start` (U,), and the errors' scale, once for each row of `priors`.

    `priors` (H, U) are inverse variances about zero. The last row is the loosest.
    """
    nu, count, unknowns = _DEGREES_OF_FREEDOM, len(matches.rays), len(start)
    jacobians = matches.whitening @ matches.by_unknowns
    errors = (matches.whitening @ matches.errors_px[..., None])[..., 0]
    rows, transposed = jacobians.reshape(-1, unknowns), jacobians.transpose(0, 2, 1)
    hessians = (transposed @ jacobians).reshape(count, -1)
    gradients = (transposed @ errors[..., None])[..., 0]
    diagonal = priors[:, :, None] * np.eye(unknowns)
    apart = _squared_separations(matches.rays)
    # Dividing each match by the sum of its correlations never claims more than they know.
    shares = 1 / _correlations(apart, _NEIGHBOURS_RAD).sum(axis=1)

    def residuals(means: Array) -> Array:
        each = (errors.ravel() - means @ rows.T) ** 2
        return each[:, ::2] + each[:, 1::2]

    squares = residuals(np.tile(start, (len(priors), 1)))
    noise = np.median(squares, axis=1, keepdims=True).clip(*_NOISE_RANGE)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        weights = shares * (nu + 2) / (nu * noise + squares)
        information = (weights @ hessians).reshape(diagonal.shape) + diagonal
        means = np.linalg.solve(information, (weights @ gradients)[..., None])[..., 0]
        squares = residuals(means)
        previous, fitted = noise, (weights * squares).sum(axis=1) / weights.sum(axis=1) / 2
        noise = fitted[:, None].clip(*_NOISE_RANGE)
        if iteration >= _LEAST_ITERATIONS and (noise > _SETTLED * previous).all():
            break

    inverse = np.linalg.inv(information)
    pulls = weights[:, :, None, None] * (transposed @ matches.whitening @ matches.by_point)
    spread = _correlations(apart, _SURFACE_RAD) @ pulls.reshape(len(priors), count, -1)
    shifts = _shift_m(matches, means[-1])
    shared = shifts**2 * inverse @ _sum_of_products(pulls, spread.reshape(pulls.shape)) @ inverse
    own = inverse * (nu + 4) / (nu + 2)  # Student's t tells less than a Gaussian of its scale
    return Regressions(means, own + shared, squares)


def _squared_separations(rays: Array) -> Array:
    """The squared distance (N, N) between each two landmarks, in their ranges."""
    single = rays.astype(np.float32)
    ranges = np.linalg.norm(single, axis=1)
    ratios, units = ranges[:, None] / ranges, single / ranges[:, None]
    return (ratios + ratios.T - 2 * units @ units.T).clip(min=0)


def _correlations(squared_separations: Array, reach: float) -> Array:
    exponents = squared_separations / np.float32(-2 * reach**2)
    return np.exp(np.maximum(exponents, -30))  # denormal numbers are slow


def _shift_m(matches: LinearMatches, mean: Array) -> float:
    """The sigma of a surface's shift, taken to be as large as the residuals that are seen."""
    left_px = np.linalg.norm(matches.errors_px - matches.by_unknowns @ mean, axis=1)
    pixels_per_m = np.sqrt((matches.by_point**2).sum(axis=(1, 2)) / 2)
    return float(np.median(left_px / np.maximum(pixels_per_m, 1e-9))) / _MEDIAN_SIGMAS


def _sum_of_products(first: Array, second: Array) -> Array:
    """(H, U, U), from two of (H, N, U, 3)."""
    shape = len(first), first.shape[2], -1
    left, right = (each.transpose(0, 2, 1, 3).reshape(shape) for each in (first, second))
    return left @ right.transpose(0, 2, 1)
