"""Find groups of rows that stand apart from the rest.

A tight group of outliers lowers any determinant or residual scale that includes it, so the MCD and
LTS tend to keep it. In whitened coordinates, though, it makes some projection of the data bimodal.
Peña and Prieto (2001) look for that projection by its kurtosis. Here two-means clustering does so,
started in part from the most skewed directions. It succeeds more often, since a group of 20% to 30%
of the rows leaves the kurtosis near that of the normal.
"""

import numpy as np

from cbireg._core import constants
from cbireg._core.linalg import (
    missing_rank,
    moments,
    times,
    whitener,
    wls,
    wls_stack,
)
from cbireg._core.problem import Problem
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask
from cbireg._start.candidates import within_levels

_SPLIT_STEPS, _MOST_SKEW_STEPS = 5, 100


def nested_pools(problem: Problem, keep: int) -> Mask:
    """Return masks of all rows, all but the group that pulls hardest, and all but every group.

    Pools that coincide are given once, so the result has one to three rows. A group stays in if
    fewer than ``keep`` rows would be left without it, and so do the rows that some coefficient
    needs.
    """
    return separate(problem, keep)[0]


def separate(problem: Problem, keep: int) -> tuple[Mask, Mask]:
    """Return the `nested_pools`, and a mask for every separated group that was found.

    The search has several rounds. The groups of one round are in order of how hard they pull least
    squares; see `_without_each_group`.
    """
    pools, groups = [np.ones(problem.n, dtype=bool)], []
    for _ in range(constants.SEPARATION_ROUNDS):
        rows = np.flatnonzero(pools[-1])
        if len(rows) <= keep:
            break
        part = problem.take(rows)
        left = np.ones(len(rows), dtype=bool)
        inner = within_levels(problem)[:, rows] if problem.has_levels else None
        for rest in _without_each_group(part, inner, keep):
            groups.append(np.zeros(problem.n, dtype=bool))
            groups[-1][rows] = ~rest
            if keep <= np.count_nonzero(left & rest) < np.count_nonzero(left):
                needed = left & missing_rank(part.x, left & rest)
                if (left & ~rest & ~needed).any():
                    left &= rest | needed
                    pools.append(pools[-1].copy())
                    pools[-1][rows] = left
        # A wild value dominates the covariance matrix and hides other groups, so the search is
        # repeated without it. After ordinary groups, another round would only peel off sound rows.
        magnitudes = np.abs(np.vstack([part.x.T, part.y])).max(axis=0)
        if magnitudes.max() <= constants.FLATTENING * magnitudes[left].max():
            break
    return np.array(pools[:2] + pools[2:][-1:]), np.array(groups, bool).reshape(-1, problem.n)


def _without_each_group(problem: Problem, inner: Array | None, keep: int) -> Mask:
    """Return a mask of the other rows for each separated group, in order of the group's pull.

    The pull of a group of g rows is log(S1 / S0) / sqrt(g). S1 and S0 are the other rows' sums of
    squared residuals, from least squares with the group and without it.

    The levels of a factor may differ so much that they hide a group. So with a factor, ``inner``,
    the result of `within_levels`, is searched too. A group found only there is less sure, because
    in a level that is mostly bad it is the good rows that stand apart.
    """
    x, y = problem.x, problem.y
    resid = y if inner is None else y - wls(x, y, np.ones(problem.n)) @ x.T
    groups = _groups(np.concatenate([problem.z.T, problem.unweigh(resid)]), keep)
    plain = len(groups)
    if inner is not None:
        # A count that is mostly zero is among the discrete columns, and can hold a code too.
        groups += _beyond_gaps(problem.d.T[problem.graded], 1, keep)
        plain = len(groups)
        groups += _groups(inner, keep)
    rests = ~np.array(groups, dtype=bool).reshape(-1, problem.n)
    if len(rests) < 2:
        return rests
    coefs = wls_stack(x, y, np.concatenate([rests, np.ones((1, problem.n))]))
    squares = np.square(y - times(coefs, x.T))
    without, with_ = (np.einsum("sqn,sn->sq", s, rests) for s in (squares[:-1], squares[-1:]))
    # Without the root of its size, a bad group joined to a good one would outrank the bad one.
    pull = np.log(with_ / without).sum(axis=1) / np.sqrt((~rests).sum(axis=1))
    pull[plain:] *= constants.WITHIN_DISCOUNT
    return rests[np.argsort(-pull, kind="stable")]


def _groups(columns: Array, keep: int) -> list[Mask]:
    """Return a mask for each group that some projection of (k, n) columns shows."""
    mean, cov = moments(columns.T, np.ones(columns.shape[1], dtype=bool))
    white = (columns.T - mean) @ whitener(cov)
    return _beyond_gaps(_pursue(white), white.shape[1], keep) if white.size else []


