"""The one-step estimators S1S (Schweppe's) and M1S (Mallows'), which take one step from LTS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbireg._core.linalg import gram, inverse, leverages, make_estimable
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING, bisquare_weight
from cbireg._core.scale import chi2_quantile, mad_about_zero
from cbireg._core.scatter import regressor_distances
from cbireg._core.types import Array
from cbireg._covariance.equations import Equations
from cbireg._design.selection import DataOptions
from cbireg._fit.model import Model, fit_method
from cbireg._fit.solution import Solution, exact_solution
from cbireg._options import known_options
from cbireg._results.regression import RegressionResults
from cbireg._start.exact import exact_fit
from cbireg._supports import Supports
from cbireg._text import advice, counted
from cbireg.exceptions import FitWarning
from cbireg.methods._lts import TrimmedFit, trimmed_fit
from cbireg.methods._psi import Psi, choose_psi

_LEVEL = 0.975
# A value in a discrete column has leverage beyond this many of the column's typical deviations.
_REMOTE = 10.0
# The textbook step must lower the loss by this share of what a reweighted step would.
_LEAST_GAIN = 0.5
# A step may leave at most this many times the median residual of LTS, or of a plain bisquare step.
_MOST_SPREAD = 1.5
_MOST_HALVINGS = 20


@dataclass(frozen=True)
class Form:
    """How leverage weights enter. Both parts are functions of psi, r / sigma and pi."""

    terms: Callable[[Problem, Psi, Array, Array], tuple[Array, Array]]  # weights and derivatives
    loss: Callable[[Psi, Array, Array], Array]


def lts_start(problem: Problem) -> tuple[TrimmedFit, float]:
    """Return the LTS fit, with Rousseeuw and Leroy's scale for its residuals."""
    fit = trimmed_fit(problem, problem.h)
    # Each discrete column zeroes one residual, whatever the errors are.
    skip = max(problem.d.shape[1] - 1, 0)
    return fit, (1 + 5 / (problem.n - problem.p)) * float(mad_about_zero(fit.resid, skip))


def mallows_weights(problem: Problem) -> Array:
    """Return min(1, cutoff / d²), and less still for a wild value in a discrete column."""
    cutoff = chi2_quantile(_LEVEL, max(problem.z.shape[1], 1))
    remoteness = np.square(problem.d / _REMOTE).max(axis=1, initial=1)
    return 1 / np.maximum(regressor_distances(problem) / cutoff, remoteness)


def _safe_step(
    problem: Problem, psi: Psi, form: Form, scaled: Array, pi: Array
) -> tuple[Array, str, tuple[FitWarning, ...]]:
    """Return the step from LTS in units of sigma, its name for the summary, and any warning.

    The textbook step is (X'psi'X)^-1 X'Wu, for the scaled residuals u. If few rows have a positive
    psi' in some direction, it overshoots. The reweighted step has W in place of psi', and always
    lowers the loss. Neither heeds the rows with small leverage weights pi, so a step must also not
    raise the median residual too far. If both do, the reweighted step is halved until it does not.
    """
    x = problem.x

    def step(weights: Array, derivatives: Array) -> Array:
        return (weights * scaled) @ x @ inverse(gram(x, derivatives))

    def gain(move: Array) -> float:
        return float((form.loss(psi, scaled, pi) - form.loss(psi, scaled - x @ move, pi)).sum())

    def spread(move: Array) -> float:
        return float(mad_about_zero(scaled - x @ move, problem.p - 1))

    weights, derivatives = form.terms(problem, psi, scaled, pi)
    textbook = step(weights, derivatives)
    reweighted = step(weights, weights)
    plain = bisquare_weight(scaled)
    bound = _MOST_SPREAD * max(spread(step(plain, plain)), spread(np.zeros(problem.p)))
    if gain(textbook) >= _LEAST_GAIN * gain(reweighted) and spread(textbook) <= bound:
        return textbook, "one step", ()
    if spread(reweighted) <= bound:
        return reweighted, "one reweighted step", ()
    halved = (reweighted / 2**k for k in range(1, _MOST_HALVINGS))
    count, cause = int(np.sum(pi < 0.5)), ""
    if count:
        cause = (
            f" It gives little say to {counted(count, 'leverage point')} among {problem.n} rows."
        )
    warning = FitWarning(
        f"The step from LTS was cut short, because it fitted most rows far worse.{cause} "
        + advice("Compare with mm or cbi.")
    )
    short = next((move for move in halved if spread(move) <= bound), np.zeros(problem.p))
    return short, "a shortened step", (warning,)


