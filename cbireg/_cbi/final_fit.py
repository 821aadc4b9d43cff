"""The last fit of the default variant."""

from dataclasses import replace

import numpy as np

from cbireg._core import constants
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import make_estimable, missing_rank, wls
from cbireg._core.problem import Problem
from cbireg._core.scale import error_scale
from cbireg._core.types import Array, Mask

_TOL = 1e-7  # in standard errors, at 1,000 rows


def final_fit(problem: Problem, rule: Weighting, start: Array, near: float, usable: Mask) -> Fits:
    """Renew the scale, and fit the usable rows. The rows kept determine every coefficient."""
    x, y = problem.x, problem.y
    tol = _TOL * max(1, problem.n / 1000)
    sample = problem.sample(constants.JUDGING_ROWS)
    scale = error_scale((y - start[0] @ x.T)[0], near, problem.p, usable)
    for _ in range(2):
        fit = irls(x, y, start, scale, replace(rule, prior=usable), tol=tol)
        kept = fit.weights[0] > 0
        if not missing_rank(x[sample], kept[sample]).any():
            break
        # A level whose rows all disagree has lost them all: pass through its nearest one.
        needed = make_estimable(x, kept, np.abs(fit.sizes[0]))
        usable = usable | needed
        start = wls(x, y, np.where(kept, fit.weights[0], needed), fit.coefs[0])[None]
    return fit
