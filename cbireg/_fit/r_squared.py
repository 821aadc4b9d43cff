"""The R² of a robust fit, as an estimate of the population's R²."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from cbireg._absorb.columns import within
from cbireg._core.linalg import wls
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING, Weight, bisquare_weight, weighted_variance
from cbireg._core.types import Array
from cbireg._fit.solution import Solution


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

    T and E are the total and the error `sums_of_squares` under weights w(r / sigma), with none for
    a rejected row. The weights favour small residuals, so E is too small. For a standard normal u,
    the factor a = E[w(u)] / E[w(u) u²] undoes that.
    """
    scale, tuning = float(np.ravel(solution.resid_root)[0]), solution.bisquare_tuning
    weights, factor = 1.0 - solution.rejected, 1.0
    if not scale or (tuning is None and solution.is_least_squares):
        pass
    elif problem.effects is not None or solution.cutoff is not None:
        # Least squares on the rows kept stands in for two kinds of fit. LTS is too imprecise, and
        # the effect of a short absorbed level follows graded weights, which no factor makes up for.
        problem = within(problem, weights * problem.cases)
        coefs = wls(problem.x, problem.y, weights * problem.cases, solution.coefs)
        resid = problem.y - coefs @ problem.x.T
        factor = 1.0 if solution.cutoff is None else _consistency_factor(_within, solution.cutoff)
    else:
        # Other weights may also depend on the regressors, which would change their variance.
        weights = solution.weights if tuning else weights * bisquare_weight(resid[0] / scale)
        factor = _consistency_factor(bisquare_weight, tuning or BISQUARE_TUNING)
    (error,), (total,) = sums_of_squares(problem, resid, weights, centred=centred)
    if not 0 < total < np.inf:
        return np.nan
    explained = max(total - error, 0)  # a fit with other weights can do worse than the mean
    return float(explained / (explained + factor * error))


def r_squared_by_response(
    problem: Problem, solution: Solution, resid: Array, *, centred: bool
) -> Array:
    """Return the `r_squared` of each response.

    Several responses reject a row by all its residuals together, which no factor makes up for in
    one of them. So unless none is rejected, each gets bisquare weights of its own on the rows kept.
    """
    if len(resid) == 1:
        return np.array([r_squared(problem, solution, resid, centred=centred)])
    found = []
    for j, scale in enumerate(solution.scales):
        one = replace(solution, coefs=solution.coefs[[j]], resid_root=scale)
        if scale and (solution.weights < 1).any():
            weights = ~solution.rejected * bisquare_weight(resid[j] / scale)
            one = replace(one, weights=weights, bisquare_tuning=BISQUARE_TUNING)
        found.append(r_squared(problem.response(j), one, resid[[j]], centred=centred))
    return np.array(found)


def _within(scaled: Array, cutoff: float) -> Array:
    return 1.0 * (np.abs(scaled) <= cutoff)


@lru_cache(maxsize=8)
def _consistency_factor(weight: Weight, constant: float) -> float:
    return 1 / weighted_variance(weight, constant)
