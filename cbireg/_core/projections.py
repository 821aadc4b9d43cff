"""Find groups of rows that stand apart from the rest, however tight they are.

A tight group lowers any determinant or residual scale that includes it, so those criteria
embrace it. In whitened coordinates, though, it makes some projection bimodal. Peña and
Prieto (2001) look for that projection by kurtosis; two-means finds it more often, since
the kurtosis of a 20% to 30% group is close to the normal's.
"""

import numpy as np

from cbireg._core.linalg import moments, whitener
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask

_DIRECTIONS = 32
_STEPS = 6
_ROUNDS = 4
_CHANCE = 3.0
_GAP = 4.0  # standard deviations of the rows inside


def separated_rows(points: Array, keep: int) -> Mask:
    """Mark the rows beyond a wide gap in some projection, leaving at least ``keep``."""
    inside = np.ones(len(points), dtype=bool)
    for _ in range(_ROUNDS):
        rows = np.flatnonzero(inside)
        if len(rows) <= keep:
            break
        mean, cov = moments(points, inside)
        white = (points[rows] - mean) @ whitener(cov)
        if not white.size:
            break
        beyond, gaps = _beyond_gap(_pursue(white), keep, white.shape[1])
        # The widest gaps go first, for as long as enough rows remain.
        removed = np.logical_or.accumulate(beyond[np.argsort(-gaps)], axis=0)
        removed = removed[len(rows) - removed.sum(axis=1) >= keep].any(axis=0)
        if not removed.any():
            break
        inside[rows[removed]] = False
    return ~inside


def _pursue(white: Array) -> Array:
    """Return, a row for each, the projections in which two-means splits the rows."""
    n, width = white.shape
    centres = white[spread_rows(n, max(_DIRECTIONS, 2 * width))]
    counts = np.zeros((len(centres), 1))
    for _ in range(_STEPS):
        # The overall mean is zero, which fixes the other side's centre and the midpoint.
        midpoint = (centres * centres).sum(axis=1, keepdims=True) * (1 - counts / (n - counts)) / 2
        side = centres @ white.T > midpoint
        counts = np.clip(side.sum(axis=1, keepdims=True), 1, n - 1)
        centres = side @ white / counts
    return centres @ white.T


def _beyond_gap(scores: Array, keep: int, width: int) -> tuple[Mask, Array]:
    """Grow each projection outward from its median, and stop at the widest gap."""
    n = scores.shape[1]
    offsets = scores - np.partition(scores, n // 2, axis=1)[:, n // 2, None]
    sizes = np.abs(offsets)
    ranked = np.take_along_axis(offsets, np.argsort(sizes, axis=1), axis=1)
    counts = np.arange(keep, n)
    mean = np.cumsum(ranked, axis=1)[:, keep - 1 : -1] / counts
    variance = np.cumsum(ranked * ranked, axis=1)[:, keep - 1 : -1] / counts - mean * mean
    ratios = np.abs(ranked[:, keep:] - mean) / np.sqrt(np.maximum(variance, 1e-300))
    # A few rows in several dimensions are thin in some direction by chance.
    ratios /= 1 + _CHANCE * width / np.maximum(counts - width, 1)
    stop = np.argmax(ratios > _GAP, axis=1)
    each = np.arange(len(scores))
    gaps = ratios[each, stop]
    edge = np.where(gaps > _GAP, np.abs(ranked[each, keep + stop]), np.inf)
    return sizes >= edge[:, None], gaps
