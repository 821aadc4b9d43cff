"""Robust scatter estimators, each as the rows whose plain mean and covariance to use."""

from math import comb

import numpy as np

from cbireg._core.linalg import moments, square_distances, square_norms, whitener
from cbireg._core.problem import Problem, per_problem
from cbireg._core.scale import chi2_quantile, trimmed_variance
from cbireg._core.search import Effort, central_hints, half_size, subset_search, trimmed
from cbireg._core.types import Array, Mask

_LEVEL = 0.975
_MOST_EXHAUSTIVE = 25_000
_MVE_STARTS = 3000
_DISTANCE_ROWS = 5000
# These are the coefficients of the curves in `_small_sample_variance`.
_NARROW_SHORTFALL = {
    1: [(0.262024, 0.604757), (-0.351585, 1.016466)],
    2: [(0.673293, 0.691366), (0.446538, 1.066908)],
}
_WIDE_SHORTFALL = [
    [(1.427646, 1.262633), (1.061411, 1.289080)],
    [(0.455179, 1.111925), (0.294241, 1.096493)],
]


def mve_rows(points: Array) -> Mask:
    """Return the rows within the cutoff of the minimum volume ellipsoid."""
    n, width = points.shape
    if n <= width + 1:
        return np.ones(n, dtype=bool)
    h = half_size(n, width)
    starts = _MOST_EXHAUSTIVE if comb(n, width + 1) <= _MOST_EXHAUSTIVE else _MVE_STARTS
    effort = Effort(starts, steps=0, finalists=1, last_steps=0)
    found = subset_search(np.ones((n, 1)), points.T, trimmed(h / n, volume=True), effort)
    white = (points - found.coefs[0].T) @ found.roots[0]
    variance = found.objective[0] / chi2_quantile(0.5, width) * (1 + 15 / (n - width)) ** 2
    inside = np.einsum("ij,ij->i", white, white) <= variance * chi2_quantile(_LEVEL, width)
    return inside | (found.weights[0] > 0)


def mcd_rows(points: Array, h: int | None = None, effort: Effort | None = None) -> Mask:
    """Return the rows that the reweighted minimum covariance determinant keeps."""
    n, width = points.shape
    if n <= width + 1:
        return np.ones(n, dtype=bool)
    h = h or half_size(n, width)
    found = subset_search(
        np.ones((n, 1)), points.T, trimmed(h / n), effort or Effort(), hints=central_hints(n, h)
    )
    subset = found.weights[0] > 0
    squares = square_distances(points, subset) * subset_variance(subset, width)
    return subset | (squares <= chi2_quantile(_LEVEL, width))


def subset_variance(subset: Mask, width: int) -> float:
    """Return the covariance of a minimum-determinant subset, relative to the true one."""
    return trimmed_variance(float(subset.mean()), width) * _small_sample_variance(subset, width)


def _small_sample_variance(subset: Mask, width: int) -> float:
    """Return how far the raw MCD falls short in a small sample.

    The curves are those that Pison, Van Aelst and Willems (2002) fitted to simulations, for
    subsets of 50% and 87.5% of the rows.
    """
    n = len(subset)
    if width <= 2:
        shortfalls = [np.exp(level) / n**power for level, power in _NARROW_SHORTFALL[width]]
    else:  # a power of n through the shortfalls at n = 2 width^2 and n = 3 width^2
        ends = [[size / width**power for size, power in pair] for pair in _WIDE_SHORTFALL]
        position = np.log(n / (2 * width**2)) / np.log(1.5)
        shortfalls = [first * (second / first) ** position for first, second in ends]
    least = half_size(n, width)
    share = 0.5 + 0.5 * (subset.sum() - least) / max(n - least, 1)
    return max(1 - float(np.interp(share, [0.5, 0.875, 1], [*shortfalls, 0])), 0.1)


@per_problem
def regressor_distances(problem: Problem) -> Array:
    """Return squared distances of the continuous regressors from their reweighted MCD."""
    z = problem.z
    if not z.size:
        return np.zeros(problem.n)
    rows = problem.sample(_DISTANCE_ROWS + 10 * problem.p)
    mean, cov = moments(z[rows], mcd_rows(z[rows]))
    return square_norms(z, whitener(cov), mean) * trimmed_variance(_LEVEL, z.shape[1])
