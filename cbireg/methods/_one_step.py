"""The LTS start, and the single step from it that S1S and M1S take."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbireg._core.exact import exact_fit
from cbireg._core.linalg import gram, inverse, leverages
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.scale import chi2_quantile, median_size
from cbireg._core.scatter import regressor_distances
from cbireg._core.types import Array
from cbireg._inference.cov_options import choose_covariance
from cbireg._inference.model import Model
from cbireg._inference.solution import Solution, exact_solution, sandwich_root
from cbireg._results.regression import RegressionResults
from cbireg.methods._lts import TrimmedFit, trimmed_fit
from cbireg.methods._psi import Psi

_LEVEL = 0.975
_REMOTE = 10.0  # typical deviations of a tied or interaction column

Terms = Callable[[Problem, Psi, Array, Array], tuple[Array, Array]]


def lts_start(problem: Problem) -> tuple[TrimmedFit, float]:
    """Return the LTS fit, with Rousseeuw and Leroy's scale for its residuals."""
    fit = trimmed_fit(problem, problem.h)
    # Each discrete column zeroes one residual, whatever the errors are.
    skip = max(problem.d.shape[1] - 1, 0)
    return fit, (1 + 5 / (problem.n - problem.p)) * float(median_size(fit.resid, skip))


def mallows_weights(problem: Problem) -> Array:
    """Return min(1, cutoff / d²), and less still for a wild value in a discrete column."""
    cutoff = chi2_quantile(_LEVEL, max(problem.z.shape[1], 1))
    remoteness = np.square(problem.d / _REMOTE).max(axis=1, initial=1)
    return 1 / np.maximum(regressor_distances(problem) / cutoff, remoteness)


def fit_one_step(
    model: Model, psi: Psi, terms: Terms, cov_type: str, cov_kwds: Any
) -> RegressionResults:
    """Step once from LTS. ``terms`` gives each row's weight in the score and in the slopes."""
    choice = choose_covariance(model._design, cov_type, cov_kwds, ("sandwich",))
    problem = model._problem()
    if (exact := exact_fit(problem)) is not None:
        return RegressionResults(model, exact_solution(problem, exact), choice=choice)
    x, n, p = problem.x, problem.n, problem.p
    start, scale = lts_start(problem)
    pi = mallows_weights(problem)
    weights, slopes = terms(problem, psi, start.resid / scale, pi)
    coefs = start.coefs + (weights * start.resid) @ x @ inverse(gram(x, slopes))

    sizes = (problem.y - coefs @ x.T)[0] / scale
    weights, slopes = terms(problem, psi, sizes, pi)
    # A row that the fit follows closely, as in a rare level, hides part of its error.
    hidden = np.minimum(slopes * leverages(x, slopes), 1) * (weights > 0)
    typical = terms(problem, psi, np.ones(n), pi)[0]
    scores = np.hypot(weights * sizes, np.sqrt(hidden) * typical)
    root = sandwich_root(gram(x, slopes), x, scores)
    rejected = np.abs(sizes) > BISQUARE_TUNING
    solution = Solution(coefs, weights, rejected, scale, scale, root, n - p, slopes=slopes)
    return RegressionResults(model, solution, f"{psi.name}, one step from LTS.", choice)
