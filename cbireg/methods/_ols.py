"""Ordinary least squares."""

from typing import Any

import numpy as np

from cbireg._absorb.columns import least_squares
from cbireg._design.selection import DataOptions
from cbireg._fit.model import Model, fit_method
from cbireg._fit.solution import Solution, exact_solution, least_squares_solution
from cbireg._options import known_options
from cbireg._results.regression import RegressionResults
from cbireg._start.exact import ExactFit, on_plane
from cbireg._supports import Supports
from cbireg.exceptions import DataError
from cbireg.methods._multivariate import MultivariateResults


class OLS(Model):
    """Least squares in class form, ``OLS(endog, exog).fit(...)``; see :func:`ols`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> data = datasets.load("cbi_example").assign(const=1.0)
    >>> methods.OLS(data["y"], data[["const", "x"]]).fit().outliers.tolist()
    []
    """

    _name = "OLS"
    _supports = Supports(covariances=("nonrobust",), absorb=True, case_weights=True)

    @fit_method
    def fit(
        self,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
    ) -> RegressionResults:
        """Fit the model. The options are those of :func:`ols`."""
        choice = self._covariance(cov_type, cov_kwds)
        return RegressionResults(*_least_squares(self), choice=choice)


class MultivariateOLS(Model):
    """Least squares for several responses, as the baseline of a comparison."""

    _name = "OLS"
    _supports = Supports(several_responses=True)

    @fit_method
    def fit(self) -> MultivariateResults:
        """Fit the model."""
        return MultivariateResults(*_least_squares(self))


def _least_squares(model: Model) -> tuple[Model, Solution]:
    model._design.require_rows(model._name, len(model.exog_names) + 1)
    problem = model._design.raw_problem  # with the idle levels, which dummies would keep too
    if problem.clipped:
        raise DataError(f"OLS would overflow: {model._design.largest_value()}.")
    everything = np.ones(problem.n, dtype=bool)
    fit = ExactFit(least_squares(problem, problem.y, everything), everything).as_fit()
    model, fit = model._settled(fit)
    problem, coefs = model._design.problem, fit.coefs[0]
    if on_plane(problem, coefs).all():
        return model, exact_solution(problem, ExactFit(coefs, everything))
    return model, least_squares_solution(problem, coefs, everything)


@known_options
def ols(
    formula: str,
    data: Any,
    *,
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
    """Fit ordinary least squares, or with ``weights`` weighted least squares.

    The numbers are statsmodels', except that ``scale`` is sigma and not its square, and that
    tests use t and F with every covariance.

    Parameters
    ----------
    formula, data, weights, freq_weights, sampling_weights, absorb, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    cov_type, cov_kwds
        ``"nonrobust"``, the default without sampling weights, or a sandwich as in
        :func:`cbireg.cbi`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> methods.ols("y ~ x", datasets.load("one_outlier")).params.round(3).tolist()
    [119.895, -4.84]
    """
    model = OLS._from_frame(formula, data, DataOptions.among(locals()))
    return model.fit(cov_type=cov_type, cov_kwds=cov_kwds)
