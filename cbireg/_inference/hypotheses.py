"""Tests of linear hypotheses, returned as statsmodels' ``ContrastResults``.

statsmodels' own tests invert the covariance with a tolerance that fails when columns are
far apart in scale, so the statistics are computed here from its root.
"""

import textwrap
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from cbireg._core.types import Array
from cbireg._design.caller import warn_caller
from cbireg.exceptions import FitWarning, OptionError


def _with_notes(text: object, notes: Sequence[str]) -> str:
    return "\n".join([str(text), *(textwrap.fill(note, 78) for note in notes)])


class _Noted:
    """Makes one of statsmodels' tests print the conditions under which it holds."""

    notes: Sequence[str] = ()

    def __str__(self) -> str:
        return _with_notes(super().__str__(), self.notes)

    def __repr__(self) -> str:
        return f"{type(self).__bases__[-1]}\n{self}"


class NotedContrast(_Noted, ContrastResults):
    """A test, with its notes."""


class NotedWaldTests(_Noted, WaldTestResults):
    """A table of tests, with its notes."""


class Pairwise(MultiCompResult):
    """The comparisons of a factor's levels. ``contrasts`` is large, and made only on demand."""

    def __init__(
        self, frame: pd.DataFrame, term: str, levels: Array, coding: Array, notes: Sequence[str]
    ) -> None:
        self.result_frame, self.term, self.term_encoding_matrix = frame, term, coding
        self.contrast_labels, self.notes, self._levels = frame.index.tolist(), notes, levels

    @cached_property
    def contrasts(self) -> Array:
        """R, with a row for each comparison."""
        first, second = np.triu_indices(len(self._levels), 1)
        responses = len(self.result_frame) // max(len(first), 1)
        return np.kron(np.eye(responses), self._levels[second] - self._levels[first])

    def __repr__(self) -> str:
        return _with_notes(self.result_frame.to_string(max_rows=60), self.notes)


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


def wald_table(tests: list[tuple[str, ContrastResults]]) -> WaldTestResults:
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
