"""The LTS start, and the single step from it that S1S and M1S take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbireg._core.linalg import gram, inverse, leverages
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING, bisquare_weight
from cbireg._core.scale import chi2_quantile, mad_about_zero
from cbireg._core.scatter import regressor_distances
from cbireg._core.types import Array
from cbireg._covariance.equations import Equations
from cbireg._covariance.table import choose_covariance
from cbireg._fit.model import Model
from cbireg._fit.solution import Solution, exact_solution
from cbireg._results.regression import RegressionResults
from cbireg._start.exact import exact_fit
from cbireg._text import counted
from cbireg.exceptions import FitWarning
from cbireg.methods._lts import TrimmedFit, trimmed_fit
from cbireg.methods._psi import Psi

_LEVEL = 0.975
_REMOTE = 10.0  # typical deviations of a tied or interaction column
_LEAST_GAIN = 0.5  # of what a reweighted step takes off the loss
_MOST_SPREAD = 1.5  # times the median residual after a step that ignores leverage
_MOST_HALVINGS = 20


@dataclass(frozen=True)
class Form:
    """How leverage weights enter. Both parts are functions of psi, r / sigma and pi."""

    terms: Callable[[Problem, Psi, Array, Array], tuple[Array, Array]]  # weights and slopes
    loss: Callable[[Psi, Array, Array], Array]


def lts_start(problem: Problem) -> tuple[TrimmedFit, float]:
    """Return the LTS fit, with Rousseeuw and Leroy's scale for its residuals."""
    fit = trimmed_fit(problem, problem.h)
    # Each discrete column zeroes one residual, whatever the errors are.
    skip = max(problem.d.shape[1] - 1, 0)
    return fit, (1 + 5 / (problem.n - problem.p)) * float(mad_about_zero(fit.resid, skip))


def mallows_weights(problem: Problem) -> Array:
    """Return min(1, cutoff / d²), and less still for a wild value in a discrete column."""
    cutoff = chi2_quantile(_LEVEL, max(problem.z.shape[1], 1))
    remoteness = np.square(problem.d / _REMOTE).max(axis=1, initial=1)
    return 1 / np.maximum(regressor_distances(problem) / cutoff, remoteness)


def _safe_step(
    problem: Problem, psi: Psi, form: Form, scaled: Array, pi: Array
) -> tuple[Array, str, tuple[FitWarning, ...]]:
    """Return the step in sigmas, which one it is, and any warning about it.

    The textbook step divides by slopes, which few rows may carry in some direction, and then
    overshoots. A reweighted step always descends. Neither heeds the rows of small pi, so each
    must also leave the typical residual in bounds.
    """
    x = problem.x

    def step(weights: Array, slopes: Array) -> Array:
        return (weights * scaled) @ x @ inverse(gram(x, slopes))

    def gain(move: Array) -> float:
        return float((form.loss(psi, scaled, pi) - form.loss(psi, scaled - x @ move, pi)).sum())

    def spread(move: Array) -> float:
        return float(mad_about_zero(scaled - x @ move, problem.p - 1))

    weights, slopes = form.terms(problem, psi, scaled, pi)
    textbook, reweighted, plain = (
        step(weights, slopes),
        step(weights, weights),
        bisquare_weight(scaled),
    )
    bound = _MOST_SPREAD * max(spread(step(plain, plain)), spread(np.zeros(problem.p)))
    if gain(textbook) >= _LEAST_GAIN * gain(reweighted) and spread(textbook) <= bound:
        return textbook, "one step", ()
    if spread(reweighted) <= bound:
        return reweighted, "one reweighted step", ()
    halved = (reweighted / 2**k for k in range(1, _MOST_HALVINGS))
    count, cause = int(np.sum(pi < 0.5)), ""
    if count:
        cause = (
            f" It gives little say to {counted(count, 'leverage point')} among {problem.n} rows."
        )
    warning = FitWarning(
        f"The step from LTS was cut short, because it fitted most rows far worse.{cause} Compare "
        "with mm or cbi."
    )
    short = next((move for move in halved if spread(move) <= bound), np.zeros(problem.p))
    return short, "a shortened step", (warning,)


def fit_one_step(
    model: Model, psi: Psi, form: Form, cov_type: str, cov_kwds: Any
) -> RegressionResults:
    """Step once from LTS."""
    choice = choose_covariance(model._design, cov_type, cov_kwds, ("sandwich",))
    problem = model._problem()
    if (exact := exact_fit(problem)) is not None:
        return RegressionResults(model, exact_solution(problem, exact), choice=choice)
    x, n, p = problem.x, problem.n, problem.p
    start, scale = lts_start(problem)
    pi = mallows_weights(problem)
    step, words, warnings = _safe_step(problem, psi, form, start.resid / scale, pi)
    coefs = start.coefs + scale * step

    scaled = (problem.y - coefs @ x.T)[0] / scale
    weights, slopes = form.terms(problem, psi, scaled, pi)
    # A row that the fit follows closely, as in a rare level, hides part of its error.
    hidden = np.minimum(slopes * leverages(x, slopes), 1) * (weights > 0)
    typical = form.terms(problem, psi, np.ones(n), pi)[0]
    scores = np.hypot(weights * scaled, np.sqrt(hidden) * typical)
    equations = Equations(x, weights, scores, slopes, 1.0)
    root = equations.root(equations.cross(np.square(scores)))
    rejected = np.abs(scaled) > BISQUARE_TUNING
    solution = Solution(
        coefs, weights, rejected, scale, scale, root, n - p, warnings=warnings, slopes=slopes
    )
    return RegressionResults(model, solution, f"{psi.name}, {words} from LTS.", choice)
