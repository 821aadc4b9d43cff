"""Tests of linear hypotheses, returned as statsmodels' ``ContrastResults``.

statsmodels' own tests invert the covariance with a tolerance that fails when columns are
far apart in scale, so the statistics are computed here from its root.
"""

from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults

from cbireg._core.types import Array
from cbireg._design.options import first_few, suggestion
from cbireg.exceptions import OptionError


def read_hypothesis(hypothesis: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and r of "R beta = r", from text, a list of terms, R, or (R, r)."""
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
        origin = getattr(error, "origin", None)
        hint = suggestion(origin.code[origin.start :].split()[0], names) if origin else ""
        raise OptionError(
            f"Cannot read the hypothesis {hypothesis!r}: {getattr(error, 'message', error)}. "
            f"The terms are {first_few(names, 12)}.{hint}"
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def t_test(effect: Array, target: Array, root: Array, df: float) -> ContrastResults:
    """Test each effect, whose covariance is ``root @ root.T``, against its target."""
    errors = np.linalg.norm(root, axis=1)
    with np.errstate(all="ignore"):
        return ContrastResults(effect=effect, t=(effect - target) / errors, sd=errors, df_denom=df)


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


def wald_test(excess: Array, root: Array, df: float, *, use_f: bool) -> ContrastResults:
    """Test that all of ``excess`` is zero. Redundant constraints count once."""
    statistic, rank = wald_statistic(excess, root)
    if use_f:
        return ContrastResults(F=statistic / rank, df_denom=df, df_num=rank)
    return ContrastResults(
        statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,)
    )
