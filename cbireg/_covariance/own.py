"""The parts of the methods' own formulas for the covariance."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.linalg import gram, inverse, triangle
from cbireg._core.problem import Problem
from cbireg._core.types import Array
from cbireg._covariance.equations import cross_inverse_root


@dataclass(frozen=True)
class OwnFormula:
    """One of a method's own covariances, with its parts as in `Solution`."""

    root: Array
    error_root: Array | float
    df_resid: float


def information_root(x: Array, weights: Array) -> Array:
    """Return a root of the inverse of X'WX, large but finite where W says nothing."""
    return cross_inverse_root(gram(x, weights))


def birch_variance(
    problem: Problem, scale: float, scores: Array, derivatives: Array, count: float
) -> float:
    """Return Birch's (1992) mean square, n² s² sum(psi²) / ((n - p) sum(psi')²).

    The ``count`` n is that of the rows for v², and the sum of their weights for v_w².
    """
    # A redescending psi' can sum to nothing in a tiny sample; one row's worth is the floor.
    derivative, df = max(problem.total(derivatives), 1.0), max(count - problem.parameters, 1)
    return count**2 / df * scale**2 * problem.total(scores * scores) / derivative**2


def wiens_root(bread: Array, x: Array, scores: Array) -> Array:
    """Return a root of M^-1 Q M^-1, for M = ``bread`` and Q the scores' cross product."""
    return inverse(bread) @ cross_root(x.T * scores)


def cross_root(resid: Array) -> Array:
    """Return a root of R R' for (q, n) residuals, singular or not."""
    q, n = resid.shape
    if q == 1:
        return np.linalg.norm(resid, axis=1, keepdims=True)
    padded = np.pad(resid, ((0, 0), (0, max(q - n, 0))))
    return triangle(padded.T).T
