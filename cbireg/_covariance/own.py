"""The parts of the covariance formulas that a method computes for itself, during the fit."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.linalg import gram, inverse, triangle
from cbireg._core.problem import Problem
from cbireg._core.types import Array
from cbireg._covariance.equations import cross_inverse_root


@dataclass(frozen=True)
class OwnFormula:
    """One of a method's own covariances. Its parts are as in `Solution`."""

    root: Array
    error_root: Array | float
    df_resid: float


def information_root(x: Array, weights: Array) -> Array:
    """Return a (p, p) root of (X'WX)^-1, which is large but finite where no row has weight."""
    return cross_inverse_root(gram(x, weights))


def birch_variance(
    problem: Problem, scale: float, scores: Array, derivatives: Array, count: float
) -> float:
    """Return Birch's (1992) robust mean square, n² sigma² sum(psi²) / ((n - p) sum(psi')²).

    ``scores`` are the (n,) values of psi at the scaled residuals, and ``derivatives`` those of
    psi'. With the number of rows as the ``count`` n, this is the papers' v². With the sum of the
    weights, it is their v_w². Times (X'WX)^-1, it is a covariance of the coefficients.
    """
    # A redescending psi' can sum to nothing in a tiny sample; one row's worth is the floor.
    derivative, df = max(problem.total(derivatives), 1.0), max(count - problem.parameters, 1)
    return count**2 / df * scale**2 * problem.total(scores * scores) / derivative**2


def wiens_root(derivative: Array, x: Array, scores: Array) -> Array:
    """Return a root of Wiens' (1992) sandwich A^-1 Q A^-1 for bounded influence regression.

    A = X'psi'X is the (p, p) ``derivative``, and Q is the sum of score² x x' over the rows of (n,
    p) ``x``.
    """
    return inverse(derivative) @ cross_root(x.T * scores)


def cross_root(resid: Array) -> Array:
    """Return a (q, q) root of R R' for a (q, n) matrix R, even if that product is singular."""
    q, n = resid.shape
    if q == 1:
        return np.linalg.norm(resid, axis=1, keepdims=True)
    padded = np.pad(resid, ((0, 0), (0, max(q - n, 0))))
    return triangle(padded.T).T
