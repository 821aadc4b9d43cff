"""The last fit of the default variant."""

from dataclasses import replace

import numpy as np

from cbireg._absorb.columns import (
    columns_of,
    estimable_rows,
    is_estimable,
    least_squares,
    residuals,
    tolerance,
)
from cbireg._absorb.panel import EXACT
from cbireg._core import constants
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.problem import Problem
from cbireg._core.scale import error_scale
from cbireg._core.types import Array, Mask

_TOL = 1e-7  # in standard errors, at 1,000 rows
_MOST_PASSES = 12


def final_fit(
    problem: Problem,
    parameters: int,
    rule: Weighting,
    start: Array,
    start_scale: float,
    usable: Mask,
) -> Fits:
    """Renew the scale, and fit the usable rows. The rows kept determine every slope.

    The count of ``parameters`` includes any absorbed effects.
    """
    if problem.case_weights is not None:  # the start saw only a sample, and no weights
        start = _fit_estimable(problem, rule, start, start_scale, usable).coefs
    for _ in range(_MOST_PASSES):
        resid = residuals(problem, start[0])[0]
        scale = error_scale(resid, start_scale, parameters, usable, problem.case_weights)
        scale = scale if problem.effects is None else max(scale, EXACT)
        fit = _fit_estimable(problem, rule, start, scale, usable)
        # No search for an exact fit is made beside effects. Near one, the scale keeps falling.
        if problem.effects is None or scale > constants.FALLING_SCALE * start_scale:
            break
        start, start_scale = fit.coefs, scale
    return fit


def _fit_estimable(
    problem: Problem, rule: Weighting, start: Array, scale: float, usable: Mask
) -> Fits:
    columns, tol = columns_of(problem), tolerance(problem, _TOL * max(1, problem.n / 1000))
    for _ in range(2):
        fit = irls(
            columns, problem.y, start, scale, replace(rule, prior=usable.astype(float)), tol=tol
        )
        kept = fit.weights[0] > 0
        if is_estimable(problem, kept):
            break
        # A level whose rows all disagree has lost them all: pass through its nearest one.
        needed = estimable_rows(problem, kept, np.abs(fit.scaled[0]))
        usable = usable | needed
        weights = np.where(kept, fit.weights[0], needed)
        start = least_squares(problem, problem.y, weights, fit.coefs[0])[None]
    return fit
