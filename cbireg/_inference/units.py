"""Between the user's coefficients and those of a `Problem`."""

import numpy as np

from cbireg._core.linalg import bounded_weights, wls
from cbireg._core.problem import Problem
from cbireg._core.types import Array


def error_unit(problem: Problem) -> Array:
    """Return, by response, what an error of 1 in the problem is for a user's row of weight 1."""
    return problem.y_map.spread * np.sqrt(problem.unit_weight)


def problem_directions(problem: Problem, vectors: Array) -> Array:
    """Undo `Problem.user_directions`."""
    x_map, vectors = problem.x_map, vectors.copy()
    if problem.constant is not None:
        vectors[:, problem.constant] += vectors @ x_map.centre / x_map.spread[problem.constant]
    return np.linalg.solve(x_map.rotation, (vectors * x_map.spread).T).T


def problem_coefs(problem: Problem, params: Array) -> Array:
    """Undo `Problem.user_coefs`."""
    shifted = params - problem.user_coefs(np.zeros_like(params))
    return problem_directions(problem, shifted / problem.y_map.spread[:, None])


def constant_coefs(problem: Problem) -> Array | None:
    """Return the coefficients whose fitted values are all one, if the model has them."""
    if problem.constant is not None:
        return np.linalg.solve(problem.x_map.rotation, np.eye(problem.p)[problem.constant])
    return coefs_within(problem.x, problem.weigh(np.ones(problem.n)))


def coefs_within(x: Array, columns: Array) -> Array | None:
    """Return the coefficients that make ``columns`` (rows last) of ``x``, if there are any."""
    typical = bounded_weights(x)
    coefs = wls(x, columns, typical)
    return coefs if (np.abs(columns - coefs @ x.T) * np.sqrt(typical)).max() < 1e-9 else None
