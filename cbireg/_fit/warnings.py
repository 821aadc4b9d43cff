"""The warnings that a fit deserves."""

from functools import cache

import numpy as np

from cbireg._causes.diagnosis import all_slipped, diagnosers
from cbireg._core import constants
from cbireg._core.linalg import gram, make_estimable
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.types import Array, Mask
from cbireg._design.design import Design
from cbireg._design.values import item
from cbireg._fit.solution import Solution
from cbireg._fit.symptoms import find_symptoms, how_counted, share_of
from cbireg._formula.recipe import Recipe
from cbireg._text import advice, counted, first_few, percent, row_list
from cbireg.exceptions import ConvergenceWarning, ExactFitWarning, FitWarning

# A fit warns if this share of the sampling weight lies in a few rows, of at most this number.
_HEAVY, _MOST_HEAVY_ROWS = 0.4, 20
_MOST_NAMED, _ROWS_WIDTH = 5, 40


def find_warnings(
    design: Design, solution: Solution, rejected: Mask, params: Array, sigmas: Array
) -> tuple[FitWarning, ...]:
    """Return the warnings that a solution deserves. The other arguments are in the user's terms."""

    @cache
    def slipped() -> Mask:
        rows = np.zeros(len(rejected), dtype=bool)
        # A fit runs the user's own functions only once, and trying repairs would run them again.
        if isinstance(design.recipe, Recipe) and any(
            map(callable, design.recipe.training.others.values())
        ):
            return rows
        for each in all_slipped(diagnosers(design, params, sigmas, rejected)):
            rows[each.rows] = True
        return rows

    n, count = design.nobs, round(np.sum(rejected * design.counts))
    given = (*design.warnings, *_heavy_rows(design))
    if not np.any(solution.resid_root):
        rows = f"{n - count} of {n} rows" if count else f"all {n} rows"
        others = f" The other {count} are reported as outliers." if count else ""
        if count == 1:
            others = " The other one is reported as an outlier."
        message = (
            f"Exact fit: {rows} lie on the fitted model, so the scale and standard errors are 0."
        )
        return (*given, ExactFitWarning(message + others + how_counted(design, idle_too=True)))
    warnings = [*given, *solution.warnings]
    if solution.failure:
        warnings.append(ConvergenceWarning(f"{solution.failure}."))
    problem = design.problem  # the rows that the slopes rest on
    share = problem.share(solution.rejected)
    if share > constants.NEAR_BREAKDOWN or (
        share > constants.MANY_REJECTED and _are_outliers(design, solution)
    ):
        warnings.append(_many_rejected(design, share, slipped()))
    elif design.suspects and np.sum(rejected * design.cases) > constants.MANY_REJECTED * n:
        warnings.append(_many_suspect(design, rejected))
    warnings += map(FitWarning, find_symptoms(design, solution, slipped))
    if count:
        warnings += _emptied_levels(design, rejected)
        warnings += _lost_levels(design, rejected) or _lost_terms(design, solution.weights)
    return tuple(warnings)


def _are_outliers(design: Design, solution: Solution) -> bool:
    """Tell whether the many rejections say something of the data.

    A method that trims, or one whose tuning has a warning already, sheds that many rows from a
    small clean sample. For those, only the rows that lie far off count.
    """
    problem = design.problem
    if not (solution.warnings or solution.trims):
        return True
    cutoffs = BISQUARE_TUNING * solution.scales[:, None]
    far = np.abs(problem.y - solution.coefs @ problem.x.T) > cutoffs
    return problem.share(far.any(axis=0) & solution.rejected) > constants.MANY_REJECTED


