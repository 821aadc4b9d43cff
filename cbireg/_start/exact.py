"""Recognize data in which most rows lie exactly on one plane.

Every robust scale is then zero, so no residual can be standardized. The methods report that plane
as the fit, and the rows off it as outliers.
"""

from dataclasses import dataclass

import numpy as np

from cbireg._core import constants
from cbireg._core.irls import Fits
from cbireg._core.linalg import bounded_weights, make_estimable, wls
from cbireg._core.problem import Problem, per_problem
from cbireg._core.search import half_size
from cbireg._core.types import Array, Mask
from cbireg._start.start import Start, robust_start

_STEPS = 3


@dataclass(frozen=True)
class ExactFit:
    """Coefficients, and the rows that they fit to rounding error."""

    coefs: Array
    on_plane: Mask

    def as_fit(self) -> Fits:
        """Return the fit as IRLS would, with weights of one and zero and no scale."""
        weights = self.on_plane[None].astype(float)
        return Fits(self.coefs[None], weights, np.zeros((1, 1)), np.zeros_like(weights), 1.0)


def on_plane(problem: Problem, coefs: Array) -> Mask:
    """Mark the rows whose residuals are all rounding error."""
    return (np.abs(problem.y - coefs @ problem.x.T) <= problem.rounding(coefs)).all(axis=0)


@per_problem
def exact_fit(problem: Problem) -> ExactFit | None:
    """Return the exact fit to a majority of the rows, if there is one.

    With absorbed effects the result is always None. Those fits are not searched beforehand, and are
    called exact if their scale falls to the level of rounding as they iterate.
    """
    if problem.effects is not None:
        return None
    if len(problem.y) > 1:
        return _common_exact_fit(problem)
    n, p = problem.nobs, problem.p
    start = robust_start(problem)
    sample = problem.take(start.rows)
    # Any p rows fit exactly, so a bare majority is evidence only when it is well above p.
    needed = min(half_size(n, p), max(n // 2, 2 * p) + 1)
    found = []  # sets of rows that may lie on a plane, each with the number that it must reach
    if (coefs := _plane_near(start, sample, needed / n)) is not None:
        found.append((on_plane(problem, coefs), needed))
    # A response with one value in most rows lies on a flat plane.
    middle = np.partition(sample.unweigh(sample.y[0]), sample.n // 2)[sample.n // 2]
    tied = np.abs(problem.unweigh(problem.y[0]) - middle) <= 1e-15 * abs(middle)
    found.append((tied, n // 2 + 1))

    def count_of(rows: Mask) -> int:
        return round(problem.total(rows))

    fits = [_refit(problem, rows, start.coefs) for rows, least in found if count_of(rows) >= least]
    fits = [fit for fit in fits if count_of(fit.on_plane) > n // 2]
    return max(fits, key=lambda fit: count_of(fit.on_plane), default=None)


def _plane_near(start: Start, sample: Problem, share: float) -> Array | None:
    """Return the plane through the rows nearest the start, if about this ``share`` lie on it."""
    count = max(int(constants.EXACT_FIT_SHARE * sample.n * share), min(sample.p + 1, sample.n))
    coefs = start.coefs
    for _ in range(_STEPS):
        abs_resid = np.abs(sample.y - coefs @ sample.x.T)[0]
        reach = np.partition(abs_resid, count - 1)[count - 1]
        if reach > constants.EXACT_FIT_RESIDUAL * start.scale:
            return None
        coefs = wls(sample.x, sample.y, abs_resid <= reach, coefs)
    return coefs if on_plane(sample, coefs).sum() >= count else None


def _common_exact_fit(problem: Problem) -> ExactFit | None:
    """Return the exact fit to several responses, if most rows lie on the planes of all of them."""
    coefs, common = [], np.ones(problem.n, dtype=bool)
    for response in range(len(problem.y)):
        fit = exact_fit(problem.response(response))
        if fit is None:
            return None
        coefs.append(fit.coefs[0])
        common &= fit.on_plane
    return ExactFit(np.array(coefs), common) if common.sum() > problem.n // 2 else None


def _refit(problem: Problem, rows: Mask, start: Array) -> ExactFit:
    """Fit a plane to rows that are believed to lie on one, and mark all the rows that do."""
    x, y = problem.x, problem.y
    rows = make_estimable(x, rows, np.abs(y - start @ x.T)[0])
    coefs = wls(x, y, rows * bounded_weights(x))
    coefs[np.abs(coefs) < 1e-15] = 0  # so that a wild regressor does not magnify rounding
    return ExactFit(coefs, on_plane(problem, coefs))
