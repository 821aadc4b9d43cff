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
FLOOR = 1e-15  # of a standardized response; keeps r / scale finite
_MOST_SCALE_ROWS = 200_000
_NEAR_STEPS = 3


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
    """Solve mean(rho(|r| / s)) = target for each row of ``abs_resid``, by Newton in log s."""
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
        if step >= _NEAR_STEPS and np.abs(change).max() < 1e-6:
            break
    return scale[..., 0]


def rough_s_scale(resid: Array, p: float, cases: Array | None = None) -> Array:
    """Return the scale of a 50% breakdown S-estimate, to a few steps, along the last axis."""
    target = 0.5 * max(1 - p / (resid.shape[-1] if cases is None else cases.sum()), 0.1)
    return m_scale(np.abs(resid), s_tuning(1), target, _NEAR_STEPS, cases)


def _near_step(resid: Array, scale: Array, p: float, prior: Array | float = 1.0) -> Array:
    """Return sqrt(sum(w r²) / (E[w u²] (sum(w) / E[w] - p))), one step toward the `near_scale`.

    w is the bisquare weight of r / scale at the constant 4, and u is standard normal.
    """
    c = constants.NEAR_TUNING
    weights = bisquare_weight(resid / scale, c)
    weights *= prior
    df = np.maximum(weights.sum(axis=-1, keepdims=True) / _bisquare_moment(c, 1, 2) - p, 0.5)
    weights *= resid
    return np.sqrt(np.vecdot(weights, resid)[..., None] / (_bisquare_moment(c, 1, 2, 1) * df))


def least_scale(resid: Array, count: int) -> Array:
    """Return a third of the ``count``-th smallest |r|: a floor that keeps so many rows near."""
    size = np.partition(np.abs(resid), count - 1)[..., count - 1 : count]
    return np.maximum(size / constants.NEAR_RESIDUAL, FLOOR)


def majority_scale(resid: Array, cases: Array | None, usable: Mask | slice = slice(None)) -> float:
    """Return the `least_scale` for over half of all the cases, or else for all the usable ones."""
    some = resid[usable]
    if cases is None:
        return least_scale(some, min(len(resid) // 2 + 1, len(some))).item()
    size = order_statistic(np.abs(some), round(cases.sum()) // 2 + 1, cases[usable]).item()
    return max(size / constants.NEAR_RESIDUAL, FLOOR)


def near_rescale(
    p: float, least: Array, prior: Array | float = 1.0
) -> Callable[[Array, Array], Array]:
    """Return the IRLS update of `near_scale`."""
    return lambda resid, scale: np.maximum(_near_step(resid, scale, p, prior), least)


def scale_to_gap(resid: Array, h: int, p: int) -> Array:
    """Return s = sqrt(sum(r²) / (m - p)) for the m smallest residuals, up to a clear gap.

    m is the least count from h on at which the next |r| exceeds 3 s (1 + 8 / (m - p)).
    """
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
    for _ in range(_NEAR_STEPS):
        scale = np.maximum(_near_step(resid, scale, p), least)
    return float(scale[0])


def error_scale(
    resid: Array, start_scale: float, p: float, usable: Mask, cases: Array | None
) -> float:
    """Renew the `near_scale` on the usable rows, and apply the `widening`."""
    if cases is None:  # a sample would lose some of the heavy rows
        some = slice(None, None, -(-len(resid) // _MOST_SCALE_ROWS))
        resid, usable, p = resid[some], usable[some], p * len(resid[some]) / len(resid)
    least, prior = majority_scale(resid, cases, usable), usable if cases is None else usable * cases
    scale = np.array([start_scale])
    for _ in range(_NEAR_STEPS):
        scale = np.maximum(_near_step(resid, scale, p, prior), least)
    return float(scale[0]) * widening(resid / scale, p, cases)


def widening(scaled: Array, p: float, cases: Array | None = None) -> float:
    """Return how many times long tails raise the root mean square of scaled residuals.

    Only what thins out steadily, and on both sides, is a tail: a group of outliers does neither.
    So on each side the counts between the `constants.TAIL_EDGES` are cut to a falling sequence, and
    T is the lesser side's sum of count * (outer edge)². With m rows inside the first edge::

        widening = sqrt(1 + 2 (T / m - what normal errors would give))

    It is at least 1, and at most the S-scale of all rows, which MM would use.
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
