"""The R² of a robust fit, as an estimate of the population's R²."""

from functools import lru_cache

import numpy as np

from cbireg._core.absorb.columns import columns_of
from cbireg._core.absorb.within import within
from cbireg._core.efficiency import weighted_variance
from cbireg._core.irls import Weighting, irls
from cbireg._core.linalg import wls
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING, bisquare_weight
from cbireg._core.types import Array
from cbireg._inference.solution import Solution


def sums_of_squares(
    problem: Problem, resid: Array, weights: Array, *, centred: bool
) -> tuple[Array, Array]:
    """Return sum(w r²) and sum(w (y - mean)²) by response, for (q, n) residuals r.

    The mean is weighted too, and is 0 unless the model has a constant.
    """
    weights, y = weights * problem.cases, problem.y
    if centred:
        ones = problem.weigh(np.ones(problem.n))
        y = y - np.outer(y @ (weights * ones) / (weights @ np.square(ones)), ones)
    return np.square(resid) @ weights, np.square(y) @ weights


def r_squared(problem: Problem, solution: Solution, resid: Array, *, centred: bool) -> float:
    """Return (T - E) / (T - E + a E), of Renaud and Victoria-Feser (2010), as lmrob does.

    T and E are the total and the error `sums_of_squares` of a fit with bisquare weights
    w(r / sigma). Those favour small residuals, so E is too small. For a standard normal u, the
    factor a = E[w(u)] / E[w(u) u²] undoes that. It is 1 for least squares on the rows kept.
    """
    scale, tuning = float(np.ravel(solution.resid_root)[0]), solution.bisquare_tuning
    weights, factor = solution.weights, 1.0
    if scale and (tuning is not None or not solution.is_least_squares):
        if problem.effects is not None:
            # The effect of a short level follows the weights, and no factor makes up for that.
            weights = 1.0 - solution.rejected
            problem = within(problem, weights * problem.cases)
            coefs = wls(problem.x, problem.y, weights * problem.cases, solution.coefs)
            resid = problem.y - coefs @ problem.x.T
        else:
            if tuning is None:
                weights, resid = _bisquare_steps(problem, solution.coefs, scale)
            factor = _consistency_factor(tuning or BISQUARE_TUNING)
    (error,), (total,) = sums_of_squares(problem, resid, weights, centred=centred)
    if not 0 < total < np.inf:
        return np.nan
    explained = max(total - error, 0)
    return float(explained / (explained + factor * error))


def _bisquare_steps(problem: Problem, coefs: Array, scale: float) -> tuple[Array, Array]:
    """Return the weights and residuals after two bisquare steps from a fit of another kind.

    Its own weights may also depend on the regressors, which would change their variance. The
    steps take out most of the chance error of a fit as imprecise as LTS.
    """
    rule = Weighting(bisquare_weight)
    fit = irls(columns_of(problem), problem.y, coefs[None], scale, rule, maxiter=2)
    return fit.weights[0], fit.scaled * scale


@lru_cache(maxsize=8)
def _consistency_factor(tuning: float) -> float:
    return 1 / weighted_variance(bisquare_weight, tuning)