def _pursue(white: Array) -> Array:
    """Run two-means on (n, k) whitened rows from s starts, and return the (s, n) projections.

    A start is the centre c and the size m of one cluster. The rows have mean zero, so the other
    centre is -c m / (n - m). Each step assigns every row to the nearer centre, and renews c and m.
    The projection is on the last c.
    """
    n, ones = len(white), np.ones((len(white), 1))
    rows = white[spread_rows(n, constants.DIRECTIONS)]
    # In many dimensions a tight group holds the shortest rows, and a small one the longest.
    by_length, size = white[np.argsort(np.vecdot(white, white))], max(n // constants.START_PART, 1)
    ends = [by_length[:size].sum(axis=0) / size, by_length[-size:].sum(axis=0) / size]
    # A group of a quarter of the rows lies sqrt(3) from the mean.
    skewed = np.sqrt(3) * _most_skewed(white, rows)
    centres = np.concatenate([rows, skewed, ends])
    alternate = np.arange(len(rows))[:, None] % 2 * n / 2  # expect a lone row, or half of them
    counts = np.concatenate([alternate, np.full((len(rows), 1), n / 4), [[size], [size]]])
    for _ in range(_SPLIT_STEPS):
        # The overall mean is zero, which fixes the other side's centre and the midpoint.
        midpoint = np.vecdot(centres, centres)[:, None] * (0.5 - 0.5 * counts / (n - counts))
        side = (centres @ white.T > midpoint).astype(float)
        counts = np.minimum(np.maximum(side @ ones, 1), n - 1)
        centres = side @ white / counts
    return centres @ white.T


def _most_skewed(white: Array, directions: Array) -> Array:
    """Turn each of (s, k) directions toward a local maximum of the projection's skewness.

    With the whitened rows z and their projections t = z'a on a unit direction a, a step is::

        a <- sum(z t²) - 2 sum(t) a

    That is the fixed-point step of FastICA (Hyvärinen, 1999) for the third moment. t is clipped at
    2, or single far rows would attract every direction, and the second sum skips the clipped rows.
    """
    limit = constants.SKEWNESS_CLIP
    for _ in range(min(white.shape[1] + 1, _MOST_SKEW_STEPS)):
        directions = _unit(directions)
        projections = np.minimum(np.maximum(directions @ white.T, -limit), limit)
        squares = projections * projections
        unclipped_sums = np.vecdot(projections, squares < limit**2)[:, None]
        directions = squares @ white - 2 * unclipped_sums * directions
    return _unit(directions)


def _unit(vectors: Array) -> Array:
    return vectors / np.sqrt(np.vecdot(vectors, vectors) + 1e-300)[:, None]


def _beyond_gaps(projections: Array, width: int, keep: int) -> list[Mask]:
    """Return a mask of the rows beyond the first wide gap, for each of (s, n) projections with one.

    The rows are taken in order of distance from the projection's median. Let the m >= ``keep``
    inner rows have standard deviation s, and let the next row lie d s from their mean. There is a
    gap before that row if it lies 1.5 s farther out than the last one, and if::

        (d - sqrt(k / (n - m))) / (1 + 3 (k - 1) / (m - k)) > 4

    k is ``width``, the number of dimensions that were searched. Both terms in k allow for the best
    of many projections showing a gap by chance. A direction has k - 1 degrees of freedom.
    """
    n = projections.shape[1]
    offsets = projections - np.partition(projections, n // 2, axis=1)[:, n // 2, None]
    abs_offsets = np.abs(offsets)
    each = np.arange(len(projections))
    ranked = offsets[each[:, None], np.argsort(abs_offsets, axis=1)]
    counts = np.arange(keep, n)
    mean = np.cumsum(ranked, axis=1)[:, keep - 1 : -1] / counts
    variance = np.cumsum(ranked * ranked, axis=1)[:, keep - 1 : -1] / counts - mean * mean
    spread = np.sqrt(np.maximum(variance, 1e-300))
    # By chance, a few rows inside are thin in some direction, and a few outside are far.
    chance = 1 + constants.CHANCE_THINNESS * (width - 1) / np.maximum(counts - width, 1)
    distances = (np.abs(ranked[:, keep:] - mean) / spread - np.sqrt(width / (n - counts))) / chance
    # The rows of a long tail are far out too, but they follow one another closely.
    gaps = np.diff(np.abs(ranked[:, keep - 1 :]), axis=1) > constants.GROUP_GAP * spread
    gaps &= (distances > constants.GROUP_DISTANCE) & (variance > 0)
    if not len(found := np.flatnonzero(gaps.any(axis=1))):
        return []
    stops = keep + gaps[found].argmax(axis=1)
    groups = abs_offsets[found] >= np.abs(ranked[found, stops])[:, None]
    return list({group.tobytes(): group for group in groups}.values())