def _heavy_rows(design: Design) -> list[FitWarning]:
    """Warn if a few rows hold as much of the sampling weight as a robust fit can reject."""
    if not design.sampled:
        return []
    n, heaviest = design.nobs, np.argsort(-design.cases, kind="stable")
    few = min(max(n // 20, 3), n // 5, _MOST_HEAVY_ROWS)
    shares = np.cumsum(design.cases[heaviest[:few]]) / n
    if not (shares >= _HEAVY).any():
        return []
    count = int(np.argmax(shares >= _HEAVY)) + 1
    rows = row_list(design.index[heaviest[:count]], _ROWS_WIDTH)
    return [
        FitWarning(
            f"{percent(shares[count - 1])} of the sampling weight lies in {count} of the {n:,} "
            f"rows ({rows}). No fit can resist an error in so much of the weight, and the standard "
            "errors are unreliable. " + advice("Check those rows, or trim the weights.")
        )
    ]


def _many_rejected(design: Design, share: float, slipped: Mask) -> FitWarning:
    amount = "over a quarter"
    if share > constants.NEAR_BREAKDOWN:
        amount = f"{'past' if share > 0.5 else 'near'} the limit of one half"
    n = design.problem.nobs
    rejected = f"{round(share * n):,} of {n:,} rows are"
    if design.sampled:
        rejected = f"{percent(share)} of {share_of(design)}"
    account = (
        "The data may hold two populations, or the model may lack a term, a curve or a transform."
    )
    if 2 * np.sum(slipped * design.cases) > share * n:
        account = "Most of them seem to have a wrong value, such as one in another unit."
    return FitWarning(
        f"{rejected} rejected, which is {amount}.{how_counted(design)} {account} "
        + advice("Try explain(data) to see what these rows share.")
    )


def _many_suspect(design: Design, rejected: Mask) -> FitWarning:
    every, suspect = (np.sum(rows * design.cases) for rows in (rejected, design.suspect_rows))
    amount, part = f"{every:,.0f} of {design.nobs:,} rows are", f"{suspect:,.0f} of them"
    if design.sampled:
        amount = f"{percent(every / design.nobs)} of {share_of(design)}"
        part = f"{percent(suspect / every)} of that"
    amount += " rejected" if suspect == every else f" rejected, {part}"
    return FitWarning(
        f"{amount} for a suspect value.{how_counted(design, idle_too=True)} The fit describes the "
        "rows that are left, which may differ in kind from those that lack a true value."
    )


def _lost_levels(design: Design, rejected: Mask) -> list[FitWarning]:
    lost = []
    for name, factor in design.groups().items():
        cases = design.cases * ~design.suspect_rows
        sizes, counts = (np.bincount(factor.values, each) for each in (cases, cases * rejected))
        for code in np.flatnonzero(2 * counts > sizes):
            amount = f"{counts[code]:.0f} of {sizes[code]:.0f} rows"
            if design.sampled:
                amount = f"{percent(counts[code] / sizes[code])} of its weight"
            lost.append(f"{name} = {item(factor.levels, int(code))} ({amount})")
    if not lost:
        return []
    levels = first_few(lost, _MOST_NAMED)
    message = f"Most of a level is rejected, so its effect is doubtful: {levels}."
    return [FitWarning(message + how_counted(design, idle_too=not design.suspects))]


def _emptied_levels(design: Design, rejected: Mask) -> list[FitWarning]:
    """Name the absorbed levels with no row kept. Among thousands, a lost majority is no news."""
    lost = []
    for name, factor in design.absorbed.items():
        empty = np.flatnonzero(np.bincount(factor.values, ~rejected) == 0)
        if len(empty):
            some = first_few([str(level) for level in factor.levels[empty]], _MOST_NAMED)
            lost.append(f"{counted(len(empty), 'level')} of {name} ({some})")
    message = (
        f"Every row is rejected in {' and in '.join(lost)}. Such an effect is only a median of "
        "rows that disagree; the slopes do not depend on it."
    )
    return [FitWarning(message)] if lost else []


def _lost_terms(design: Design, weights: Array) -> list[FitWarning]:
    problem = design.problem
    if not problem.has_levels:
        return []
    kept = weights > 0
    if (make_estimable(problem.d, kept, np.zeros(problem.n)) == kept).all():
        return []
    names = np.array(design.exog_names)[~problem.continuous]
    empty = [str(name) for name in names[np.diag(gram(problem.d, kept)) == 0]]
    lost = first_few(empty, _MOST_NAMED) or "every coefficient"
    return [FitWarning(f"The rows kept do not determine {lost}.")]
