"""A test of each row against least squares on the other regular rows.

Robust residuals over a robust scale have no known distribution in a small sample, while
deleted least squares residuals have an exact one. So the robust fit only proposes the rows to
set aside, and those of them that are not significant return to the others.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cbireg._absorb.columns import absorbed_variances, within
from cbireg._absorb.solver import FOR_ROWS, determined
from cbireg._caller import warn_caller
from cbireg._core.linalg import leverages, whitener, wls
from cbireg._core.problem import Problem
from cbireg._core.types import Array, Mask
from cbireg._covariance.equations import ALONE
from cbireg._covariance.heteroskedastic import probed_leverages
from cbireg._design.design import Design
from cbireg._design.table import is_table
from cbireg._fit.fit import Fit
from cbireg._options import check_positive, check_share
from cbireg._postfit.multiplicity import adjusted
from cbireg.exceptions import OptionError

# A rejected row counts as regular unless it is significant at this level, for all rows together.
_LEVEL = 0.05


def outlier_table(
    fit: Fit, method: str, alpha: float, labels: Any, *, order: bool, cutoff: float | None
) -> pd.DataFrame:
    """Test every row. The arguments are those of ``outlier_test``."""
    problem, estimate = fit.design.problem, fit.estimate
    if is_table(method):
        raise OptionError(
            "outlier_test tests the fitted rows. For new rows, call check_rows(data)."
        )
    if labels is not None and len(labels) != fit.row_count:
        raise OptionError(f"labels has {len(labels)} values for {fit.row_count} rows used.")
    if estimate.resid_root.any():
        with np.errstate(all="ignore"):
            student, pvalues = _deletion_tests(fit.design, estimate.rejected)
        for warning in probed_leverages(problem.effects, "outlier_test"):
            warn_caller(warning)
    else:
        student, pvalues = fit.standardized_residuals()[0], 1.0 - estimate.rejected
    raised = adjusted(pvalues, method, check_share("alpha", alpha))[1]
    columns = {"student_resid": student, "unadj_p": pvalues, f"{method}(p)": raised}
    table = pd.DataFrame(columns, fit.design.index if labels is None else pd.Index(labels))
    if order:
        table = table.sort_values("student_resid", key=np.abs, ascending=False, kind="stable")
    return table if cutoff is None else table[table.iloc[:, -1] < check_positive("cutoff", cutoff)]


def _deletion_tests(design: Design, rejected: Mask) -> Array:
    """Return each row's studentized residual, or for several responses distance, and p-value.

    The rows of idle absorbed levels are tested among all rows, and dormant ones not at all. So are
    the rows with a suspect value, which never count as regular.
    """
    problems, found = [design.problem], np.full((2, len(rejected)), np.nan)
    if design.level_fit is not None and (idle := design.level_fit.idle) is not None:
        whole = design.raw_problem
        problems.insert(0, whole.take(np.flatnonzero(~idle.dormant[whole.order])))
    elif design.suspects:
        problems.insert(0, design.raw_problem)
    for problem in problems:
        if design.sampled:  # such a weight says nothing of a row's error, or of the sample's size
            problem = replace(problem, case_weights=None, memo={})
        found[:, problem.order] = _tests(
            problem, rejected[problem.order], design.suspect_rows[problem.order]
        )
    return found


def _tests(problem: Problem, rejected: Mask, suspect: Mask) -> tuple[Array, Array]:
    """Test every row, and while some rejected rows are not significant, count them as regular."""
    regular = ~rejected
    while True:
        student, pvalues = _against(problem, regular)
        cleared = ~regular & ~suspect & ~(pvalues <= _LEVEL / problem.nobs)
        if not cleared.any():
            return student, pvalues
        regular = regular | cleared


def _against(problem: Problem, regular: Mask) -> tuple[Array, Array]:
    """Return each row's studentized residual from least squares on the other ``regular`` rows.

    A residual r has variance (1 - h) sigma² in a regular row, and (1 + h) sigma² in any other, for
    the leverage h. Sigma is estimated without the row itself, so the ratio has a t distribution.
    With several responses, it is the root of Hotelling's T². The second result is its p-value.
    """
    weights = regular * problem.cases
    problem = within(problem, weights)
    x, q = problem.x, len(problem.y)
    resid = problem.y - wls(x, problem.y, weights) @ x.T
    leverage = leverages(x, weights) + absorbed_variances(problem, FOR_ROWS)
    if problem.effects is not None and not regular.all():
        leverage[~determined(problem.effects, regular, problem.effects)] = np.inf
    variance = np.where(regular, 1 - leverage, 1 + leverage)
    white = whitener((resid * weights)[:, regular] @ resid[:, regular].T).T @ resid
    share = np.square(white).sum(axis=0) / np.where(variance > ALONE, variance, np.nan)
    # A regular row is taken out of the sum of squares that it is judged by.
    df = problem.total(regular) - problem.parameters - regular
    squares = df * share / np.maximum(1 - share * regular, 0)
    rank = max(len(white), 1)
    pvalues = special.fdtrc(rank, df - rank + 1, squares * (df - rank + 1) / (rank * df))
    return np.sqrt(squares) * (np.sign(resid[0]) if q == 1 else 1), pvalues
