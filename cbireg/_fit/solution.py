"""What an estimator hands over when it has fitted a `Problem`, and the common ways to make that."""

from dataclasses import dataclass, field

import numpy as np

from cbireg._core.problem import Problem
from cbireg._core.scale import trimmed_variance
from cbireg._core.types import Array, Mask
from cbireg._covariance.own import (
    OwnFormula,
    cross_root,
    information_root,
)
from cbireg._start.exact import ExactFit
from cbireg.exceptions import FitWarning


@dataclass(frozen=True)
class Solution:
    """A fit in the coordinates and the row order of its `Problem`.

    The covariance of the coefficients is the Kronecker product of ``error_root @ error_root.T``,
    which is (q, q), and ``root @ root.T``, which is (p, p). For least squares on one response,
    those are sigma² and (X'X)^-1.

    A method with estimating equations gives psi' in ``derivatives``, for the sandwiches. It need
    not if its weights are bisquare weights, or are all 0 or 1, since psi' then follows from them.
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
    derivatives: Array | None = None
    other_formulas: dict[str, OwnFormula] = field(default_factory=dict)  # by cov_type
    bisquare_tuning: float | None = None  # c, if the weights are bisquare weights of r / sigma
    cutoff: float | None = None  # in sigma, if the rows beyond it are rejected after the fit
    corrects_rsquared: bool = True  # or else only the weighted R² of the papers is reported

    @property
    def scales(self) -> Array:
        """The (q,) standard deviations of the errors."""
        return np.linalg.norm(np.atleast_2d(self.resid_root), axis=1)

    @property
    def trims(self) -> bool:
        """Whether every weight is 0 or 1, as for a method that trims."""
        return not ((self.weights > 0) & (self.weights < 1)).any()

    @property
    def is_least_squares(self) -> bool:
        """Whether the fit is least squares on all the rows that it does not reject."""
        return bool((self.weights == ~self.rejected).all())


def least_squares_solution(
    problem: Problem, coefs: Array, kept: Mask, variance: float = 1
) -> Solution:
    """Describe least squares on the ``kept`` rows, with the covariance s² (X'X)^-1 of those rows.

    Rejecting large residuals makes s² too small, so it is divided by ``variance``, the share of the
    error variance that the rows kept would show at the normal.
    """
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

    The rejected rows are set aside as gross errors. If the ``subset`` is a share a of the others,
    the covariance is that of least squares on those others, divided by a * `trimmed_variance` (a).
    """
    kept = ~rejected
    share = subset.sum() / kept.sum()
    efficiency = share * trimmed_variance(share, len(coefs))
    error_root, root = resid_root / np.sqrt(efficiency), information_root(problem.x, kept)
    weights, df = subset.astype(float), _spare_rows(problem, kept)
    return Solution(coefs, weights, rejected, resid_root, error_root, root, df, anova_weights=kept)


def exact_solution(problem: Problem, exact: ExactFit) -> Solution:
    """Describe an exact fit: its scale and standard errors are 0."""
    kept, zero = exact.on_plane, np.zeros((len(problem.y),) * 2)
    root, df = information_root(problem.x, kept * problem.cases), _spare_rows(problem, kept)
    return Solution(exact.coefs, kept.astype(float), ~kept, zero, zero, root, df)
