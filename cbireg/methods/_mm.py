"""Yohai's MM-estimator."""

from functools import partial
from typing import Any

import numpy as np

from cbireg._core.absorb.columns import columns_of, tolerance
from cbireg._core.absorb.leverage import rank
from cbireg._core.absorb.panel import EXACT
from cbireg._core.absorb.start import absorbed_start
from cbireg._core.exact import exact_fit
from cbireg._core.irls import Weighting, irls
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_slope, bisquare_weight
from cbireg._core.scale import m_scale, s_tuning
from cbireg._core.search import Effort, smooth
from cbireg._core.types import Array
from cbireg._design.options import check_count, check_positive, known_options
from cbireg._inference.cov_options import choose_covariance
from cbireg._inference.model import Model, fit_method
from cbireg._inference.solution import Solution, birch_variance, exact_solution, information_root
from cbireg._results.regression import RegressionResults
from cbireg.methods._subsets import search_regression

_S_STEPS = 30


class MM(Model):
    """MM regression in class form, ``MM(endog, exog).fit(...)``; see :func:`mm`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> data = datasets.load("cbi_example").assign(const=1.0)
    >>> methods.MM(data["y"], data[["const", "x"]]).fit().outliers.tolist()
    [10, 11]
    """

    _name = "MM"
    _absorbs = True

    @fit_method
    def fit(
        self,
        *,
        tuning: float = 4.685061,
        maxiter: int = 1000,
        cov_type: str = "adaptive",
        cov_kwds: dict[str, Any] | None = None,
    ) -> RegressionResults:
        """Fit the model. The options are those of :func:`mm`."""
        c, maxiter = check_positive("tuning", tuning), check_count("maxiter", maxiter, 1)
        choice = choose_covariance(self._design, cov_type, cov_kwds, ("vw2",))
        problem = self._problem()
        if (exact := exact_fit(problem)) is not None:
            return RegressionResults(self, exact_solution(problem, exact), choice=choice)
        start, scale = _s_estimate(problem)
        rule, tol = Weighting(partial(bisquare_weight, c=c)), tolerance(problem)
        fit = irls(columns_of(problem), problem.y, start, scale, rule, tol=tol, maxiter=maxiter)
        model, fit = self._settled(fit, rule.weight)
        problem = model._design.problem
        x, n, p = problem.x, problem.n, problem.parameters
        weights, sizes = fit.weights[0], fit.sizes[0]
        count = float(weights.sum())
        variance = birch_variance(scale, weights * sizes, bisquare_slope(sizes, c), count, p)
        root = information_root(x, weights)
        solution = Solution(
            fit.coefs[0], weights, weights == 0, scale, np.sqrt(variance), root, n - p, fit.failure
        )
        return RegressionResults(
            model, solution, f"Bisquare psi with c = {c:.4g}, from an S-estimate.", choice
        )


def _s_estimate(problem: Problem) -> tuple[Array, float]:
    """Return the S-estimate as a stack of one, and its scale."""
    n, c = problem.n, s_tuning(1)
    if problem.effects is None:
        criterion = smooth(c, 0.5 * (n - problem.p) / n)
        found = search_regression(problem, criterion, Effort(tol=1e-8 if n > 1000 else 1e-11))
        return found.coefs, float(np.sqrt(found.objective[0]))
    # No subset could hold every level, so the robust start is refined in their place.
    target = 0.5 * (1 - (problem.p + rank(problem.effects, np.ones(n, dtype=bool))) / n)

    def rescale(resid: Array, _: Array) -> Array:
        return np.maximum(m_scale(np.abs(resid), c, target), EXACT)[:, None]

    start = absorbed_start(problem)
    rule, tol = Weighting(partial(bisquare_weight, c=c), rescale=rescale), tolerance(problem, 1e-2)
    fit = irls(
        columns_of(problem), problem.y, start.coefs, start.scale, rule, tol=tol, maxiter=_S_STEPS
    )
    return fit.coefs, float(fit.scale[0, 0])


@known_options
def mm(
    formula: str,
    data: Any,
    *,
    tuning: float = 4.685061,
    maxiter: int = 1000,
    cov_type: str = "adaptive",
    cov_kwds: dict[str, Any] | None = None,
    weights: Any = None,
    absorb: Any = None,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> RegressionResults:
    """Fit an MM-estimator, as R's ``lmrob`` does: a bisquare M fit from a 50% breakdown S fit.

    ``scale`` is the S-estimate's. The default standard errors allow for unequal variances, as
    lmrob's do, but by another formula.

    Parameters
    ----------
    formula, data, weights, absorb, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    tuning : float
        The bisquare constant of the M step. The default gives 95% efficiency.
    maxiter : int
        The most IRLS steps.
    cov_type, cov_kwds
        ``"adaptive"``, ``"vw2"``, or a sandwich as in :func:`cbireg.cbi`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> methods.mm("log_light ~ log_temp", datasets.load("stars_cyg")).params.round(2).tolist()
    [-4.97, 2.25]
    """
    model = MM.from_formula(
        formula, data, subset, missing, weights=weights, collinear=collinear, absorb=absorb
    )
    return model.fit(tuning=tuning, maxiter=maxiter, cov_type=cov_type, cov_kwds=cov_kwds)
