"""Least squares beside absorbed factors: the columns [X, D], and x with the effects taken out.

The coefficients of [X, D] are the slopes followed by the effects. By the Frisch-Waugh-Lovell
theorem, taking the effects out of x and y at a fit's weights leaves a plain problem with the same
slopes and residuals. `within` makes that problem, so that the clusters, the covariances and the
reports need know nothing of the effects.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cbireg._absorb.solver import NormalEquations, Precision, effect_variances, rank
from cbireg._core import constants
from cbireg._core.effects import Effects, residual_variances
from cbireg._core.irls import CaseWeighted, ModelMatrix, as_columns
from cbireg._core.linalg import (
    RIDGE,
    bounded_weights,
    gram,
    make_estimable,
    missing_rank,
    whitener,
    wls,
)
from cbireg._core.problem import Problem, per_problem
from cbireg._core.types import Array, Mask

_REFINEMENTS = 2
ROUNDING = 1e-8  # What the effects leave of a scaled column is rounding error if it is below this.
# X is not regressed on the dummies again while the weights' mean change is below this.
_SAME_WEIGHTS = 0.02


@dataclass(frozen=True)
class Dummies:
    """The columns D alone, for `irls` on a stack of one fit to one response."""

    effects: Effects

    def fitted(self, coefs: Array) -> Array:
        """Return the fitted values."""
        return self.effects.expand(coefs)

    def scores(self, values: Array) -> Array:
        """Return D' times the values."""
        return self.effects.each_total(values[0])[None]

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        """Return the map from scores to a step."""
        equations = NormalEquations(self.effects, weights[0])
        return lambda scores: equations.solve(scores[0])[None]


class Absorbing:
    """The columns [X, D] of a problem, for `irls` on a stack of one fit to one response."""

    def __init__(self, problem: Problem, effects: Effects) -> None:
        self._x, self._effects, self._p = problem.x, effects, problem.p
        self._known: tuple[Array, Array, Array] | None = None

    def fitted(self, coefs: Array) -> Array:
        """Return the fitted values."""
        values = self._effects.expand(coefs[0, 0, self._p :])
        values += self._x @ coefs[0, 0, : self._p]
        return values[None, None]

    def scores(self, values: Array) -> Array:
        """Return [X, D]' times the values."""
        return np.append(values[0, 0] @ self._x, self._effects.totals(values[0, 0]))[None, None]

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        """Return the map from the scores [u, t] = [X, D]'Wr to a step in the slopes and effects.

        With P the effects in the columns of X, and X~ what is left of X without them, the step is::

            slopes = (X~'WX~)^-1 (u - P t),    effects = (D'WD)^- t - P' slopes

        P and X~ are costly, and are renewed only when the weights have changed much. That slows the
        iteration a little, and does not change its solution.
        """
        equations, weights = NormalEquations(self._effects, weights[0]), weights[0]
        if self._known is None or np.abs(weights - self._known[0]).mean() > _SAME_WEIGHTS:
            parts, inner = inner_columns(equations, self._x)
            # A slope that the weighted rows leave open keeps its value.
            root = whitener(gram(inner.T, weights), RIDGE)
            self._known = weights, parts, root @ root.T
        _, parts, information = self._known

        def step(scores: Array) -> Array:
            totals = scores[0, :, self._p :]
            slopes = (scores[0, :, : self._p] - totals @ parts.T) @ information
            return np.concatenate([slopes, equations.solve(totals) - slopes @ parts], axis=1)[None]

        return step


def inner_columns(equations: NormalEquations, x: Array) -> tuple[Array, Array]:
    """Regress (n, p) ``x`` on the dummies. Return the (p, levels) effects and (p, n) residuals."""
    parts, inner = equations.project(x.T, refinements=1)  # enough, as rough effects are out
    inner[np.abs(inner) < ROUNDING] = 0
    return parts, inner


def columns_of(problem: Problem) -> ModelMatrix:
    """Return what `irls` fits for a problem."""
    effects, cases = problem.effects, problem.case_weights
    columns = as_columns(problem.x) if effects is None else Absorbing(problem, effects)
    return columns if cases is None else CaseWeighted(columns, cases)


def residuals(problem: Problem, coefs: Array) -> Array:
    """Return the (q, n) residuals of (q, p) coefficients, or of slopes followed by effects."""
    return problem.y - columns_of(problem).fitted(coefs[None])[0]


def least_squares(problem: Problem, y: Array, weights: Array, start: Array | None = None) -> Array:
    """Fit least squares with any effects and case weights. Open directions stay at ``start``."""
    weights = weights * problem.cases
    if problem.effects is None:
        return wls(problem.x, y, weights, start)
    columns = Absorbing(problem, problem.effects)
    coefs = (
        np.zeros((1, 1, problem.p + sum(problem.effects.sizes))) if start is None else start[None]
    )
    solve = columns.solver(weights[None])
    for _ in range(1 + _REFINEMENTS):
        coefs = coefs + solve(columns.scores((y - columns.fitted(coefs)) * weights))
    return coefs[0]


