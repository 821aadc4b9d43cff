"""The matrices of the cluster phase in the user's units, to show or to hand to a callable."""

import numpy as np

from cbireg._cbi.anchors import Anchors
from cbireg._core.problem import Problem
from cbireg._core.types import Array


def user_points(problem: Problem, coefs: Array) -> Array:
    """Return [Z, y] in the user's units, with the fit's discrete terms taken out of y."""
    z_map, y_map = problem.z_map, problem.y_map
    z = np.linalg.solve(z_map.rotation.T, problem.z.T).T * z_map.spread + z_map.centre
    y = problem.without_levels(coefs)[0]
    return np.column_stack([z, y * y_map.spread + y_map.centre])


def user_regressions(problem: Problem, anchors: Anchors, coefs: Array, shifts: Array) -> Array:
    """Return B in the user's units: an intercept and the continuous regressors' slopes."""
    moves = shifts[:, 1:] @ anchors.root.T
    slopes = problem.z_map.slopes(moves)
    intercepts = shifts[:, 0] - moves @ anchors.mean - slopes @ problem.z_map.centre
    base = problem.user_coefs(coefs)[0]
    level = 0.0 if problem.constant is None else base[problem.constant]
    moved = np.column_stack([intercepts, slopes]) * problem.y_map.spread
    return np.append(level, base[problem.continuous]) + moved
