"""Tests of linear hypotheses, returned as statsmodels' ``ContrastResults``.

statsmodels' own tests invert the covariance with a tolerance that fails when columns are
far apart in scale, so the statistics are computed here from its root.
"""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults
from statsmodels.stats.multitest import multipletests

from cbireg._caller import warn_caller
from cbireg._core.types import Array
from cbireg._postfit.tested import NotedContrast, NotedWaldTests
from cbireg.exceptions import FitWarning, OptionError


def pairwise_test(effects: Array, roots: Array, scales: Array, df: float) -> ContrastResults:
    """Test each difference of (q, levels) effects, of covariance scale² ``roots @ roots.T``."""
    first, second = np.triu_indices(len(roots), 1)
    lengths = [
        np.linalg.norm(roots[level + 1 :] - root, axis=1) for level, root in enumerate(roots)
    ]
    errors = np.outer(scales, np.concatenate(lengths)).reshape(-1, 1)
    return t_test((effects[:, second] - effects[:, first]).ravel(), 0, errors, df)


def t_test(effect: Array, target: Array | float, root: Array, df: float) -> ContrastResults:
    """Test each effect, whose covariance is ``root @ root.T``, against its target."""
    errors = np.linalg.norm(root, axis=1)
    with np.errstate(all="ignore"):
        return NotedContrast(effect=effect, t=(effect - target) / errors, sd=errors, df_denom=df)


def wald_statistic(excess: Array, root: Array) -> tuple[float, int]:
    """Return chi-square for effects of covariance ``root @ root.T``, and that matrix's rank."""
    errors = np.linalg.norm(root, axis=1)
    used = errors > 0
    if not used.any():
        return np.inf if excess.any() else np.nan, len(excess)
    left, values, _ = np.linalg.svd(root[used] / errors[used, None], full_matrices=False)
    rank = int((values > 1e-13 * values[0]).sum())
    white = (excess[used] / errors[used]) @ left[:, :rank] / values[:rank]
    return float(white @ white), rank


def wald_test(
    excess: Array, root: Array, df: float, *, use_f: bool, full_root: Array | None = None
) -> ContrastResults:
    """Test that all of ``excess`` is zero. Redundant constraints count once.

    If the covariance can be singular, ``full_root`` is the root of one that is not.
    """
    statistic, rank = wald_statistic(excess, root)
    if full_root is not None and (wanted := wald_statistic(excess, full_root)[1]) > rank:
        warn_caller(
            FitWarning(
                f"The clusters cannot test {wanted} constraints jointly, as their covariance has "
                f"rank {rank}. The statistic is NaN."
            )
        )
        statistic, rank = np.nan, wanted
    if use_f:
        return NotedContrast(F=statistic / rank, df_denom=df, df_num=rank)
    return NotedContrast(statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,))


def untestable(count: int, df: float) -> ContrastResults:
    """Return the result for ``count`` constraints that have no test."""
    return NotedContrast(F=np.nan, df_denom=df, df_num=count)


def given_others(matrix: Array, others: Array, root: Array) -> Array:
    """Return the constraints R less their regression on other ones, S.

    For coefficients of covariance V = ``root @ root.T``, that is R - R V S' (S V S')^-1 S. Its
    Wald statistic is that of R and S together less that of S, which is how ``car::Anova`` tests a
    term after all those that do not contain it. For least squares it compares the two models.
    """
    lengths = np.linalg.norm(others @ root, axis=1, keepdims=True)
    others = others / np.where(lengths > 0, lengths, 1)
    return np.asarray(matrix - np.linalg.lstsq((others @ root).T, (matrix @ root).T)[0].T @ others)


def wald_table(tests: list[tuple[str, ContrastResults]]) -> NotedWaldTests:
    """Gather named F tests as statsmodels' ``wald_test_terms`` does."""
    rows = [(t.fvalue, float(t.pvalue), t.df_num, t.df_denom) for _, t in tests]
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return NotedWaldTests(None, "F", None, pd.DataFrame(rows, [n for n, _ in tests], columns))


def adjusted(pvalues: Array, method: Any, alpha: float) -> tuple[Array, Array]:
    """Return which hypotheses to reject, and p-values adjusted for their number. NaN stays."""
    untested = np.isnan(pvalues)
    try:
        with np.errstate(divide="ignore"):
            reject, raised = multipletests(np.where(untested, 1, pvalues), alpha, method)[:2]
    except (ValueError, AttributeError):
        raise OptionError(
            "method must be one that statsmodels' multipletests knows, such as 'bonf', 'holm', "
            f"'hs' or 'fdr_bh', not {method!r}."
        ) from None
    return reject, np.where(untested, np.nan, raised)
