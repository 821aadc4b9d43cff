"""The plain problem that is left once the effects are taken out at given weights.

It has the same slopes and residuals, so the clusters, the covariances and the reports work on it
unchanged.
"""

from dataclasses import replace

import numpy as np

from cbireg._core import constants
from cbireg._core.absorb.columns import inner_columns
from cbireg._core.absorb.leverage import Precision, effect_variances, rank
from cbireg._core.absorb.solver import NormalEquations
from cbireg._core.linalg import (
    bounded_weights,
    gram,
    make_estimable,
    missing_rank,
    whitener,
)
from cbireg._core.problem import Problem, per_problem
from cbireg._core.types import Array, Mask


def within(problem: Problem, weights: Array, fit: tuple[Array, Array] | None = None) -> Problem:
    """Take out the effects of least squares, or in y keep a ``fit``'s slopes and residuals."""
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