def fit_one_step(
    model: Model, psi: Psi, form: Form, cov_type: str, cov_kwds: Any
) -> RegressionResults:
    """Step once from LTS."""
    choice = model._covariance(cov_type, cov_kwds)
    problem = model._problem()
    if (exact := exact_fit(problem)) is not None:
        return RegressionResults(model, exact_solution(problem, exact), choice=choice)
    x, n, p = problem.x, problem.n, problem.p
    start, scale = lts_start(problem)
    pi = mallows_weights(problem)
    step, words, warnings = _safe_step(problem, psi, form, start.resid / scale, pi)
    coefs = start.coefs + scale * step

    scaled = (problem.y - coefs @ x.T)[0] / scale
    weights, derivatives = form.terms(problem, psi, scaled, pi)
    # A row that the fit follows closely, as in a rare level, hides part of its error.
    hat = np.minimum(derivatives * leverages(x, derivatives), 1) * (weights > 0)
    typical = form.terms(problem, psi, np.ones(n), pi)[0]
    scores = np.hypot(weights * scaled, np.sqrt(hat) * typical)
    equations = Equations(x, weights, scores, derivatives, 1.0)
    root = equations.root(equations.cross(np.square(scores)))
    rejected = np.abs(scaled) > BISQUARE_TUNING
    solution = Solution(
        coefs,
        weights,
        rejected,
        scale,
        scale,
        root,
        n - p,
        warnings=warnings,
        derivatives=derivatives,
    )
    return RegressionResults(model, solution, f"{psi.name}, {words} from LTS.", choice)


class S1S(Model):
    """Schweppe's one-step estimator (S1S) on arrays, ``S1S(endog, exog).fit()``; see :func:`s1s`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> data = datasets.load("one_outlier").assign(const=1.0)
    >>> methods.S1S(data["y"], data[["const", "x"]]).fit().outliers.tolist()
    [9]
    """

    _name = "S1S"
    _supports = Supports(covariances=("sandwich",))

    @fit_method
    def fit(
        self,
        *,
        psi: Any = "huber",
        tuning: float | None = None,
        cov_type: str = "sandwich",
        cov_kwds: dict[str, Any] | None = None,
    ) -> RegressionResults:
        """Fit the model. The options are those of :func:`s1s`."""
        return fit_one_step(
            self, choose_psi(psi, tuning), Form(_schweppe_terms, _schweppe_loss), cov_type, cov_kwds
        )


def _schweppe_terms(problem: Problem, psi: Psi, scaled: Array, pi: Array) -> tuple[Array, Array]:
    """Return each row's weight in the score, and in the matrix of derivatives."""
    # A level whose rows are all in the tails would have no derivative to step along.
    derivatives = np.maximum(psi.derivative(scaled / pi), 0)
    derivatives[make_estimable(problem.x, derivatives > 0, np.abs(scaled)) & (derivatives == 0)] = 1
    return psi.weight(scaled / pi), derivatives


def _schweppe_loss(psi: Psi, scaled: Array, pi: Array) -> Array:
    return pi * pi * psi.loss(scaled / pi)


