"""The default variant beside absorbed factors."""

from dataclasses import replace

import numpy as np

from cbireg._cbi.refined import run_refined
from cbireg._cbi.settings import Settings
from cbireg._cbi.trace import Trace
from cbireg._core import constants
from cbireg._core.absorb.effects import Effects
from cbireg._core.absorb.leverage import FOR_SUMS
from cbireg._core.absorb.solver import NormalEquations
from cbireg._core.absorb.start import absorbed_start
from cbireg._core.absorb.within import (
    EXACT,
    Absorbing,
    absorbed_variances,
    informative_rows,
    residuals,
    tolerance,
    within,
)
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_weight
from cbireg._core.scale import error_scale
from cbireg._core.start import Start, robust_start
from cbireg._core.types import Array, Mask

_TOL = 1e-7
_MOST_PASSES = 12
_SHRUNK = 0.75


def run_absorbed(problem: Problem, effects: Effects, settings: Settings) -> Trace:
    """Cluster and judge the rows within their levels; then fit slopes and effects together."""
    used = ~settings.left_out(problem)
    part = problem.take(np.flatnonzero(used))
    first, scale = absorbed_start(part, part.effects or effects)
    slopes, levels = np.split(first, [problem.p], axis=1)
    weights = bisquare_weight(residuals(problem, first)[0] / scale) * used
    solve = NormalEquations(effects, weights).solve

    def with_effects(slopes: Array) -> Array:
        resid = residuals(problem, np.hstack([slopes, levels]))[0]
        return np.hstack([slopes, levels + solve(effects.totals(weights * resid)[None])])

    inner = within(problem, weights, (slopes, residuals(problem, with_effects(slopes))))
    spare = informative_rows(problem)
    parameters = inner.parameters - int((~spare).sum())

    def last_fit(rule: Weighting, start: Array, near: float, usable: Mask) -> Fits:
        rule, coefs = replace(rule, prior=usable), with_effects(start[0])[None]
        columns, tol = Absorbing(problem, effects), tolerance(problem, _TOL)
        # Near an exact fit, each pass gains digits and the scale keeps falling.
        fit = irls(columns, problem.y, coefs, near, rule, tol=np.inf)
        for _ in range(_MOST_PASSES):
            resid, last = residuals(problem, fit.coefs[0])[0], fit.scale[0, 0]
            scale = max(
                error_scale(resid[spare], min(near, last), parameters, usable[spare]), EXACT
            )
            fit = irls(columns, problem.y, fit.coefs, scale, rule, tol=tol)
            if scale > _SHRUNK * last:
                break
        return fit

    return run_refined(inner, settings, _start_within(inner, weights, used), last_fit)


def _start_within(inner: Problem, weights: Array, used: Mask) -> Start:
    """Run the robust start on the rows that say something of the slopes, at one variance."""
    variances = np.where(weights > 0, 1 - weights * absorbed_variances(inner, FOR_SUMS), 1)
    rows = np.flatnonzero(used & (variances > 1e-6))
    rows = rows[inner.take(rows).sample(constants.MOST_JUDGING_ROWS)]
    part, stretch = inner.take(rows), variances[rows] ** -0.5
    start = robust_start(
        replace(part, x=part.x * stretch[:, None], y=part.y * stretch, effects=None)
    )
    return start.within(rows)
