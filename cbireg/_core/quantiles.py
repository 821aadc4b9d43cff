"""Rough regression quantiles, by IRLS. They need no subsets, so they suit any design."""

import numpy as np

from cbireg._core import constants
from cbireg._core.irls import Weighting, irls
from cbireg._core.problem import Problem, per_problem
from cbireg._core.scale import least_scale
from cbireg._core.types import Array

_TOL, _STEPS = 0.1, 8


def regression_quantiles(
    x: Array, y: Array, starts: Array, levels: Array | float, prior: Array, h: int
) -> Array:
    """Fit a stack of quantiles, each with its own level, prior weights or response."""
    below = 1 - levels
    rule = Weighting(
        lambda u: np.where(u > 0, levels, below) / np.maximum(np.abs(u), constants.QUANTILE_CORNER),
        prior=prior,
        rescale=lambda resid, _: least_scale(resid, h),
    )
    return irls(x, y, starts, 1.0, rule, tol=_TOL, maxiter=_STEPS).coefs


@per_problem
def within_levels(problem: Problem) -> Array:
    """Return the continuous regressors, then the responses, less their L1 fits on the rest.

    Dummies have no leverage for L1 to fear (Maronna and Yohai, 2000). There is a row per column,
    and no precision weights.
    """
    d, columns = problem.d, np.concatenate([problem.z.T, problem.unweigh(problem.y)])
    prior = np.maximum(np.abs(d).max(axis=1) / constants.ORDINARY_DISCRETE, 1) ** -2.0
    starts = np.zeros((len(columns), 1, d.shape[1]))
    coefs = regression_quantiles(d, columns[:, None], starts, 0.5, prior, problem.h)
    return columns - coefs[:, 0] @ d.T
