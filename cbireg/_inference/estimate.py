"""A solution in the user's units and row order, with every reason to doubt it."""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._core.linalg import tame_weights, wls
from cbireg._core.problem import Problem
from cbireg._core.types import Array, Mask
from cbireg._design.design import Design
from cbireg._inference.doubts import find_doubts
from cbireg._inference.solution import Solution
from cbireg.exceptions import DataError, FitWarning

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
        doubts=find_doubts(design, solution, rejected),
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
