"""A fit against least squares: Hausman's test, and the summary's note on their difference."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from cbireg._absorb.columns import least_squares, residuals, within
from cbireg._caller import issued
from cbireg._core.cases import effective_size
from cbireg._core.linalg import gram, inverse_root, leverages, triangle
from cbireg._core.problem import Problem, constant_coefs
from cbireg._core.types import Array
from cbireg._covariance.equations import Equations
from cbireg._design.design import Design
from cbireg._fit.estimate import (
    apart_from,
    estimating_equations,
    joint_size_warnings,
    wald_statistic,
)
from cbireg._fit.fit import Fit
from cbireg._fit.symptoms import is_smooth_tail
from cbireg._labels import Labels
from cbireg._storable import Storable
from cbireg._supports import methods_that
from cbireg._tables import Summary, Table
from cbireg._text import advice, counted, number, p_value, paragraph, t_ratio, to_error
from cbireg.exceptions import DataError, OptionError

# A difference matters beyond so many standard errors, and beyond this share of the coefficient or
# of sigma. On normal errors its standard deviation is about a quarter of a standard error.
_ERRORS, _SHARE = 2.0, 0.05
# At this many residual df, twice as many errors are needed, as one row can then move a clean fit.
_FEW_DF = 10
_MOST_NAMED = 3
_FINEST = 1e-4  # A mean that is far off is not quoted to much less than this share of the miss.


@dataclass(frozen=True)
class LeastSquares:
    """Least squares on all the rows of a design."""

    params: Array  # in the user's units
    resid: Array  # in those of the design's `raw_problem`

    @classmethod
    def of(cls, design: Design) -> "LeastSquares":
        """Fit it."""
        problem = design.raw_problem
        coefs = least_squares(problem, problem.y, np.ones(problem.n))
        return cls(problem.user_coefs(coefs[:, : problem.p])[0], residuals(problem, coefs)[0])

    def errors(self, design: Design) -> Array:
        """Return classical standard errors, s sqrt(diag((X'X)^-1)), to print `params` by."""
        problem = within(design.raw_problem, np.ones(len(self.resid)) * design.raw_problem.cases)
        cases = np.ones(problem.n) * problem.cases
        scale = np.sqrt(cases @ np.square(self.resid) / problem.nobs) * problem.y_map.spread
        directions = problem.user_directions(inverse_root(gram(problem.x, cases)).T)
        return np.asarray(scale * np.linalg.norm(directions, axis=0))


def difference_root(fit: Fit, plain: LeastSquares) -> tuple[Array, Array]:
    """Return a root of the covariance of the fit's coefficients less those of least squares.

    A row with the score s in the fit, and the residual r in least squares, moves the difference
    by::

        u = (X'psi'X)^-1 x s - (X'X)^-1 x r

    The covariance is the fit's own kind of sandwich, applied to the u. Unlike Hausman's (1978)
    difference of two covariances, it cannot be negative. The (n, p) moves u are returned too.
    """
    design, estimate = fit.design, fit.estimate
    ones = np.ones(design.raw_problem.n)
    problem = within(design.raw_problem, ones * design.raw_problem.cases)
    if problem.clipped:
        raise DataError(f"Least squares would overflow: {design.largest_value()}.")
    robust = estimating_equations(design.problem, estimate)
    # With scores of 1, a meat is just the pattern of correlation and its corrections.
    pattern = Equations(
        problem.x, ones, ones, ones, 1.0, problem.order, problem.absorbed, problem.effects
    )
    pattern = replace(pattern.with_cases(problem.cases, problem.counts), scores=ones)
    ours = design.problem.user_rows(_moves(design.problem, robust, robust.scores))[problem.order]
    moves = ours - _moves(problem, pattern, plain.resid * problem.cases)
    each = moves / np.sqrt(problem.counts * ones)[:, None]  # their squares add as the copies' do
    estimator = fit.sandwich_estimator()
    if estimator is None:  # one variance: every row has the same mean square of its difference
        unit = _moves(problem, pattern, np.sqrt(pattern.weights))
        mean_square = np.square(each / np.linalg.norm(unit, axis=0)).sum() / problem.p
        return triangle(unit).T * np.sqrt(mean_square * problem.nobs / pattern.df), each
    meats = estimator.difference_meats(pattern)
    spreads = np.maximum(np.abs(moves).max(axis=0), 1e-300)
    values, vectors = np.linalg.eigh(sum(meat.cross(moves / spreads) for meat in meats))
    values = np.where(values > 1e-14 * values[-1], values, 0)
    return spreads[:, None] * vectors * np.sqrt(values), each


def effective_df(moves: Array) -> float:
    """Return the degrees of freedom q² / (q - sum(h²)), for the leverages h of (n, q) moves.

    A few large residuals make both the difference and its estimated covariance, so the Wald
    statistic varies less than a chi-square. Over random signs of the rows, it has mean q and
    variance 2 (q - sum(h²)). Divided by q, it is then about F, on these degrees of freedom and
    infinitely many.
    """
    q, hat = moves.shape[1], leverages(moves, np.ones(len(moves)))
    return q * q / max(q - float(hat @ hat), q / 4)


def _moves(problem: Problem, equations: Equations, scores: Array) -> Array:
    """Return how far each row's score moves each of the user's coefficients."""
    directions = problem.user_directions(equations.inverse_derivative()) * problem.y_map.spread
    return np.where(scores[:, None] == 0, 0, equations.x @ directions * scores[:, None])


class HausmanTest(Storable):
    """A test of a robust fit against least squares, from :meth:`cbireg.Results.hausman_test`.

    It prints as text or HTML.

    Examples
    --------
    >>> from cbireg import cbi, datasets
    >>> test = cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).hausman_test()
    >>> test.table.columns.tolist(), test.pvalue < 0.001
    (['coef', 'ols', 'difference', 'std_err', 't', 'pvalue'], True)
    """

    def __init__(self, fit: Fit) -> None:
        design, estimate = fit.design, fit.estimate
        if not _is_robust(fit):
            others = methods_that(lambda other: other.hausman_test)
            raise OptionError(
                f"hausman_test sets a fit's scores against those of least squares, so it does not "
                f"take {fit.method}. Use {others}."
            )
        if not fit.scales[0]:
            raise DataError("An exact fit has no errors to test a difference by.")
        plain = LeastSquares.of(design)
        root, moves = difference_root(fit, plain)
        difference = estimate.params[0] - plain.params
        same = not (estimate.weights < 1).any()  # then all that differs is rounding
        if same:
            difference, root = np.zeros_like(difference), np.zeros_like(root)
        errors, self._df_denom = np.linalg.norm(root, axis=1), fit.df_resid_inference
        ratios = np.where(errors > 0, difference / errors, np.nan)
        columns = {
            "coef": estimate.params[0],
            "ols": plain.params,
            "difference": difference,
            "std_err": errors,
            "t": ratios,
            "pvalue": 2 * special.stdtr(self._df_denom, -np.abs(ratios)),
        }
        self._table = pd.DataFrame(columns, design.exog_names)
        contrasts = slope_contrasts(fit)
        chi2, rank = wald_statistic(contrasts @ difference, contrasts @ root)
        self._df_num = float(len(contrasts))
        is_sandwich_of_rows = fit.cov_kind.read is not None and not fit.cov_kind.correlated
        if is_sandwich_of_rows and len(contrasts) > 1 and not same:
            self._df_num, self._df_denom = effective_df(moves @ contrasts.T), np.inf
        self._statistic = 0.0 if same else chi2 / rank if rank == len(contrasts) else np.nan
        doubts = []
        # Among independent rows, a few that make both d and V bound the statistic instead.
        if fit.cov_kind.correlated and self._statistic > 0:
            doubts = joint_size_warnings(design, estimate, {"the differences": contrasts})
        self._summary = self._describe(fit, plain.errors(design), issued(doubts))

    def __repr__(self) -> str:
        return self._summary.as_text()

    def _repr_html_(self) -> str:
        return self._summary.as_html()

    @property
    def table(self) -> pd.DataFrame:
        """The test of each coefficient on its own.

        ``coef`` is the robust estimate, ``ols`` is that of least squares, and ``difference`` is the
        first minus the second. ``std_err``, ``t`` and ``pvalue`` refer to the difference.
        """
        return self._table.copy()

    @property
    def statistic(self) -> float:
        """The F statistic of the joint test, d'V⁻¹d / q.

        Here d holds the differences in the q slopes, and V is their covariance. The statistic is
        NaN if V is singular.
        """
        return self._statistic

    @property
    def pvalue(self) -> float:
        """The p-value of `statistic`."""
        if np.isinf(self._df_denom):
            return float(special.chdtrc(self._df_num, self._df_num * self._statistic))
        return float(special.fdtrc(self._df_num, self._df_denom, self._statistic))

    @property
    def df_num(self) -> float:
        """The numerator degrees of freedom of `statistic`.

        They are the number of slopes, q. They are raised above q if there are several slopes and
        the covariance allows for unequal variances among independent rows. A few large residuals
        can then dominate both the differences and their covariance, so that the statistic varies
        less than it would on q degrees of freedom. :doc:`/statistics` has the formula.
        """
        return self._df_num

    @property
    def df_denom(self) -> float:
        """The denominator degrees of freedom of `statistic`.

        They are the fit's ``df_resid_inference``, or infinity if `df_num` is raised.
        """
        return self._df_denom

    def summary(self) -> Summary:
        """Return the tests as a printable table, which has ``as_latex()`` and ``as_csv()``."""
        return self._summary

    def _describe(self, fit: Fit, plain_errors: Array, doubts: list[str]) -> Summary:
        rows = []
        for at, (name, ours, theirs, gap, error, t, p) in enumerate(self._table.itertuples()):
            # Each estimate has its own digits, and any more that it takes to show the difference.
            pairs = (ours, fit.errors[0, at]), (theirs, plain_errors[at])
            cells = [to_error(value, min(own, error or own), 2) for value, own in pairs]
            cells += [to_error(value, error, 2) for value in (gap, error)]
            rows.append([name, *cells, t_ratio(t, 2), p_value(p)])
        heading = ["", fit.method, "OLS", "difference", "std err", "t", "P>|t|"]
        tested = "the intercept" if not fit.df_model else "all but the intercept"
        tested = "all" if fit.df_model == len(rows) else tested
        joint = (
            f"Jointly, {tested}: F({self._df_num:.3g}, {self._df_denom:.0f}) = "
            f"{number(self._statistic, 2)}, p-value {p_value(self.pvalue)}. The standard errors "
            f"follow the fit's covariance ({fit.cov_type})."
        )
        caution = (
            "A large p-value does not show that the two agree: a few outliers make least squares "
            "both wrong and uncertain."
        )
        notes = [joint] if self.pvalue < 0.05 else [joint, caution]
        if np.isnan(self._statistic):
            notes = [
                "There is no joint test, as the covariance of the differences is singular. With "
                "clusters, there must be more of them than slopes."
            ]
        title = f"The {fit.title} against least squares"
        return Summary(title, [Table(heading, rows, "lrrrrrr"), *notes, *doubts])


def slope_contrasts(fit: Fit) -> Array:
    """Return the contrasts that the joint test covers, as the rows of a matrix.

    They are all but the intercept, which skewed errors alone would move. In a model of nothing
    else, it is the intercept.
    """
    problem = fit.design.problem
    level = constant_coefs(problem)
    if level is None or problem.p == 1:
        return np.eye(problem.p)
    ones = problem.user_directions(level[None])[0]
    ones[np.abs(ones) < 1e-9 * np.abs(ones).max()] = 0
    return apart_from(ones)


def _is_robust(fit: Fit) -> bool:
    """Tell whether the test applies. A fit of 0.1 whose psi was not restored has no equations."""
    return fit.supports.hausman_test and bool(fit.estimate.formulas)


@np.errstate(all="ignore")
def least_squares_note(fit: Fit, rename: Labels) -> list[str]:
    """Say so if least squares gives another coefficient, or fitted values of another mean."""
    if not _is_robust(fit) or not fit.scales[0] or fit.design.raw_problem.clipped:
        return []
    design, problem = fit.design, fit.design.raw_problem
    plain, params, errors = LeastSquares.of(design), fit.params[0], fit.errors[0]
    weights = design.precisions * design.cases
    plain_resid = problem.user_rows(problem.unweigh(plain.resid)) * problem.y_map.spread
    miss = np.average(fit.residuals()[0] - plain_resid, weights=weights)
    error = fit.scales[0] / np.sqrt(weights.sum())
    if design.sampled:
        error *= np.sqrt(design.nobs / effective_size(design.cases))
    needed = _ERRORS * (1 + _FEW_DF / fit.df_resid)
    # The fitted values of rows with a suspect value mean nothing, and so neither does their mean.
    misses = not design.suspects and abs(miss) > max(
        error * needed, _SHARE * fit.scales[0] * np.sqrt(design.nobs / weights.sum())
    )
    moves = np.abs(plain.params - params)
    moves = np.where(moves > _SHARE * np.abs(params), moves / errors, 0)
    if problem.constant is not None and problem.p > 1:
        moves[problem.constant] = 0
    count = int(np.sum(moves > (needed / 2 if misses else needed)))
    differing, sentences = np.argsort(-moves, kind="stable")[:count], []
    if count:
        plain_errors = plain.errors(design)
        named = [
            f"{rename(design.exog_names[at])} = {to_error(plain.params[at], plain_errors[at], 2)}, "
            f"not {to_error(params[at], errors[at], 2)}"
            for at in differing[:_MOST_NAMED]
        ]
        if left := count - len(named):
            named.append(f"it differs in {counted(left, 'more coefficient')}")
        gives = f"Least squares gives {'; '.join(named)}"
        sentences.append(gives + advice("; see hausman_test()") + ".")
    if misses:
        fitted = np.average(fit.fitted_values()[0], weights=weights)
        # Without a constant, least squares need not have the response's mean either.
        centred = abs(np.average(plain_resid, weights=weights)) < error / 100
        other = f"{rename(design.endog_names[0])} averages" if centred else "those of least squares"
        ours = to_error(fitted, error, 2)
        theirs = to_error(fitted + miss, max(error, _FINEST * abs(miss)), 2)
        opening = (
            "The" if design.weights is None and not design.sampled else "With the weights, the"
        )
        sentences.append(f"{opening} fitted values average {ours}, but {other} {theirs}.")
        is_transformed = design.formula and "(" in design.endog_names[0].removeprefix("Q(")
        if is_smooth_tail(np.sign(miss) * fit.scaled_residuals()[design.representative_rows()]):
            sentences.append(
                f"The errors have a long {'upper' if miss > 0 else 'lower'} tail, so this fit "
                "describes the typical row. Means and totals need least squares"
                + (", and the response untransformed." if is_transformed else ".")
            )
    return ["Note: " + paragraph(sentences)] if sentences else []
