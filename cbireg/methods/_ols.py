"""Ordinary least squares."""

from typing import Any

import numpy as np

from cbireg._core.exact import ExactFit, on_plane
from cbireg._core.linalg import wls
from cbireg._design.options import known_options
from cbireg._inference.cov_options import choose_covariance
from cbireg._inference.model import Model, fit_method
from cbireg._inference.solution import Solution, exact_solution, least_squares_solution
from cbireg._results.regression import RegressionResults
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

    @fit_method
    def fit(
        self,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
    ) -> RegressionResults:
        """Fit the model. The options are those of :func:`ols`."""
        choice = choose_covariance(self._design, cov_type, cov_kwds, ("nonrobust",))
        return RegressionResults(self, _least_squares(self), choice=choice)


class MultivariateOLS(Model):
    """Least squares for several responses, as the baseline of a comparison."""

    _name = "OLS"
    _several_responses = True

    @fit_method
    def fit(self) -> MultivariateResults:
        """Fit the model."""
        return MultivariateResults(self, _least_squares(self))


def _least_squares(model: Model) -> Solution:
    problem = model._problem(len(model.exog_names) + 1)
    if problem.clipped:
        raise DataError(f"OLS would overflow: {model._design.largest_value()}.")
    everything = np.ones(problem.n, dtype=bool)
    coefs = wls(problem.x, problem.y, everything)
    if on_plane(problem, coefs).all():
        return exact_solution(problem, ExactFit(coefs, everything))
    return least_squares_solution(problem, coefs, everything)


@known_options
def ols(
    formula: str,
    data: Any,
    *,
    cov_type: str = "nonrobust",
    cov_kwds: dict[str, Any] | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> RegressionResults:
    """Fit ordinary least squares, or with ``weights`` weighted least squares.

    The numbers are statsmodels', except that ``scale`` is sigma and not its square, and that
    tests use t and F with every covariance.

    Parameters
    ----------
    formula, data, weights, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    cov_type, cov_kwds
        ``"nonrobust"``, or a sandwich as in :func:`cbireg.cbi`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> methods.ols("y ~ x", datasets.load("one_outlier")).params.round(3).tolist()
    [119.895, -4.84]
    """
    model = OLS.from_formula(formula, data, subset, missing, weights=weights, collinear=collinear)
    return model.fit(cov_type=cov_type, cov_kwds=cov_kwds)
