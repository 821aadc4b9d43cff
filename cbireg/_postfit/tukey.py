"""Tukey's adjustment for all the pairs among k means, from the studentized range.

SciPy's ``studentized_range`` integrates anew for each value, which takes minutes for a factor of a
hundred levels. Here the inner integral is tabulated once.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from scipy import optimize, special

from cbireg._core.linalg import blocks
from cbireg._core.types import Array

# The range is tabulated up to here, in these steps. Beyond, its chance is below 1e-170.
_WIDEST, _STEP = 40.0, 0.05
# The integral over the estimated standard deviation has this many points, and omits such tails.
_NODES, _TAIL = 600, 1e-16


def tukey_pvalues(t: Array, means: float, df: float) -> Array:
    """Return P(W / S > sqrt(2) |t|), for the range W of standard normals and S² = chi²(df) / df."""
    if means <= 2:
        return np.asarray(2 * special.stdtr(df, -np.abs(t)))
    ends = 2 * np.array([special.gammaincinv(df / 2, _TAIL), special.gammainccinv(df / 2, _TAIL)])
    low, high = np.log(ends / df) / 2
    logs = np.linspace(low, high, _NODES)
    density = special.softmax(df * (logs - np.exp(2 * logs) / 2))  # of log S
    pvalues = np.empty(len(t))
    for block in blocks(len(t), _NODES):
        ranges = np.minimum(np.sqrt(2) * np.outer(np.abs(t[block]), np.exp(logs)), _WIDEST)
        pvalues[block] = np.exp(_log_range_tail(means)(ranges)) @ density
    return np.minimum(pvalues, 1)


def tukey_quantile(alpha: float, means: float, df: float) -> float:
    """Return the t ratio whose `tukey_pvalues` is ``alpha``; it lies below Bonferroni's."""
    plain = float(-special.stdtrit(df, alpha / 2))
    if means <= 2:
        return plain
    bonferroni = -special.stdtrit(df, alpha / (means * (means - 1)))
    return float(
        optimize.brentq(
            lambda t: tukey_pvalues(np.array([t]), means, df)[0] - alpha, plain, 2 * bonferroni
        )
    )


@lru_cache(maxsize=8)
def _log_range_tail(means: float) -> Any:
    """Return a spline of log P(W > w) = log of k int phi(z) (F(z)^m - (F(z) - F(z - w))^m) dz.

    z is the greatest of the k normals, F their distribution function, and m = k - 1.
    """
    ranges, z = np.arange(0, _WIDEST + _STEP, _STEP), np.arange(-8, _WIDEST / 2 + 8, 2 * _STEP)
    greatest = special.softmax((means - 1) * special.log_ndtr(z) - z * z / 2)
    with np.errstate(divide="ignore"):
        inside = np.log1p(-special.ndtr(z - ranges[:, None]) / special.ndtr(z))
    return scipy.interpolate.CubicSpline(ranges, np.log(-np.expm1((means - 1) * inside) @ greatest))
