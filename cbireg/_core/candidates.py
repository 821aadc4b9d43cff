"""The candidates for a first fit: regression quantiles and an S-estimate, each refined."""

import numpy as np

from cbireg._core import constants
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import leverages, wls
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_weight
from cbireg._core.scale import least_scale, median_size, near_rescale, s_tuning, scale_to_gap
from cbireg._core.search import (
    Effort,
    central_hints,
    concentrate,
    refit,
    smooth,
    subset_search,
    trimmed,
)
from cbireg._core.types import Array, Mask

# Candidates need only be told apart; the final fit supplies the digits.
_TOL, _QUANTILE_STEPS, _S_STEPS, _BISQUARE_STEPS = 0.1, 8, 2, 12
_ROUNDED_CORNER = 0.5  # of the quantiles' loss, in thirds of the median absolute residual


def candidate_fits(problem: Problem, pools: Mask) -> Fits:
    """Return bisquare fits from several starts, each to one of the nested ``pools`` of rows."""
    x, y, p = problem.x, problem.y, problem.p
    bulk = problem.take(np.flatnonzero(pools[-1]))
    bounds = 1 / np.maximum(leverages(bulk.x, np.ones(bulk.n)) * bulk.n / (2 * p), 1)
    count = len(constants.QUANTILES)
    quantiles = _regression_quantiles(problem, pools, wls(bulk.x, bulk.y, bounds))
    s_estimate = _s_estimate(bulk, quantiles[-count:], bounds)
    # Each begins with the scale of its nearest rows. The last two begin wide, as MM does.
    starts = np.concatenate([quantiles, s_estimate, s_estimate, quantiles[:1]])
    prior = np.concatenate([np.repeat(pools, count, axis=0), pools[[-1, -1, 0]]])
    resid = y - starts[:, 0] @ x.T
    narrow = scale_to_gap(np.where(prior, resid, 1e100)[:-2], bulk.h, p)
    wide = [median_size(resid[which, prior[which]], p - 1)[None] for which in (-2, -1)]
    least = least_scale(resid, problem.h)
    rule = Weighting(bisquare_weight, prior=prior, rescale=near_rescale(p, least, prior))
    scales = np.maximum(np.concatenate([narrow, wide]), least)
    return irls(x, y, starts, scales, rule, tol=_TOL, maxiter=_BISQUARE_STEPS)


def _regression_quantiles(problem: Problem, pools: Mask, start: Array) -> Array:
    """Return each of the `QUANTILES` of each pool. They need no subsets, so suit any design."""
    levels = np.tile(constants.QUANTILES, len(pools))[:, None]
    rule = Weighting(
        lambda u: np.where(u > 0, levels, 1 - levels) / np.maximum(np.abs(u), _ROUNDED_CORNER),
        prior=np.repeat(pools, len(constants.QUANTILES), axis=0),
        rescale=lambda resid, _: least_scale(resid, problem.h),
    )
    starts = np.broadcast_to(start, (len(levels), *start.shape))
    return irls(problem.x, problem.y, starts, 1.0, rule, tol=_TOL, maxiter=_QUANTILE_STEPS).coefs


def _s_estimate(problem: Problem, quantiles: Array, bounds: Array) -> Array:
    """Return a rough S-estimate, from a search for least trimmed squares, as a stack of one.

    Subsets of a design with dummies are nearly always singular. So only the continuous columns
    are searched, after the others have been fitted, as in Maronna and Yohai (2000).
    """
    x, n, p = problem.x, problem.n, problem.p
    resid = problem.y - quantiles[0] @ x.T
    searched = x
    if problem.has_levels:
        z, d = problem.weigh(problem.z.T), problem.weigh(problem.d.T)
        searched = np.column_stack([problem.weigh(np.ones(n)), (z - wls(d.T, z, bounds) @ d).T])
    criterion = trimmed(problem.h / n)
    nearest = criterion(np.square(problem.y - quantiles[:, 0] @ x.T))[1]
    hints = np.concatenate([central_hints(n, problem.h), nearest])
    effort = Effort(min(20 * searched.shape[1] + 20, 200), steps=1, finalists=8, last_steps=3)
    found = subset_search(searched, resid, criterion, effort, hints=hints)
    criterion = smooth(s_tuning(1), 0.5 * (n - p) / n, steps=2)
    found = refit(x, resid, found.weights, criterion)
    return quantiles[0] + concentrate(x, resid, found, criterion, _S_STEPS).coefs
