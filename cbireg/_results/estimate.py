"""A solution in the user's units and row order, with every reason to doubt it."""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._core.linalg import gram, make_estimable, tame_weights, wls
from cbireg._core.problem import Problem
from cbireg._core.types import Array, Mask
from cbireg._design.design import Design
from cbireg._design.values import item
from cbireg._results.solution import Solution
from cbireg.exceptions import ConvergenceWarning, DataError, ExactFitWarning, FitWarning

_NEAR_BREAKDOWN = 0.45
_MOST_NAMED = 5
_MOST_ROUNDING = 0.1  # of the response's spread


@dataclass(frozen=True)
class Estimate:
    """The numbers behind a results object. The roots are as in `Solution`."""

    params: Array  # (q, p)
    root: Array
    error_root: Array
    resid_root: Array
    weights: Array
    rejected: Mask
    df_model: int
    df_resid: float
    fvalue: float
    error_squares: Array  # weighted sums of squares, per response
    total_squares: Array
    converged: bool
    doubts: tuple[FitWarning, ...]


def to_user_units(design: Design, solution: Solution) -> Estimate:
    """Translate a solution, and look for reasons to doubt it."""
    problem = design.problem
    spread = problem.y_map.spread[:, None]
    params = problem.user_coefs(solution.coefs)
    solution = _check_precision(design, solution)
    error_root = np.atleast_2d(solution.error_root)
    level = _constant_coefs(problem)
    weights = solution.weights if solution.anova_weights is None else solution.anova_weights
    resid = problem.y - solution.coefs @ problem.x.T
    centred = (
        problem.y if level is None else problem.y - (problem.y @ weights / weights.sum())[:, None]
    )
    rejected = problem.user_rows(solution.rejected)
    return Estimate(
        params=params,
        root=problem.user_directions(solution.root.T).T,
        error_root=error_root * spread,
        resid_root=np.atleast_2d(solution.resid_root) * spread,
        weights=problem.user_rows(solution.weights),
        rejected=rejected,
        df_model=problem.p - (level is not None),
        df_resid=float(solution.df_resid),
        fvalue=_overall_f(solution, level) if len(params) == 1 else np.nan,
        error_squares=np.square(resid) @ weights * spread[:, 0] ** 2,
        total_squares=np.square(centred) @ weights * spread[:, 0] ** 2,
        converged=solution.failure is None,
        doubts=_doubts(design, solution, rejected),
    )


def _check_precision(design: Design, solution: Solution) -> Solution:
    """Refuse a fit that floating point cannot hold, and call a scale of mere rounding zero."""
    problem = design.problem
    scales = np.linalg.norm(np.atleast_2d(solution.resid_root), axis=1)
    resolution = problem.resolution(solution.coefs)
    variances = np.square(np.atleast_2d(solution.error_root) * problem.y_map.spread[:, None])
    finite = np.isfinite(problem.user_coefs(solution.coefs)).all() and np.isfinite(variances).all()
    if not (finite and (resolution < _MOST_ROUNDING * np.maximum(scales, 1)).all()):
        raise DataError(
            f"The fit needs more range than floating point has: {design.largest_value()}. "
            "Rescale the column, or correct or drop the row."
        )
    if (scales > resolution / 10).any():
        return solution
    zero = np.zeros((len(scales),) * 2)
    return replace(solution, resid_root=zero, error_root=zero, failure=None)


def _constant_coefs(problem: Problem) -> Array | None:
    """Return the coefficients whose fitted values are all one, if the model has them."""
    if problem.constant is not None:
        return np.linalg.solve(problem.x_map.rotation, np.eye(problem.p)[problem.constant])
    x = problem.x
    typical = tame_weights(x)
    coefs = wls(x, np.ones(problem.n), typical)
    return coefs if (np.abs(1 - x @ coefs) * np.sqrt(typical)).max() < 1e-9 else None


def _overall_f(solution: Solution, level: Array | None) -> float:
    """Return the Wald statistic for "every fitted value is the same", or is zero."""
    if np.linalg.slogdet(solution.root).sign == 0:
        return np.nan
    white = np.linalg.solve(solution.root, solution.coefs[0])
    df = len(white)
    if level is not None:
        flat = np.linalg.solve(solution.root, level)
        white, df = white - flat * (flat @ white) / (flat @ flat), df - 1
    return float(white @ white / (df * np.square(solution.error_root).sum())) if df else np.nan


def _doubts(design: Design, solution: Solution, rejected: Mask) -> tuple[FitWarning, ...]:
    n, count = len(rejected), int(rejected.sum())
    scales = np.abs(np.atleast_2d(solution.resid_root)).sum(axis=1)
    if not scales.any():
        rows = f"{n - count} of {n} rows" if count else f"all {n} rows"
        others = f" The other {count} are reported as outliers." if count else ""
        message = (
            f"Exact fit: {rows} lie on the fitted model, so the scale and standard errors are 0."
        )
        return (ExactFitWarning(message + others),)
    doubts = list(solution.doubts)
    if solution.failure:
        doubts.append(ConvergenceWarning(f"{solution.failure}."))
    if count > _NEAR_BREAKDOWN * n:
        where = "past" if 2 * count > n else "near"
        doubts.append(
            FitWarning(
                f"{count} of {n} rows are rejected, which is {where} the limit of one half. The "
                "data may hold two populations, or the model may be wrong."
            )
        )
    if count:
        doubts += _lost_levels(design, rejected) or _lost_terms(design, solution.weights)
    return tuple(doubts)


def _lost_levels(design: Design, rejected: Mask) -> list[FitWarning]:
    lost = []
    for name, factor in design.groups().items():
        sizes = np.bincount(factor.values)
        counts = np.bincount(factor.values[rejected], minlength=len(sizes))
        lost += [
            f"{name} = {item(factor.levels, int(code))} ({counts[code]} of {sizes[code]} rows)"
            for code in np.flatnonzero(2 * counts > sizes)
        ]
    if not lost:
        return []
    return [
        FitWarning(f"Most of a level is rejected, so its effect is doubtful: {_name_some(lost)}.")
    ]


def _lost_terms(design: Design, weights: Array) -> list[FitWarning]:
    problem = design.problem
    if not problem.has_levels:
        return []
    kept = weights > 0
    if (make_estimable(problem.d, kept, np.zeros(problem.n)) == kept).all():
        return []
    names = np.array(design.exog_names)[~problem.continuous]
    empty = [str(name) for name in names[np.diag(gram(problem.d, kept)) == 0]]
    return [
        FitWarning(f"The rows kept do not determine {_name_some(empty) or 'every coefficient'}.")
    ]


def _name_some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