@known_options
def s1s(
    formula: str,
    data: Any,
    *,
    psi: Any = "huber",
    tuning: float | None = None,
    cov_type: str = "sandwich",
    cov_kwds: dict[str, Any] | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> RegressionResults:
    """Fit Schweppe's one-step estimator (S1S), of Coakley and Hettmansperger (1993).

    It takes one Newton step from least trimmed squares (LTS) toward a bounded influence fit. If LTS
    has the coefficients b, the residuals r and the scale σ, the estimate is::

        b + σ (X'BX)⁻¹ X'(π ψ(u)),    u = r / (π σ)

    B is the diagonal matrix of the derivatives ψ'(u). A row's leverage weight π is min(1, c / d²),
    where d is its robust distance in the regressors, by the minimum covariance determinant, and c
    is the 0.975 chi-square quantile. A leverage point that lies close to the fit keeps its weight.

    If the step overshoots, a step of reweighted least squares replaces it, and the summary says so.
    ``outliers`` lists the rows that lie more than 4.685σ from the fit.

    Parameters
    ----------
    formula, data, weights, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    psi, tuning
        As in :func:`m`.
    cov_type, cov_kwds
        ``"sandwich"`` is the method's own sandwich covariance. It is corrected for leverage, so
        that it does not understate the error for a factor level with few rows. The sandwich
        covariances of :func:`cbireg.cbi` can also be named.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> methods.s1s("y ~ x1 + x2 + x3", datasets.load("hbk")).outliers.tolist()
    [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    """
    model = S1S._from_frame(formula, data, DataOptions.among(locals()))
    return model.fit(psi=psi, tuning=tuning, cov_type=cov_type, cov_kwds=cov_kwds)


class M1S(Model):
    """Mallows' one-step estimator (M1S) on arrays, ``M1S(endog, exog).fit()``; see :func:`m1s`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> data = datasets.load("one_outlier").assign(const=1.0)
    >>> methods.M1S(data["y"], data[["const", "x"]]).fit().outliers.tolist()
    [9]
    """

    _name = "M1S"
    _supports = Supports(covariances=("sandwich",))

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
        return fit_one_step(
            self, choose_psi(psi, tuning), Form(_mallows_terms, _mallows_loss), cov_type, cov_kwds
        )


def _mallows_terms(problem: Problem, psi: Psi, scaled: Array, pi: Array) -> tuple[Array, Array]:
    """Return each row's weight in the score, and in the matrix of derivatives."""
    weights = pi * psi.weight(scaled)
    # Leverage points without weight would claim information that they do not give.
    counted = pi * make_estimable(problem.x, weights > 0, np.abs(scaled))
    mean_derivative = max(float(counted @ psi.derivative(scaled) / counted.sum()), 1 / problem.n)
    return weights, counted * mean_derivative


def _mallows_loss(psi: Psi, scaled: Array, pi: Array) -> Array:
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
    """Fit Mallows' one-step estimator (M1S), of Simpson, Ruppert and Carroll (1992).

    It takes one scoring step from least trimmed squares (LTS) toward a bounded influence fit. If
    LTS has the coefficients b, the residuals r and the scale σ, the estimate is::

        b + σ (a X'PX)⁻¹ X'(π ψ(u)),    u = r / σ

    A row's leverage weight π is min(1, c / d²), where d is its robust distance in the regressors,
    by the minimum covariance determinant, and c is the 0.975 chi-square quantile. P is a diagonal
    matrix that holds π for each row with a positive robustness weight, and 0 for the others. The
    number a is the mean of the derivatives ψ'(u), weighted by P. Every leverage point is
    downweighted, even one that lies close to the fit.

    If the step overshoots, a step of reweighted least squares replaces it, and the summary says so.
    ``outliers`` lists the rows that lie more than 4.685σ from the fit.

    Parameters
    ----------
    formula, data, weights, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    psi, tuning
        As in :func:`m`.
    cov_type, cov_kwds
        ``"sandwich"`` is the method's own sandwich covariance. It is corrected for leverage, so
        that it does not understate the error for a factor level with few rows. The sandwich
        covariances of :func:`cbireg.cbi` can also be named.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> methods.m1s("y ~ x1 + x2 + x3", datasets.load("hbk")).outliers.tolist()
    [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    """
    model = M1S._from_frame(formula, data, DataOptions.among(locals()))
    return model.fit(psi=psi, tuning=tuning, cov_type=cov_type, cov_kwds=cov_kwds)
