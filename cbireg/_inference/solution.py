"""What an estimator hands over, and the covariance formulas that several share."""

from dataclasses import dataclass, field

import numpy as np

from cbireg._core.linalg import gram, inverse, triangle
from cbireg._core.problem import Problem
from cbireg._core.scale import trimmed_variance
from cbireg._core.types import Array, Mask
from cbireg._inference.equations import cross_inverse_root
from cbireg._start.exact import ExactFit
from cbireg.exceptions import FitWarning


@dataclass(frozen=True)
class Covariance:
    """One of a method's own covariances, with its parts as in `Solution`."""

    root: Array
    error_root: Array | float
    df_resid: float


@dataclass(frozen=True)
class Solution:
    """A fit in the coordinates and row order of its `Problem`.

    The coefficients' covariance is the Kronecker product of ``error_root @ error_root.T``
    and ``root @ root.T``. Roots keep the precision that the squares would lose.

    A method with estimating equations gives their ``slopes``, psi'. It need not for the
    bisquare, where they follow from the weights, nor for weights of 0 and 1.
    """

    coefs: Array  # (q, p)
    weights: Array
    rejected: Mask
    resid_root: Array | float  # sigma, or a root of the residual covariance
    error_root: Array | float
    root: Array
    df_resid: float
    failure: str | None = None  # why IRLS did not converge
    warnings: tuple[FitWarning, ...] = ()
    anova_weights: Array | None = None  # if they differ from the weights
    slopes: Array | None = None
    other_formulas: dict[str, Covariance] = field(default_factory=dict)  # by cov_type
    bisquare_tuning: float | None = None  # c, if the weights are bisquare weights of r / sigma
    cutoff: float | None = None  # in sigma, if the rows beyond it are rejected after the fit

    @property
    def trims(self) -> bool:
        """Whether every weight is 0 or 1, as for a method that trims."""
        return not ((self.weights > 0) & (self.weights < 1)).any()

    @property
    def is_least_squares(self) -> bool:
        """Whether the fit is least squares on all the rows that it does not reject."""
        return bool((self.weights == ~self.rejected).all())


def information_root(x: Array, weights: Array) -> Array:
    """Return a root of the inverse of X'WX, large but finite where W says nothing."""
    return cross_inverse_root(gram(x, weights))


def birch_variance(
    problem: Problem, scale: float, scores: Array, slopes: Array, count: float
) -> float:
    """Return Birch's (1992) mean square, n² s² sum(psi²) / ((n - p) sum(psi')²).

    The ``count`` n is that of the rows for v², and the sum of their weights for v_w².
    """
    # A redescending psi' can sum to nothing in a tiny sample; one row's worth is the floor.
    slope, df = max(problem.total(slopes), 1.0), max(count - problem.parameters, 1)
    return count**2 / df * scale**2 * problem.total(scores * scores) / slope**2


def least_squares_solution(
    problem: Problem, coefs: Array, kept: Mask, variance: float = 1
) -> Solution:
    """Describe least squares on the kept rows, whose residuals have that relative variance."""
    resid = ((problem.y - coefs @ problem.x.T) * np.sqrt(problem.cases))[:, kept]
    root, df = information_root(problem.x, kept * problem.cases), _spare_rows(problem, kept)
    error_root = cross_root(resid) / np.sqrt(df * variance)
    return Solution(coefs, kept.astype(float), ~kept, error_root, error_root, root, df)


def _spare_rows(problem: Problem, kept: Mask) -> int:
    return max(round(np.sum(kept * problem.counts)) - problem.parameters, 1)


def trimmed_solution(
    problem: Problem, coefs: Array, subset: Mask, rejected: Mask, resid_root: Array | float
) -> Solution:
    """Describe least trimmed squares, with its large-sample covariance at the normal.

    The rejected rows are set aside as gross errors; the subset is a share of the others.
    """
    kept = ~rejected
    share = subset.sum() / kept.sum()
    efficiency = share * trimmed_variance(share, len(coefs))
    error_root, root = resid_root / np.sqrt(efficiency), information_root(problem.x, kept)
    weights, df = subset.astype(float), _spare_rows(problem, kept)
    return Solution(coefs, weights, rejected, resid_root, error_root, root, df, anova_weights=kept)


def sandwich_root(bread: Array, x: Array, scores: Array) -> Array:
    """Return a root of M^-1 Q M^-1, for M = ``bread`` and Q the scores' cross product."""
    return inverse(bread) @ cross_root(x.T * scores)


def cross_root(resid: Array) -> Array:
    """Return a root of R R' for (q, n) residuals, singular or not."""
    q, n = resid.shape
    if q == 1:
        return np.linalg.norm(resid, axis=1, keepdims=True)
    padded = np.pad(resid, ((0, 0), (0, max(q - n, 0))))
    return triangle(padded.T).T


def exact_solution(problem: Problem, exact: ExactFit) -> Solution:
    """Describe an exact fit: its scale and standard errors are 0."""
    kept, zero = exact.on_plane, np.zeros((len(problem.y),) * 2)
    root, df = information_root(problem.x, kept * problem.cases), _spare_rows(problem, kept)
    return Solution(exact.coefs, kept.astype(float), ~kept, zero, zero, root, df)
