"""Yohai's MM-estimator."""

from functools import partial
from typing import Any

import numpy as np

from cbireg._absorb.columns import columns_of, shrinkage, tolerance
from cbireg._absorb.panel import EXACT
from cbireg._absorb.solver import rank
from cbireg._absorb.start import absorbed_start
from cbireg._core.irls import Weighting, irls
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_derivative, bisquare_weight, choose_tuning
from cbireg._core.scale import m_scale, s_tuning
from cbireg._core.search import Effort, smooth
from cbireg._core.types import Array
from cbireg._covariance.own import birch_variance, information_root
from cbireg._design.design import Design
from cbireg._design.selection import DataOptions
from cbireg._fit.checked import find_suspects
from cbireg._fit.model import Model, fit_method
from cbireg._fit.solution import Solution, exact_solution
from cbireg._options import check_count, known_options
from cbireg._results.regression import RegressionResults
from cbireg._start.exact import exact_fit
from cbireg._supports import Supports
from cbireg._text import efficiency_clause
from cbireg.methods._subsets import search_regression

_TUNING = 4.685061  # This is lmrob's constant, to all its digits.
_S_STEPS, _WEIGHTED_S_STEPS = 30, 200


class MM(Model):
    """MM regression on arrays, ``MM(endog, exog).fit()``; see :func:`mm`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> data = datasets.load("cbi_example").assign(const=1.0)
    >>> methods.MM(data["y"], data[["const", "x"]]).fit().outliers.tolist()
    [10, 11]
    """

    _name = "MM"
    _supports = Supports(covariances=("adaptive", "vw2"), absorb=True, case_weights=True)

    @fit_method
    def fit(
        self,
        *,
        tuning: float | None = None,
        efficiency: float | None = None,
        maxiter: int = 1000,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
    ) -> RegressionResults:
        """Fit the model. The options are those of :func:`mm`."""
        c = choose_tuning(tuning, efficiency, bisquare_weight) or _TUNING
        maxiter = check_count("maxiter", maxiter, 1)
        choice = self._covariance(cov_type, cov_kwds)
        problem = self._problem()
        if (exact := exact_fit(problem)) is not None:
            return RegressionResults(self, exact_solution(problem, exact), choice=choice)
        start, scale = _s_estimate(problem, self._design)
        rule, tol = Weighting(partial(bisquare_weight, c=c)), tolerance(problem)
        fit = irls(columns_of(problem), problem.y, start, scale, rule, tol=tol, maxiter=maxiter)
        model, fit = self._settled(fit, rule.weight)
        problem = model._design.problem
        x, n, p = problem.x, problem.nobs, problem.parameters
        weights, scaled = fit.weights[0], fit.scaled[0]
        count, derivatives = problem.total(weights), bisquare_derivative(scaled, c)
        variance = birch_variance(problem, scale, weights * scaled, derivatives, count)
        root = information_root(x, weights * problem.cases)
        solution = Solution(
            coefs=fit.coefs[0],
            weights=weights,
            rejected=weights == 0,
            resid_root=scale,
            error_root=np.sqrt(variance),
            root=root,
            df_resid=n - p,
            failure=fit.failure,
            bisquare_tuning=c,
        )
        setup = f"Bisquare psi with c = {c:.4g}{efficiency_clause(efficiency)}, from an S-estimate."
        return RegressionResults(model, solution, setup, choice)


def _s_estimate(problem: Problem, design: Design) -> tuple[Array, float]:
    """Return the S-estimate as a stack of one, and its scale."""
    c, parameters = s_tuning(1), problem.p
    if problem.effects is None:
        sample = problem.take(problem.sample(problem.n)).without_case_weights()
        criterion = smooth(c, 0.5 * (sample.n - parameters) / sample.n)
        found = search_regression(sample, criterion, Effort(tol=1e-8 if sample.n > 1000 else 1e-11))
        if problem.case_weights is None:
            return found.coefs, float(np.sqrt(found.objective[0]))
        start, tol, steps = found.coefs, 1e-4, _WEIGHTED_S_STEPS
    else:  # no subset could hold every level, so the robust start is refined in their place
        parameters += rank(problem.effects, np.ones(problem.n, dtype=bool))
        codes = [each.rows for each in find_suspects(design).suspects if each.is_code]
        start = absorbed_start(problem, np.concatenate(codes) if codes else None).coefs
        tol, steps = tolerance(problem, 1e-2), _S_STEPS
    target, factors = 0.5 * (1 - parameters / problem.nobs), shrinkage(problem, by_precision=True)

    def rescale(resid: Array, _: Array) -> Array:
        scale = m_scale(np.abs(resid) / factors, c, target, cases=problem.case_weights)
        return np.maximum(scale, EXACT)[:, None]

    rule = Weighting(partial(bisquare_weight, c=c), pi=factors, rescale=rescale)
    fit = irls(columns_of(problem), problem.y, start, 1.0, rule, tol=tol, maxiter=steps)
    return fit.coefs, float(fit.scale[0, 0])


@known_options
def mm(
    formula: str,
    data: Any,
    *,
    tuning: float | None = None,
    efficiency: float | None = None,
    maxiter: int = 1000,
    cov_type: str | None = None,
    cov_kwds: dict[str, Any] | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    absorb: Any = None,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> RegressionResults:
    """Fit an MM-estimator, which is an M-estimator that starts from an S-estimator and its scale.

    As in R's ``lmrob``, the S-estimator has a breakdown point of 50%, and the M-estimator uses the
    bisquare function. The results' ``scale`` is that of the S-estimator. The default standard
    errors allow for unequal variances, as lmrob's do, but by another formula; see
    :doc:`/statistics`.

    Parameters
    ----------
    formula, data, weights, freq_weights, sampling_weights, absorb, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    tuning : float, optional
        The bisquare tuning constant of the M-estimator. The default, 4.685061, gives an efficiency
        of 95% at normal errors.
    efficiency : float, optional
        The efficiency that the fit should have at normal errors, such as 0.85. This is another way
        to set ``tuning``.
    maxiter : int
        The largest number of steps of iteratively reweighted least squares.
    cov_type, cov_kwds
        As in :func:`cbireg.cbi`, except that ``"v2"`` is not available.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> methods.mm("log_light ~ log_temp", datasets.load("stars_cyg")).params.round(2).tolist()
    [-4.97, 2.25]
    """
    model = MM._from_frame(formula, data, DataOptions.among(locals()))
    return model.fit(
        tuning=tuning, efficiency=efficiency, maxiter=maxiter, cov_type=cov_type, cov_kwds=cov_kwds
    )