def tolerance(problem: Problem, usual: float = 1e-9) -> float:
    """Return the tolerance for `irls`, which is wider beside absorbed factors in a large table.

    A step is measured over all the parameters together, and thousands of effects add up.
    """
    return usual if problem.effects is None else max(usual, min(1e-10 * problem.n**1.5, 0.1))


def within(problem: Problem, weights: Array, fit: tuple[Array, Array] | None = None) -> Problem:
    """Return the problem with the absorbed effects taken out of x and y, at the given weights.

    If a ``fit`` is given, as slopes and residuals, y is rebuilt so that it has exactly those.
    """
    effects = problem.effects
    if effects is None:
        return problem
    equations = NormalEquations(effects, weights)
    x = inner_columns(equations, problem.x)[1]
    y = equations.project(problem.y)[1] if fit is None else fit[0] @ x + fit[1]
    columns, rotation = problem.unweigh(x), problem.x_map.rotation
    if not np.array_equal(rotation, np.eye(problem.p)):
        columns = np.linalg.solve(rotation.T, columns)
    return replace(
        problem,
        x=x.T,
        y=y,
        z=(problem.z_map.rotation.T @ columns[problem.continuous]).T,
        d=columns[~problem.continuous].T,
        absorbed=rank(effects, weights > 0),
        effect_weights=weights,
        memo={},
    )


def is_estimable(problem: Problem, rows: Mask) -> bool:
    """Tell whether some rows determine every slope, beside any effects. A sample is tried first."""
    effects = problem.effects
    if effects is None:
        sample = problem.sample(constants.JUDGING_ROWS)
        return not missing_rank(problem.x[sample], rows[sample]).any()
    first_levels = effects.codes[effects.largest] < constants.JUDGING_ROWS
    for some in (rows & first_levels, rows):
        equations = NormalEquations(effects.take(some), np.ones(np.count_nonzero(some)))
        inner = inner_columns(equations, problem.x[some])[1].T
        if whitener(gram(inner, bounded_weights(inner))).shape[1] == problem.p:
            return True
    return False


def estimable_rows(problem: Problem, rows: Mask, cost: Array) -> Mask:
    """Add the cheapest rows needed for ``rows`` to determine every slope, beside any effects."""
    effects = problem.effects
    if effects is None:
        return make_estimable(problem.x, rows, cost)
    for _ in range(len(effects.sizes) * problem.p + problem.p):
        equations = NormalEquations(effects, rows)
        # The first row of a level only fits its effect, so levels that have one come first.
        first = effects.expand(equations.masses == 0) > 0
        order = np.where(first, cost + cost[np.isfinite(cost)].max(), cost)
        more = make_estimable(inner_columns(equations, problem.x)[1].T, rows, order)
        if (more == rows).all():
            break
        rows = more
    return rows


@per_problem
def absorbed_variances(problem: Problem, precision: Precision) -> Array:
    """Return the variance at each row, in sigma², of the effects that `within` took out."""
    if problem.effects is None or problem.effect_weights is None:
        return np.zeros(problem.n)
    return effect_variances(problem.effects, problem.effect_weights, precision)


def shrinkage(
    problem: Problem, robustness: Array | float = 1.0, *, by_precision: bool = False
) -> Array | float:
    """Return the factor by which sampling weights change the spread of each row's residual.

    A row with most of its level's weight draws the effect to itself, and its residual is small. The
    same row counts most in the scale, which in short levels would therefore collapse. So a scale is
    measured on the residuals over these factors. They are those of the largest absorbed factor,
    whose levels are the shortest.

    ``robustness`` are the rows' weights in the fit, which make the levels more uneven still. With
    ``by_precision``, the factors allow for the precision weights too.
    """
    sampled = problem.case_weights is not None and not problem.counted
    by_precision &= problem.root_weights is not None
    if problem.effects is None or not (sampled or by_precision):
        return 1.0
    codes, ones = problem.effects.codes[problem.effects.largest], np.ones(problem.n)
    variances = partial(residual_variances, codes, counts=problem.counts * ones)
    precisions, weights = np.square(problem.weigh(ones)), np.maximum(robustness * ones, ROUNDING)
    uneven = variances(precisions, weights * problem.cases / problem.counts)
    return np.sqrt(uneven / variances(ones if by_precision else precisions, ones))


def precision_shares(problem: Problem) -> Array | float:
    """Return each row's residual variance with the precision weights, over that without them.

    In a short absorbed level, the least precise row takes most of the residual. So its psi' says
    most about what the level tells of the slopes. The shares are scaled to a mean of 1.
    """
    if problem.effects is None or problem.root_weights is None:
        return 1.0
    codes, ones = problem.effects.codes[problem.effects.largest], np.ones(problem.n)
    variances = partial(residual_variances, codes, weights=ones, counts=problem.counts * ones)
    shares = variances(np.square(problem.root_weights)) / variances(ones)
    return shares * problem.nobs / problem.total(shares)
