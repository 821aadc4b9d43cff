"""Joint influence of a set of rows on least squares."""

from typing import Any

import numpy as np
import pandas as pd

from cbireg._caller import warn_caller
from cbireg._core import influence
from cbireg._design.design import Design
from cbireg._design.selection import DataOptions
from cbireg._design.table import locate
from cbireg._formula.formula import formula_design
from cbireg._options import check_flag, known_options
from cbireg.exceptions import DataError, OptionError

_SMALL_IS_INFLUENTIAL = ("andrews_pregibon", "cov_ratio")


def diagnostic_design(name: str, formula: str, data: Any, options: DataOptions) -> Design:
    """Return the design of a model with one response and rows to spare."""
    design = formula_design(formula, data, options)
    if len(design.endog_names) > 1:
        raise DataError(f"{name} takes one response, not {', '.join(design.endog_names)}.")
    design.require_rows(name, len(design.exog_names) + 2)
    for warning in design.warnings:
        warn_caller(warning)
    return design


@known_options
def joint_influence(
    formula: str,
    data: Any,
    rows: Any,
    *,
    yardsticks: bool = False,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> pd.Series | pd.DataFrame:
    """Measure how much least squares changes when some rows are deleted together.

    Suppose that m of the n rows are deleted from a model with p coefficients. The fit to all the
    rows has the coefficients b, the residual sum of squares S, the error mean square s² and the
    matrix M = X'X. The fit without the m rows has b₀, S₀, s₀² and M₀. Let D = (b₀ - b)'M(b₀ - b),
    and let g be the sum over the deleted rows of their regressors times their residuals from b₀.
    The measures, and the yardsticks beyond which the rows count as influential, are::

        measure           formula                          influential if
        cooks_d           D / (p s²)                       > 1
        andrews_pregibon  det(M₀) S₀ / (det(M) S)          < (n - p - m) / (2 (n - p))
        welsch_q2         (n - m) g'M₀⁻¹g / (m² s₀²)       > 9p / (n - 1)
        dffits            √(D / (m s₀²))                   > 2 √(p / n)
        cov_ratio         (s₀² / s²)^p det(M) / det(M₀)    < 1 - 3p / n

    Parameters
    ----------
    formula, data, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    rows : label or list of labels
        The labels of the rows to delete.
    yardsticks : bool
        Whether to return a DataFrame that compares each measure with its yardstick. Its columns are
        ``value``, ``yardstick`` and ``influential``.

    Returns
    -------
    Series
        The five measures, by name. With ``yardsticks=True``, a DataFrame is returned instead.

    Examples
    --------
    >>> from cbireg import datasets, diagnostics
    >>> found = diagnostics.joint_influence("y ~ x", datasets.load("influential_pair"), [9, 10])
    >>> print(round(found["cooks_d"], 1))
    33.8
    """
    check_flag("yardsticks", yardsticks)
    design = diagnostic_design("joint_influence", formula, data, DataOptions.among(locals()))
    one = not pd.api.types.is_list_like(rows) or (
        isinstance(rows, tuple) and design.index.nlevels > 1
    )
    chosen = np.unique(locate(design.index, [rows] if one else list(rows), "rows"))
    if not len(chosen):
        raise OptionError("rows is empty.")
    problem = design.problem
    deleted = np.flatnonzero(np.isin(problem.order, chosen))
    values = influence.Deletions(problem.x, problem.y[0]).measures(deleted)
    if np.isnan(values).all():
        raise DataError("Without those rows, too few remain to estimate every term and the scale.")
    found = pd.Series(values, list(influence.MEASURES), name="value")
    if not yardsticks:
        return found
    limits = influence.yardsticks(problem.n, problem.p, len(chosen))
    beyond = np.where(found.index.isin(_SMALL_IS_INFLUENTIAL), values < limits, values > limits)
    return found.to_frame().assign(yardstick=limits, influential=beyond)
