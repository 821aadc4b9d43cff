"""Results and steps that the estimators for several responses share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cbireg._core.linalg import inverse_root, make_estimable, wls
from cbireg._core.problem import Problem
from cbireg._core.scale import chi2_quantile, trimmed_variance
from cbireg._core.scatter import subset_variance
from cbireg._core.search import ROUNDING
from cbireg._core.types import Array, Mask
from cbireg._covariance.own import birch_variance, information_root
from cbireg._fit.model import Model
from cbireg._fit.solution import Solution, least_squares_solution, trimmed_solution
from cbireg._labels import Labels
from cbireg._results.base import Results
from cbireg._tables import Table
from cbireg._text import number
from cbireg.exceptions import ExactFitWarning

LEVEL = 0.99
_SINGULAR = 1e-5
_MOST_CORRELATIONS = 6


class MultivariateResults(Results):
    """The results of a fit to several responses; see also :class:`cbireg.Results`.

    ``params``, ``bse``, ``tvalues`` and ``pvalues`` are DataFrames of terms by responses, and
    ``conf_int()`` and ``cov_params()`` are indexed by response and term.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.mlts("y1 + y2 ~ x1 + x2 + x3", datasets.load("cmr_example"))
    >>> res.params.loc["x1"].round(1).to_dict()
    {'y1': 3.0, 'y2': -0.9}
    """

    def __init__(self, model: Model, solution: Solution, setup: str = "") -> None:
        problem = model._design.problem
        root = np.atleast_2d(solution.resid_root)
        if len(root) > 1 and error_rank(root) < len(root):
            solution = replace(solution, warnings=(ExactFitWarning(singular_reason(model, root)),))
        super().__init__(model, solution, setup)
        distances = residual_distances(problem.y - solution.coefs @ problem.x.T, root)
        self._fit = replace(self._fit, resid_distances=problem.user_rows(distances))

    @property
    def resid_cov(self) -> pd.DataFrame:
        """The covariance of the errors, consistent at the normal."""
        root, names = self._fit.estimate.resid_root, self._fit.design.endog_names
        return pd.DataFrame(root @ root.T, names, names)

    @property
    def resid_distances(self) -> pd.Series:
        """Each row's Mahalanobis distance from the fit, by `resid_cov`."""
        return self._by_row(np.asarray(self._fit.resid_distances), "resid_distance")

    def _sections(self, rename: Labels, *, full: bool) -> Sequence[Table | str]:
        names, scales = list(map(rename, self._fit.design.endog_names)), self.scale.to_numpy()
        shown = len(names) if 1 < len(names) <= _MOST_CORRELATIONS else 0
        with np.errstate(all="ignore"):
            correlations = self.resid_cov.to_numpy() / np.outer(scales, scales)
        rows = [
            [name, number(scale), *("n/a" if np.isnan(r) else f"{r:.3f}" for r in row[:shown])]
            for name, scale, row in zip(names, scales, correlations, strict=True)
        ]
        heading = ["Errors", "sigma", *(f"corr {name}" for name in names[:shown])]
        return [Table(heading, rows, "l" + "r" * (shown + 1))]


def error_rank(resid_root: Array) -> int:
    """Return in how many directions the errors vary."""
    values = np.linalg.svd(_unit_rows(resid_root), compute_uv=False)
    return int((values > _SINGULAR).sum())


def singular_reason(model: Model, resid_root: Array) -> str:
    """Say which responses have no error of their own."""
    flat = np.linalg.svd(_unit_rows(resid_root))[0][:, error_rank(resid_root) :]
    names = np.array(model._design.endog_names)[np.abs(flat).max(axis=1) > 1e-3]
    what = names[0] if len(names) == 1 else f"a combination of {', '.join(names)}"
    return f"The residual covariance is singular: the model fixes {what} exactly."


def _unit_rows(resid_root: Array) -> Array:
    scales = np.linalg.norm(resid_root, axis=1, keepdims=True)
    return resid_root / np.where(scales > _SINGULAR * min(scales.max(), 1e-3), scales, np.inf)


def whitening(resid_root: Array | float) -> Array:
    """Return the matrix that gives residuals of this covariance root unit variance."""
    root = np.atleast_2d(resid_root)
    return inverse_root(root @ root.T + ROUNDING**2 * np.eye(len(root))).T


def residual_distances(resid: Array, resid_root: Array | float) -> Array:
    """Return the Mahalanobis length of each column of ``resid``."""
    return np.linalg.norm(whitening(resid_root) @ resid, axis=0)


def joint_points(problem: Problem, base: Array) -> Array:
    """Return the continuous regressors beside the responses, less their discrete terms."""
    return np.column_stack([problem.z, problem.without_levels(base).T])


def subset_solution(problem: Problem, subset: Mask, start: Array, *, reweight: bool) -> Solution:
    """Describe least squares on a minimum-determinant subset, or the refit that follows it."""
    q = len(problem.y)
    coefs = wls(problem.x, problem.y, subset, start)
    resid_root = least_squares_solution(
        problem, coefs, subset, subset_variance(subset, q)
    ).resid_root
    if reweight:
        return reweighted(problem, coefs, resid_root)
    rejected = ~(_within_cutoff(problem, coefs, resid_root) | subset)
    return trimmed_solution(problem, coefs, subset, rejected, resid_root)


def reweighted(problem: Problem, coefs: Array, resid_root: Array | float) -> Solution:
    """Return least squares on the rows within the cutoff of a fit."""
    kept = _within_cutoff(problem, coefs, resid_root)
    coefs = wls(problem.x, problem.y, kept, coefs)
    return least_squares_solution(problem, coefs, kept, trimmed_variance(LEVEL, len(coefs)))


def weighted_solution(
    problem: Problem,
    coefs: Array,
    resid_root: Array,
    weights: Array,
    derivatives: Array,
    rejected: Mask,
) -> Solution:
    """Describe a fit to q responses whose weights w depend on the residual distance d.

    ``derivatives`` is psi' at each distance. The covariance of the errors is scaled by
    `birch_variance`, with w d / sqrt(q) for psi, and with w + (psi' - w) / q for psi'.
    """
    q, count = max(error_rank(resid_root), 1), float(weights.sum())
    scores = weights * residual_distances(problem.y - coefs @ problem.x.T, resid_root) / np.sqrt(q)
    # Across the residual's direction psi has derivative w, and along it psi'.
    variance = birch_variance(problem, 1.0, scores, weights + (derivatives - weights) / q, count)
    root, df = information_root(problem.x, weights), max(int((~rejected).sum()) - problem.p, 1)
    return Solution(coefs, weights, rejected, resid_root, resid_root * np.sqrt(variance), root, df)


def _within_cutoff(problem: Problem, coefs: Array, resid_root: Array | float) -> Mask:
    distances = residual_distances(problem.y - coefs @ problem.x.T, resid_root)
    return make_estimable(problem.x, distances**2 <= chi2_quantile(LEVEL, len(coefs)), distances)
