"""The bisquare functions, the constant that gives a weight a chosen efficiency, and a t density.

The first repeat ``statsmodels.robust.norms.TukeyBiweight`` in place and without masks, which
is several times faster on long arrays, and gives 0 rather than NaN for an overflow.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from cbireg._core.types import Array, Mask
from cbireg._options import check_positive, check_share
from cbireg.exceptions import OptionError

BISQUARE_TUNING = 4.685  # 95% efficiency at the normal
HUBER_TUNING = 1.345

# Expectations at the normal are sums over these points, from 0 to 8.
_GRID = (np.arange(4000) + 0.5) * 0.002
_DENSITY = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
TUNING_RANGE = (0.05, 100.0)

Weight = Callable[[Array, float], Array]  # of scaled residuals and a tuning constant


def taper(u: Array, c: Array | float) -> Array:
    """Return max(0, 1 - (u / c)^2)."""
    t = u / c
    t *= t
    np.subtract(1, t, out=t)
    return np.maximum(t, 0, out=t)


def bisquare_weight(u: Array, c: float = BISQUARE_TUNING) -> Array:
    """Return psi(u) / u."""
    t = taper(u, c)
    t *= t
    return t


def bisquare_derivative(u: Array, c: float = BISQUARE_TUNING) -> Array:
    """Return psi'(u)."""
    t = taper(u, c)
    return t * (5 * t - 4)


def bisquare_loss(u: Array, c: float) -> Array:
    """Return rho(u), rising from 0 to 1."""
    t = taper(u, c)
    return 1 - t * t * t


def far_rows(scaled: Array, weights: Array) -> Mask:
    """Mark the outliers of a psi that never gives weight 0: those that bisquare would reject."""
    return (np.abs(scaled) > BISQUARE_TUNING) & (weights < 0.5)


def gaussian_efficiency(weight: Weight, c: float) -> float:
    """Return E[psi'(u)]² / E[psi(u)²] for a standard normal u, where E[psi'(u)] = E[u psi(u)]."""
    psi = weight(_GRID, c) * _GRID
    return float((_DENSITY @ (_GRID * psi)) ** 2 / (_DENSITY @ (psi * psi)))


def weighted_variance(weight: Weight, c: float) -> float:
    """Return E[w(u) u²] / E[w(u)] for a standard normal u."""
    weights = _DENSITY * weight(_GRID, c)
    return float(weights @ np.square(_GRID) / weights.sum())


def tuning_for(weight: Weight, efficiency: float) -> float:
    """Return the constant, within `TUNING_RANGE`, that has this `gaussian_efficiency`."""
    return float(
        optimize.brentq(lambda c: gaussian_efficiency(weight, c) - efficiency, *TUNING_RANGE)
    )


def choose_tuning(tuning: Any, efficiency: Any, weight: Weight) -> float | None:
    """Return the constant of a weight function that either option gives, if one does."""
    if efficiency is None:
        return None if tuning is None else check_positive("tuning", tuning)
    if tuning is not None:
        raise OptionError("Pass tuning or efficiency, not both: each sets the same constant.")
    share = check_share("efficiency", efficiency)
    least, most = (gaussian_efficiency(weight, c) for c in TUNING_RANGE)
    if not least < share < most:
        raise OptionError(
            f"With this psi, efficiency must lie between {least:.2g} and 1, not {efficiency!r}."
        )
    return tuning_for(weight, share)


def log_t4(squares: Array | float) -> Array:
    """Return the log density of a t on 4 df, given the squares of its arguments."""
    return np.asarray(np.log(0.375) - 2.5 * np.log1p(squares / 4))
