"""Robust estimates of the error scale, each consistent at the normal."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from cbireg._core import constants
from cbireg._core.psi import bisquare_loss, bisquare_weight
from cbireg._core.types import Array, Mask

MAD_FACTOR = 1.482602218505602
FLOOR = 1e-15  # of a standardized response; keeps r / scale finite
_MOST_SCALE_ROWS = 100_000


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


@lru_cache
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


def _near_step(resid: Array, scale: Array, p: float, prior: Array | float = 1.0) -> Array:
    """Take one step toward the weighted root mean square of the rows near the fit."""
    c = constants.NEAR_TUNING
    weights = bisquare_weight(resid / scale, c)
    weights *= prior
    df = np.maximum(weights.sum(axis=-1, keepdims=True) / _bisquare_moment(c, 1, 2) - p, 0.5)
    weights *= resid
    return np.sqrt(np.vecdot(weights, resid)[..., None] / (_bisquare_moment(c, 1, 2, 1) * df))


def least_scale(resid: Array, count: int) -> Array:
    """Return the scale below which fewer than ``count`` rows would be near the fit."""
    size = np.partition(np.abs(resid), count - 1)[..., count - 1 : count]
    return np.maximum(size / constants.RESIDUAL_GAP, FLOOR)


def near_rescale(
    p: float, least: Array, prior: Array | float = 1.0
) -> Callable[[Array, Array], Array]:
    """Return the IRLS update of `near_scale`."""
    return lambda resid, scale: np.maximum(_near_step(resid, scale, p, prior), least)


def scale_to_gap(resid: Array, h: int, p: int) -> Array:
    """Return the root mean square of the h or more smallest residuals, up to a clear gap."""
    squares = np.sort(resid * resid)
    df = np.maximum(np.arange(h, squares.shape[-1] + 1) - p, 1)
    variance = np.cumsum(squares, axis=-1)[..., h - 1 :] / df
    reach = variance * (constants.RESIDUAL_GAP * (1 + constants.OVERFIT / df)) ** 2
    at_gap = np.ones(variance.shape, dtype=bool)
    at_gap[..., :-1] = squares[..., h:] > reach[..., :-1]
    return np.sqrt(np.take_along_axis(variance, at_gap.argmax(axis=-1)[..., None], -1))


def near_scale(resid: Array, h: int, p: int) -> float:
    """Return the scale of the rows near a fit that follows at least h of them.

    It starts from the smallest residuals, up to the first clear gap. Rows beyond a few
    scales count for nothing; the MAD would count them, and grow until they came back in.
    """
    least = least_scale(resid, max(h - (p - 1) // 2, 1))
    scale = np.maximum(scale_to_gap(resid, h, p), least)
    for _ in range(3):
        scale = np.maximum(_near_step(resid, scale, p), least)
    return float(scale[0])


def with_tails(resid: Array, near: float, p: float) -> float:
    """Widen the `near_scale` of one fit by the tails that show on both of its sides.

    Those are the errors' own, whereas a group of outliers lies on one side.
    """
    tight, wide = constants.NEAR_TUNING, constants.TAIL_TUNING
    sizes = resid.ravel() / near
    squares, weights = np.minimum(sizes * sizes, wide * wide), bisquare_weight(sizes, tight)
    tails = (bisquare_weight(sizes, wide) - weights) * squares
    upper, both = tails @ (sizes > 0), tails.sum()
    df = max(weights.sum() / _bisquare_moment(tight, 1, 2) - p, 0.5)
    total = weights @ squares + 2 * min(upper, both - upper)
    return near * max(float(np.sqrt(total / (_bisquare_moment(wide, 1, 2, 1) * df))), 1)


def tails_rescale(
    resid: Array, near: float, p: float, usable: Mask
) -> Callable[[Array, Array], Array]:
    """Return the IRLS update of `with_tails`, for one fit that starts at these residuals.

    It keeps the near scale to itself: fed its own wider result, it would creep up to any group.
    """
    stride = -(-len(resid) // _MOST_SCALE_ROWS)
    rows = np.flatnonzero(usable[::stride]) * stride
    least = least_scale(resid[rows], min(len(resid[::stride]) // 2 + 1, len(rows)))
    step, scale = near_rescale(p / stride, least), np.array([near])

    def rescale(resid: Array, _: Array) -> Array:
        nonlocal scale
        some = resid[0, rows]
        scale = step(some, scale)
        return np.array([[with_tails(some, scale[0], p / stride)]])

    return rescale
