"""Mallows' one-step estimator."""

from typing import Any

import numpy as np

from cbireg._core.linalg import make_estimable
from cbireg._core.problem import Problem
from cbireg._core.types import Array
from cbireg._fit.model import Model, fit_method
from cbireg._options import known_options
from cbireg._results.regression import RegressionResults
from cbireg.methods._one_step import Form, fit_one_step
from cbireg.methods._psi import Psi, choose_psi


class M1S(Model):
    """M1S in class form, ``M1S(endog, exog).fit(...)``; see :func:`m1s`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> data = datasets.load("one_outlier").assign(const=1.0)
    >>> methods.M1S(data["y"], data[["const", "x"]]).fit().outliers.tolist()
    [9]
    """

    _name = "M1S"

    @fit_method
    def fit(
        self,
        *,
        psi: Any = "hampel",
        tuning: float | None = None,
        cov_type: str = "sandwich",
        cov_kwds: dict[str, Any] | None = None,
    ) -> RegressionResults:
        """Fit the model. The options are those of :func:`m1s`."""
        return fit_one_step(self, choose_psi(psi, tuning), Form(_terms, _loss), cov_type, cov_kwds)


def _terms(problem: Problem, psi: Psi, scaled: Array, pi: Array) -> tuple[Array, Array]:
    """Return each row's weight in the score, and in the matrix of slopes."""
    weights = pi * psi.weight(scaled)
    # Leverage points without weight would claim information that they do not give.
    counted = pi * make_estimable(problem.x, weights > 0, np.abs(scaled))
    mean_slope = max(float(counted @ psi.slope(scaled) / counted.sum()), 1 / problem.n)
    return weights, counted * mean_slope


def _loss(psi: Psi, scaled: Array, pi: Array) -> Array:
    return pi * psi.loss(scaled)


@known_options
def m1s(
    formula: str,
    data: Any,
    *,
    psi: Any = "hampel",
    tuning: float | None = None,
    cov_type: str = "sandwich",
    cov_kwds: dict[str, Any] | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> RegressionResults:
    """Fit Mallows' one-step estimator: one step from LTS toward a bounded influence fit.

    The step is by scoring, b + sigma (a X'PX)⁻¹ X'(pi psi(u)), with u = r / sigma. P is pi for
    the rows that have weight, and a their P-weighted mean of psi'(u). Every leverage point is
    downweighted (Simpson, Ruppert and Carroll).
    pi is min(1, chi-square cutoff / d²) for the MCD distance d of the regressors. Where that step
    overshoots, one of reweighted least squares replaces it, and the summary says so.
    ``outliers`` are the rows beyond 4.685 scales.

    Parameters
    ----------
    formula, data, weights, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    psi, tuning
        As in :func:`m`.
    cov_type, cov_kwds
        ``"sandwich"``, which is safe for a rare level, or another as in :func:`cbireg.cbi`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> methods.m1s("y ~ x1 + x2 + x3", datasets.load("hbk")).outliers.tolist()
    [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    """
    model = M1S.from_formula(formula, data, subset, missing, weights=weights, collinear=collinear)
    return model.fit(psi=psi, tuning=tuning, cov_type=cov_type, cov_kwds=cov_kwds)
