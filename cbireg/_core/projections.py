"""Find groups of rows that stand apart from the rest, however tight they are.

A tight group lowers any determinant or residual scale that includes it, so those criteria
embrace it. In whitened coordinates, though, it makes some projection bimodal. Peña and
Prieto (2001) look for that projection by kurtosis. Two-means, started in part from the most
skewed directions, finds it more often: the kurtosis of a 20% to 30% group is near normal.
"""

import numpy as np

from cbireg._core.linalg import moments, whitener
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask

_DIRECTIONS = 24
_SPLIT_STEPS, _MOST_SKEW_STEPS = 5, 100
_CLIP = 2.0
_ROUNDS = 4
_CHANCE = 3.0
_GAP, _EMPTY = 4.0, 1.5  # from the rows inside: their mean and their edge, in their deviations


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
    n = len(white)
    rows = white[spread_rows(n, _DIRECTIONS)]
    # In many dimensions a tight group holds the shortest rows, and a small one the longest.
    sums = np.cumsum(white[np.argsort(np.einsum("ij,ij->i", white, white))], axis=0)
    sizes = np.maximum(n // np.array([[20], [8], [4]]), 1)
    shortest, longest = sums[sizes[:, 0] - 1] / sizes, -sums[n - sizes[:, 0] - 1] / sizes
    # A group of a quarter of the rows lies sqrt(3) from the mean.
    skewed = np.sqrt(3) * _most_skewed(white, rows)
    centres = np.concatenate([rows, skewed, shortest, longest])
    alternate = np.arange(len(rows))[:, None] % 2 * n / 2  # expect a lone row, or half of them
    counts = np.concatenate([alternate, np.full((len(rows), 1), n / 4), sizes, sizes])
    for _ in range(_SPLIT_STEPS):
        # The overall mean is zero, which fixes the other side's centre and the midpoint.
        midpoint = (centres * centres).sum(axis=1, keepdims=True) * (1 - counts / (n - counts)) / 2
        side = centres @ white.T > midpoint
        counts = np.clip(side.sum(axis=1, keepdims=True), 1, n - 1)
        centres = side @ white / counts
    return centres @ white.T


def _most_skewed(white: Array, directions: Array) -> Array:
    """Turn each direction toward a maximum of skewness, by Newton steps.

    The scores are clipped, or single far rows would attract every direction.
    """
    for _ in range(min(white.shape[1] + 1, _MOST_SKEW_STEPS)):
        directions = _unit(directions)
        scores = np.clip(directions @ white.T, -_CLIP, _CLIP)
        slope = 2 * (scores * (np.abs(scores) < _CLIP)).sum(axis=1, keepdims=True)
        directions = (scores * scores) @ white - slope * directions
    return _unit(directions)


def _unit(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors) + 1e-300)[:, None]


def _beyond_gap(scores: Array, keep: int, width: int) -> tuple[Mask, Array]:
    """Grow each projection outward from its median, and stop at the first wide gap."""
    n = scores.shape[1]
    offsets = scores - np.partition(scores, n // 2, axis=1)[:, n // 2, None]
    sizes = np.abs(offsets)
    ranked = np.take_along_axis(offsets, np.argsort(sizes, axis=1), axis=1)
    counts = np.arange(keep, n)
    mean = np.cumsum(ranked, axis=1)[:, keep - 1 : -1] / counts
    variance = np.cumsum(ranked * ranked, axis=1)[:, keep - 1 : -1] / counts - mean * mean
    spread = np.sqrt(np.maximum(variance, 1e-300))
    # By chance, a few rows inside are thin in some direction, and a few outside are far.
    chance = 1 + _CHANCE * width / np.maximum(counts - width, 1)
    ratios = (np.abs(ranked[:, keep:] - mean) / spread - np.sqrt(width / (n - counts))) / chance
    # The rows of a long tail are far out too, but they follow one another closely.
    ratios *= np.diff(np.abs(ranked[:, keep - 1 :]), axis=1) > _EMPTY * spread
    stop = np.argmax(ratios > _GAP, axis=1)
    each = np.arange(len(scores))
    gaps = ratios[each, stop]
    edge = np.where(gaps > _GAP, np.abs(ranked[each, keep + stop]), np.inf)
    return sizes >= edge[:, None], gaps
