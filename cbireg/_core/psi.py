"""The bisquare functions that the inner loops call.

They repeat ``statsmodels.robust.norms.TukeyBiweight`` in place and without masks, which
is several times faster on long arrays, and gives 0 rather than NaN for an overflow.
"""

import numpy as np

from cbireg._core.types import Array, Mask

BISQUARE_TUNING = 4.685  # 95% efficiency at the normal
HUBER_TUNING = 1.345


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


def bisquare_slope(u: Array, c: float = BISQUARE_TUNING) -> Array:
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
