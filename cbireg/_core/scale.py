"""Robust estimates of the error scale, each consistent at the normal."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from cbireg._core import constants
from cbireg._core.cases import median, order_statistic
from cbireg._core.psi import bisquare_weight, taper
from cbireg._core.types import Array, Mask

MAD_FACTOR = 1.482602218505602
FLOOR = 1e-15  # No scale is smaller than this, so that a residual over its scale stays finite.
_MOST_SCALE_ROWS = 200_000


def chi2_quantile(level: float, df: float) -> float:
    """Return a chi-square quantile; ``scipy.stats`` takes 50 times as long per call."""
    return float(special.chdtri(df, 1 - level))


def mad(resid: Array, cases: Array | None = None) -> Array:
    """Return 1.483 median(|r - median(r)|), along the last axis."""
    return mad_about_zero(resid - median(resid, cases)[..., None], cases=cases)


def mad_about_zero(resid: Array, skip: int = 0, cases: Array | None = None) -> Array:
    """Return 1.483 median(|r|) without the ``skip`` smallest, along the last axis."""
    return np.maximum(MAD_FACTOR * median(np.abs(resid), cases, skip), FLOOR)


def trimmed_variance(share: float, q: int = 1) -> float:
    """Return the variance of the central ``share`` of a q-variate standard normal.

    That is P(chi²(q + 2) <= the share's quantile of chi²(q)) / share.
    """
    return 1.0 if share >= 1 else float(special.chdtr(q + 2, chi2_quantile(share, q))) / share


@lru_cache
def _bisquare_moment(c: float, q: int, power: int, order: int = 0) -> float:
    """Return E[d^(2 order) (1 - d^2 / c^2)_+^power] for d^2 chi-square on q df."""
    k = np.arange(power + 1)
    j = k + order
    truncated = 2.0**j * special.poch(q / 2, j) * special.chdtr(q + 2 * j, c * c)
    return float(np.sum(special.comb(power, k) * (-1 / c**2) ** k * truncated))


def expected_loss(c: float, q: int = 1) -> float:
    """Return the mean of the bisquare rho at the length of a q-variate standard normal."""
    return 1 - _bisquare_moment(c, q, 3)


@lru_cache
def s_tuning(q: int, breakdown: float = 0.5) -> float:
    """Return the bisquare constant that gives an S-estimator this breakdown point."""
    return float(optimize.brentq(lambda c: expected_loss(c, q) - breakdown, 0.5, 1e3))


def m_scale(
    abs_resid: Array, c: float, target: float, steps: int = 60, cases: Array | None = None
) -> Array:
    """Return the M-scale s that solves mean(rho(|r| / s)) = target, along the last axis.

    rho is the bisquare loss with constant c, which rises from 0 to 1. The equation is solved by
    Newton's method in log s, starting from a quantile of |r|.
    """
    n = abs_resid.shape[-1]
    if cases is None:
        middle = min(int(n * (1 - target)), n - 1)
        first, shares = np.partition(abs_resid, middle)[..., middle, None], np.full((n, 1), 1 / n)
    else:
        shares = cases[:, None] / cases.sum()
        first = order_statistic(abs_resid, 1 - target, shares[:, 0])
    scale = np.maximum(first * (2.2 / c), FLOOR)  # rho is a half at about c / 2.2
    for step in range(steps):
        # With t = 1 - (u / c)², rho is 1 - t³, and its derivative in log u is 6 (t² - t³).
        t = taper(abs_resid, c * scale)
        squares = t * t
        cubes = (squares * t) @ shares
        excess, slope = 1 - target - cubes, 6 * (squares @ shares - cubes)
        change = np.minimum(np.maximum(excess / (slope + 1e-12), -0.5), 0.5)
        scale = np.maximum(scale * np.exp(change), FLOOR)
        if step >= constants.SCALE_STEPS and np.abs(change).max() < 1e-6:
            break
    return scale[..., 0]


def rough_s_scale(resid: Array, p: float, cases: Array | None = None) -> Array:
    """Return the `m_scale` of an S-estimate with 50% breakdown, from only a few Newton steps.

    The target is (1 - p / n) / 2, which allows for the p coefficients that were fitted.
    """
    target = 0.5 * max(1 - p / (resid.shape[-1] if cases is None else cases.sum()), 0.1)
    return m_scale(np.abs(resid), s_tuning(1), target, constants.SCALE_STEPS, cases)


def _near_step(resid: Array, scale: Array, p: float, prior: Array | float = 1.0) -> Array:
    """Take one step of the iteration for `near_scale`, along the last axis.

    With w the bisquare weight of r / scale at the constant 4, and u a standard normal, it is::

        sqrt(sum(w r²) / (E[w u²] (sum(w) / E[w] - p)))

    The expectations make that consistent for normal errors, and p allows for the coefficients.
    """
    c = constants.NEAR_TUNING
    weights = bisquare_weight(resid / scale, c)
    weights *= prior
    df = np.maximum(weights.sum(axis=-1, keepdims=True) / _bisquare_moment(c, 1, 2) - p, 0.5)
    weights *= resid
    return np.sqrt(np.vecdot(weights, resid)[..., None] / (_bisquare_moment(c, 1, 2, 1) * df))


def least_scale(resid: Array, count: int) -> Array:
    """Return the smallest scale at which ``count`` rows lie within three scales of the fit."""
    size = np.partition(np.abs(resid), count - 1)[..., count - 1 : count]
    return np.maximum(size / constants.NEAR_RESIDUAL, FLOOR)


def majority_scale(resid: Array, cases: Array | None, usable: Mask | slice = slice(None)) -> float:
    """Return the `least_scale` that keeps over half of the cases near the fit.

    Only the ``usable`` rows are looked at. If they are fewer than that, all of them are kept near.
    """
    some = resid[usable]
    if cases is None:
        return least_scale(some, min(len(resid) // 2 + 1, len(some))).item()
    size = order_statistic(np.abs(some), round(cases.sum()) // 2 + 1, cases[usable]).item()
    return max(size / constants.NEAR_RESIDUAL, FLOOR)


def near_rescale(
    p: float, least: Array, prior: Array | float = 1.0
) -> Callable[[Array, Array], Array]:
    """Return a function that renews the `near_scale` in `irls`, and keeps it above ``least``."""
    return lambda resid, scale: np.maximum(_near_step(resid, scale, p, prior), least)


def scale_to_gap(resid: Array, h: int, p: int) -> Array:
    """Return s = sqrt(sum(r²) / (m - p)) for the m smallest residuals, along the last axis.

    m is the first count, from h on, at which there is a clear gap: the next |r| exceeds 3 s (1 + 8
    / (m - p)). Without a gap, all the residuals count.
    """
    squares = np.sort(resid * resid)
    df = np.maximum(np.arange(h, squares.shape[-1] + 1) - p, 1)
    variance = np.cumsum(squares, axis=-1)[..., h - 1 :] / df
    reach = variance * (constants.RESIDUAL_GAP * (1 + constants.OVERFIT / df)) ** 2
    at_gap = np.ones(variance.shape, dtype=bool)
    at_gap[..., :-1] = squares[..., h:] > reach[..., :-1]
    return np.sqrt(np.take_along_axis(variance, at_gap.argmax(axis=-1)[..., None], -1))


def near_scale(resid: Array, h: int, p: int) -> float:
    """Return the scale of the errors, from the rows near a fit that follows at least h of them.

    It starts from the `scale_to_gap`, and takes a few of the steps in `_near_step`. Rows beyond
    four scales count for nothing. The MAD would count them, and so grow until they came back in.
    """
    least = least_scale(resid, max(h - (p - 1) // 2, 1))
    scale = np.maximum(scale_to_gap(resid, h, p), least)
    for _ in range(constants.SCALE_STEPS):
        scale = np.maximum(_near_step(resid, scale, p), least)
    return float(scale[0])


def error_scale(
    resid: Array, start_scale: float, p: float, usable: Mask, cases: Array | None
) -> float:
    """Return the scale of the default's final fit.

    It is the `near_scale` of the ``usable`` rows, iterated from ``start_scale``, times the
    `widening`.
    """
    if cases is None:  # a sample would lose some of the heavy rows
        some = slice(None, None, -(-len(resid) // _MOST_SCALE_ROWS))
        resid, usable, p = resid[some], usable[some], p * len(resid[some]) / len(resid)
    least, prior = majority_scale(resid, cases, usable), usable if cases is None else usable * cases
    scale = np.array([start_scale])
    for _ in range(constants.SCALE_STEPS):
        scale = np.maximum(_near_step(resid, scale, p, prior), least)
    return float(scale[0]) * widening(resid / scale, p, cases)


def widening(scaled: Array, p: float, cases: Array | None = None) -> float:
    """Return the factor by which long tails widen a scale, given the residuals over that scale.

    Real errors often have longer tails than the normal, and those rows should not be rejected. A
    tail thins out steadily and on both sides, while a group of outliers does neither. So on each
    side, the counts between the `constants.TAIL_EDGES` are cut down to a falling sequence. Let T be
    the smaller side's sum of count * (outer edge)², and m the number of rows inside the first
    edge::

        widening = sqrt(1 + 2 (T / m - what normal errors would give))

    It is at least 1, and at most the S-scale of all the rows, which MM would use.
    """
    edges = np.array(constants.TAIL_EDGES)
    bins = np.searchsorted(edges, np.abs(scaled)) + (len(edges) + 1) * (scaled > 0)
    counts = np.bincount(bins, cases, 2 * len(edges) + 2).reshape(2, -1)
    tails = np.minimum.accumulate(counts[:, 1:-1], axis=1) @ np.square(edges[1:])
    normal = special.ndtr(-edges[0]) * edges[1] ** 2
    excess = 2 * (tails.min() / max(counts[:, 0].sum(), 1) - normal)
    if excess <= 0:
        return 1.0
    return float(np.clip(rough_s_scale(scaled, p, cases), 1, np.sqrt(1 + excess)))
