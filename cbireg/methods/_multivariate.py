"""Results and steps that the estimators for several responses share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cbireg._core.linalg import inverse_root, leverages, make_estimable, wls
from cbireg._core.problem import Problem, error_unit
from cbireg._core.scale import chi2_quantile, trimmed_variance
from cbireg._core.scatter import subset_variance
from cbireg._core.search import ROUNDING
from cbireg._core.types import Array, Mask
from cbireg._covariance.own import birch_variance, information_root
from cbireg._covariance.table import CovChoice
from cbireg._fit.model import Model
from cbireg._fit.solution import Solution, least_squares_solution, trimmed_solution
from cbireg._labels import Labels
from cbireg._results.base import Results
from cbireg._start.exact import exact_fit, on_plane
from cbireg._summary.anova import manova_section
from cbireg._tables import Table
from cbireg._text import number
from cbireg.exceptions import ExactFitWarning

LEVEL = 0.99
_NEAR_LEVEL = 0.999
_MOST_STEPS, _MOST_LEVERAGE = 100, 3.0
_SINGULAR = 1e-5
_MOST_CORRELATIONS = 6


class MultivariateResults(Results[pd.DataFrame, pd.Series]):
    """The results of a fit to several responses; see also :class:`cbireg.Results`.

    ``params``, ``bse``, ``tvalues`` and ``pvalues`` are DataFrames with a row for each term and a
    column for each response. ``conf_int()`` and ``cov_params()`` are indexed by response and term.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.mlts("y1 + y2 ~ x1 + x2 + x3", datasets.load("cmr_example"))
    >>> res.params.loc["x1"].round(1).to_dict()
    {'y1': 3.0, 'y2': -0.9}
    """

    def __init__(
        self,
        model: Model,
        solution: Solution,
        setup: str = "",
        choice: CovChoice | None = None,
        **by_method: Any,
    ) -> None:
        problem = model._design.problem
        root = np.atleast_2d(solution.resid_root)
        if len(root) > 1 and error_rank(root) < len(root):
            solution = _with_fixed_responses(model, solution)
        distances = residual_distances(problem.y - solution.coefs @ problem.x.T, root)
        distances, design = problem.user_rows(distances), model._design
        if (rows := design.suspect_rows).any():  # the problem lacks them
            resid = design.endog[rows].T - problem.user_coefs(solution.coefs) @ design.exog[rows].T
            resid *= 1 if design.weights is None else np.sqrt(design.weights[rows])
            distances[rows] = residual_distances(resid / error_unit(problem)[:, None], root)
        by_method["resid_distances"] = distances
        super().__init__(model, solution, setup, choice, **by_method)

    @property
    def rsquared(self) -> pd.Series:
        """The R² of each response, computed from the kept rows.

        It is (T - E) / (T - E + a E), where T and E are the weighted total and error sums of
        squares, and the factor a corrects for the weights; see
        :attr:`cbireg.RegressionResults.rsquared`. A fit that was saved before release 0.4 gives the
        uncorrected 1 - E / T instead.
        """
        found = self._fit.estimate.reported_rsquared
        return pd.Series(found, self._fit.design.endog_names, name="rsquared", copy=True)

    @property
    def rsquared_adj(self) -> pd.Series:
        """Each response's adjusted R², which is 1 - (1 - R²)(df_resid + df_model) / df_resid."""
        found = self._fit.estimate.adjusted_rsquared
        return pd.Series(found, self._fit.design.endog_names, name="rsquared")

    @property
    def resid_cov(self) -> pd.DataFrame:
        """The covariance matrix of the errors, estimated to be consistent if they are normal."""
        root, names = self._fit.estimate.resid_root, self._fit.design.endog_names
        return pd.DataFrame(root @ root.T, names, names)

    @property
    def resid_distances(self) -> pd.Series:
        """Each row's Mahalanobis distance from the fit.

        It is √(r'S⁻¹r), where r holds the row's residuals and S is `resid_cov`.
        """
        return self._by_row(np.asarray(self._fit.resid_distances), "resid_distance")

    def _sections(self, rename: Labels, *, full: bool) -> Sequence[Table | str]:
        names, scales = list(map(rename, self._fit.design.endog_names)), self.scale.to_numpy()
        shown = len(names) if 1 < len(names) <= _MOST_CORRELATIONS else 0
        with np.errstate(all="ignore"):
            correlations = self.resid_cov.to_numpy() / np.outer(scales, scales)
        shares = np.column_stack([self.rsquared, correlations[:, :shown]])
        rows = [
            [name, number(scale), *("n/a" if np.isnan(r) else f"{r:.3f}" for r in row)]
            for name, scale, row in zip(names, scales, shares, strict=True)
        ]
        heading = ["Errors", "sigma", "R²", *(f"corr {name}" for name in names[:shown])]
        table = Table(heading, rows, "l" + "r" * (shown + 2))
        return [table, *manova_section(self._fit, rename)]


