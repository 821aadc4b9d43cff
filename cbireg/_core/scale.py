"""Robust estimates of the error scale, each consistent at the normal."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from cbireg._core.psi import bisquare_loss, bisquare_weight
from cbireg._core.types import Array

MAD_FACTOR = 1.482602218505602
FLOOR = 1e-15  # of a standardized response; keeps r / scale finite
_NEAR_TUNING = 4.0
_GAP = 3.0  # in scales
_OVERFIT = 8.0  # the residuals of a trimmed fit to few rows are too small


def chi2_quantile(level: float, df: float) -> float:
    """Return a chi-square quantile; ``scipy.stats`` takes 50 times as long per call."""
    return float(special.chdtri(df, 1 - level))


def mad(resid: Array) -> Array:
    """Return the median absolute deviation about the median, along the last axis."""
    centre = np.median(resid, axis=-1, keepdims=True)
    return np.maximum(MAD_FACTOR * np.median(np.abs(resid - centre), axis=-1), FLOOR)


def median_size(resid: Array, skip: int = 0) -> Array:
    """Return the scaled median of |r| without the ``skip`` smallest, along the last axis."""
    sizes = np.sort(np.abs(resid), axis=-1)[..., skip:]
    count = sizes.shape[-1]
    middle = (sizes[..., (count - 1) // 2] + sizes[..., count // 2]) / 2
    return np.maximum(MAD_FACTOR * middle, FLOOR)


def trimmed_variance(share: float, q: int = 1) -> float:
    """Return the variance of the central ``share`` of a q-variate standard normal."""
    return 1.0 if share >= 1 else float(special.chdtr(q + 2, chi2_quantile(share, q))) / share


def _bisquare_moment(c: float, q: int, power: int, order: int = 0) -> float:
    """Return E[d^(2 order) (1 - d^2 / c^2)_+^power] for d^2 chi-square on q df."""
    k = np.arange(power + 1)
    j = k + order
    truncated = 2.0**j * special.poch(q / 2, j) * special.chdtr(q + 2 * j, c * c)
    return float(np.sum(special.comb(power, k) * (-1 / c**2) ** k * truncated))


@lru_cache
def s_tuning(q: int, breakdown: float = 0.5) -> float:
    """Return the bisquare constant that gives an S-estimator this breakdown point."""
    return float(optimize.brentq(lambda c: 1 - _bisquare_moment(c, q, 3) - breakdown, 0.5, 1e3))


def m_scale(sizes: Array, c: float, target: float, steps: int = 60) -> Array:
    """Solve mean(rho(size / s)) = target for each row of ``sizes``, by Newton in log s."""
    n = sizes.shape[-1]
    middle = min(int(n * (1 - target)), n - 1)
    scale = np.maximum(np.partition(sizes, middle)[..., middle, None] * (2.2 / c), FLOOR)
    for _ in range(steps):
        u = np.minimum(sizes / scale, c)
        excess = bisquare_loss(u, c).mean(axis=-1, keepdims=True) - target
        slope = 6 / c**2 * (u * u * bisquare_weight(u, c)).mean(axis=-1, keepdims=True)
        change = np.clip(excess / (slope + 1e-12), -0.5, 0.5)
        scale = np.maximum(scale * np.exp(change), FLOOR)
        if np.abs(change).max() < 1e-6:
            break
    return scale[..., 0]


_NEAR_WEIGHT = _bisquare_moment(_NEAR_TUNING, 1, 2)
_NEAR_SQUARE = _bisquare_moment(_NEAR_TUNING, 1, 2, order=1)


def _near_step(resid: Array, scale: Array, p: int, prior: Array | None = None) -> Array:
    """Take one step toward the weighted root mean square of the rows near the fit."""
    weights = bisquare_weight(resid / scale, _NEAR_TUNING)
    if prior is not None:
        weights *= prior
    df = np.maximum(weights.sum(axis=-1, keepdims=True) / _NEAR_WEIGHT - p, 0.5)
    weights *= resid
    weights *= resid
    return np.sqrt(weights.sum(axis=-1, keepdims=True) / (_NEAR_SQUARE * df))


def _least_scale(resid: Array, half: int) -> float:
    """Return the scale below which fewer than ``half`` rows would count as near."""
    return max(float(np.partition(np.abs(resid), half - 1)[half - 1]) / _GAP, FLOOR)


def near_rescale(resid: Array, p: int, prior: Array) -> Callable[[Array, Array], Array]:
    """Return the IRLS update of `near_scale`, for a fit that starts at these residuals."""
    least = _least_scale(resid, len(resid) // 2 + 1)
    return lambda r, scale: np.maximum(_near_step(r, scale, p, prior), least)


def near_scale(resid: Array, h: int, p: int) -> float:
    """Return the scale of the rows near a fit that follows at least h of them.

    It starts from the smallest residuals, up to the first clear gap. Rows beyond a few
    scales count for nothing; the MAD would count them, and grow until they came back in.
    """
    squares = np.sort(resid * resid)
    df = np.maximum(np.arange(h, len(squares) + 1) - p, 1)
    variance = np.cumsum(squares)[h - 1 :] / df
    beyond = squares[h:] > (variance * (_GAP * (1 + _OVERFIT / df)) ** 2)[:-1]
    least = _least_scale(resid, max(h - (p - 1) // 2, 1))
    scale = np.maximum(np.sqrt(variance[[np.argmax(np.append(beyond, True))]]), least)
    for _ in range(3):
        scale = np.maximum(_near_step(resid, scale, p), least)
    return float(scale[0])
