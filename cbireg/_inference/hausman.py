"""A fit against least squares: their difference, and its covariance from their joint scores."""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.columns import least_squares, residuals, within
from cbireg._core.linalg import leverages, triangle
from cbireg._core.problem import Problem
from cbireg._core.types import Array
from cbireg._covariance.adaptive import Adaptive
from cbireg._covariance.equations import Equations, Meat
from cbireg._covariance.heteroskedastic import Heteroskedastic
from cbireg._covariance.table import CORRELATED, Estimator
from cbireg._design.design import Design
from cbireg._fit.estimate import Estimate, estimating_equations
from cbireg.exceptions import DataError, OptionError


@dataclass(frozen=True)
class LeastSquares:
    """Least squares on all the rows of a design."""

    params: Array  # in the user's units
    resid: Array  # in those of the design's `raw_problem`

    @classmethod
    def of(cls, design: Design) -> "LeastSquares":
        """Fit it."""
        problem = design.raw_problem
        coefs = least_squares(problem, problem.y, np.ones(problem.n))
        return cls(problem.user_coefs(coefs[:, : problem.p])[0], residuals(problem, coefs)[0])


def difference_root(design: Design, estimate: Estimate, plain: LeastSquares) -> tuple[Array, Array]:
    """Return a root of the covariance of the fit's coefficients less those of least squares.

    A row moves the difference by u = (X'psi'X)^-1 x s - (X'X)^-1 x r, for its score s in the fit
    and its residual r in least squares. The covariance is the fit's own kind of sandwich of the u,
    and those are returned too.
    """
    ones = np.ones(design.raw_problem.n)
    problem = within(design.raw_problem, ones * design.raw_problem.cases)
    if problem.clipped:
        raise DataError(f"Least squares would overflow: {design.largest_value()}.")
    robust = estimating_equations(design.problem, estimate)
    # With scores of 1, a meat is just the pattern of correlation and its corrections.
    pattern = Equations(
        problem.x, ones, ones, ones, 1.0, problem.order, problem.absorbed, problem.effects
    )
    pattern = replace(pattern.with_cases(problem.cases, problem.counts), scores=ones)
    ours = design.problem.user_rows(_moves(design.problem, robust, robust.scores))[problem.order]
    moves = ours - _moves(problem, pattern, plain.resid * problem.cases)
    each = moves / np.sqrt(problem.counts * ones)[:, None]  # their squares add as the copies' do
    estimator = fit_estimator(estimate)
    if estimator is None:  # one variance: every row has the same mean square of its difference
        unit = _moves(problem, pattern, np.sqrt(pattern.weights))
        mean_square = np.square(each / np.linalg.norm(unit, axis=0)).sum() / problem.p
        return triangle(unit).T * np.sqrt(mean_square * problem.nobs / pattern.df), each
    if isinstance(estimator, Adaptive):  # HC0, but for the variance that absorbed effects take
        meats = [Meat.diagonal(pattern.squares * problem.nobs / (problem.nobs - problem.absorbed))]
    else:
        meats = estimator.meats(pattern)
    spreads = np.maximum(np.abs(moves).max(axis=0), 1e-300)
    values, vectors = np.linalg.eigh(sum(meat.cross(moves / spreads) for meat in meats))
    values = np.where(values > 1e-14 * values[-1], values, 0)
    return spreads[:, None] * vectors * np.sqrt(values), each


def effective_df(moves: Array) -> float:
    """Return q² / (q - sum(h²)), for the leverages h of the rows' q moves.

    A few large residuals make both the difference and its covariance, which bounds the statistic.
    Over random signs of the rows, Wald's has mean q and variance 2 (q - sum(h²)), so over q it is
    about F on these numerator degrees of freedom, and infinitely many in the denominator.
    """
    q, hat = moves.shape[1], leverages(moves, np.ones(len(moves)))
    return q * q / max(q - float(hat @ hat), q / 4)


def _moves(problem: Problem, equations: Equations, scores: Array) -> Array:
    """Return how far each row's score moves each of the user's coefficients."""
    directions = problem.user_directions(equations.inverse_derivative()) * problem.y_map.spread
    return np.where(scores[:, None] == 0, 0, equations.x @ directions * scores[:, None])


def fit_estimator(estimate: Estimate) -> Estimator | None:
    """Return the kind of sandwich that a fit has, or None if it assumes one variance."""
    name = estimate.cov_type
    if name in CORRELATED and estimate.estimator is None:
        raise OptionError(
            f"This fit was stored without the groups or lags of cov_type={name!r}. Give them again "
            "with get_robustcov_results()."
        )
    if estimate.estimator is not None:
        return estimate.estimator
    if name == "adaptive":
        return Adaptive()
    return Heteroskedastic(int(name[2])) if name.startswith("HC") else None