def _with_fixed_responses(model: Model, solution: Solution) -> Solution:
    """Warn that the errors' covariance is singular, and give no error to a response that has none.

    Such a response lies on a plane in most rows, as one that is mostly zero does.
    """
    problem, root = model._design.problem, np.atleast_2d(solution.resid_root)
    coefs, messages = solution.coefs.copy(), []
    live = np.asarray(_unit_rows(root).any(axis=1))
    for j in np.flatnonzero(~live).tolist() if live.any() else ():
        if (exact := exact_fit(problem.response(j))) is not None:
            coefs[j] = exact.coefs[0]
        count = round(problem.total(on_plane(problem.response(j), coefs[[j]])))
        rows = f"{count:,} of {problem.nobs:,}" if count < problem.nobs else f"all {count:,}"
        others = " The other rows are reported as outliers." * (count < problem.nobs)
        messages.append(
            f"The model fixes {model._design.endog_names[j]} exactly in {rows} rows, so its scale "
            f"and standard errors are 0.{others}"
        )
    if error_rank(root) < live.sum():
        messages.append(singular_reason(model, root, live))
    errors = np.atleast_2d(solution.error_root) * live[:, None]
    warnings = tuple(map(ExactFitWarning, messages))
    return replace(
        solution, coefs=coefs, resid_root=root * live[:, None], error_root=errors, warnings=warnings
    )


def error_rank(resid_root: Array) -> int:
    """Return in how many directions the errors vary."""
    values = np.linalg.svd(_unit_rows(resid_root), compute_uv=False)
    return int((values > _SINGULAR).sum())


def singular_reason(model: Model, resid_root: Array, among: Mask | slice = slice(None)) -> str:
    """Say which responses have no error of their own."""
    resid_root = resid_root[among]
    flat = np.linalg.svd(_unit_rows(resid_root))[0][:, error_rank(resid_root) :]
    names = np.array(model._design.endog_names)[among][np.abs(flat).max(axis=1) > 1e-3]
    what = names[0] if len(names) == 1 else f"a combination of {', '.join(names)}"
    return f"The residual covariance is singular: the model fixes {what} exactly in most rows."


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
    derivatives = weights + (derivatives - weights) / q
    variance = birch_variance(problem, 1.0, scores, derivatives, count)
    root, df = information_root(problem.x, weights), max(int((~rejected).sum()) - problem.p, 1)
    errors = resid_root * np.sqrt(variance)
    return Solution(coefs, weights, rejected, resid_root, errors, root, df, derivatives=derivatives)


def grow(problem: Problem, subset: Mask, apart: Mask, start: Array) -> tuple[Mask, Array, Array]:
    """Add every row that the fit predicts well enough; return them, their fit and covariance.

    The covariance of h rows is far too small in some directions when there are many responses,
    so a chi-square cutoff would reject good rows. This one is F, widened by each row's leverage.
    """
    x, y, q = problem.x, problem.y, len(problem.y)
    near = make_estimable(x, subset, residual_distances(y - start @ x.T, np.eye(q)))
    variance = trimmed_variance(min(near.sum() / (~apart).sum(), 1), q)
    for _ in range(_MOST_STEPS):
        coefs = wls(x, y, near, start)
        fit = least_squares_solution(problem, coefs, near, variance)
        df = max(fit.df_resid - q + 1, 1)
        cutoff = q * fit.df_resid / df * special.fdtri(q, df, _NEAR_LEVEL)
        squares = np.square(residual_distances(y - coefs @ x.T, fit.resid_root))
        passing = (
            squares <= cutoff * (1 + np.minimum(leverages(x, near), _MOST_LEVERAGE))
        ) & ~apart
        if variance == 1 and not (passing & ~near).any():
            break
        near, variance = near | passing, 1
    return near, coefs, np.atleast_2d(fit.resid_root)


def with_small_sample_errors(problem: Problem, solution: Solution) -> Solution:
    """Give a fit that has shed good rows a covariance whose tests hold their size.

    In a small sample, a high-breakdown fit sheds many good rows and follows the rest too closely,
    so its own covariance is far too small. So the rows kept `grow` to all that are plausible. Let
    least squares on those have the covariance S ⊗ (X'X)^-1, and differ from the fit by D. Least
    squares is efficient, so D is independent of it, and adds to its variance. The covariance is::

        c S ⊗ (X'X)^-1,    c = 1 + tr(S^-1 D X'X D') / (p q)

    c is at least what the method's large-sample theory gives.
    """
    root = np.atleast_2d(solution.resid_root)
    if error_rank(root) < len(root):
        return solution
    none = np.zeros(problem.n, dtype=bool)
    near, coefs, errors = grow(problem, ~solution.rejected, none, solution.coefs)
    white, x = whitening(errors), problem.x[near]
    excess = np.square(white @ (solution.coefs - coefs) @ x.T).sum() / coefs.size
    in_theory = np.square(whitening(root) @ np.atleast_2d(solution.error_root)).sum()
    in_theory *= np.square(x @ solution.root).sum() / coefs.size
    plain = least_squares_solution(problem, coefs, near)
    errors = errors * np.sqrt(max(1 + excess, in_theory))
    return replace(solution, error_root=errors, root=plain.root, df_resid=plain.df_resid)


def _within_cutoff(problem: Problem, coefs: Array, resid_root: Array | float) -> Mask:
    distances = residual_distances(problem.y - coefs @ problem.x.T, resid_root)
    return make_estimable(problem.x, distances**2 <= chi2_quantile(LEVEL, len(coefs)), distances)
