"""A high-breakdown first fit beside absorbed factors.

Subtracting one central row of a level from its others removes the level's effect, and leaves a
plain regression for the robust start. Unlike subtracting medians, it keeps the model linear and
makes no residual zero.
"""

from dataclasses import replace

import numpy as np

from cbireg._core import constants
from cbireg._core.absorb.effects import Effects, by_level
from cbireg._core.absorb.within import EXACT
from cbireg._core.problem import Problem
from cbireg._core.search import spread_rows
from cbireg._core.standardize import CollinearColumnsError, standardize
from cbireg._core.start import robust_start
from cbireg._core.types import Array, Rows

_SWEEPS = 2  # of median polish, on all rows; a sample gets twice as many
_GROWTH = 4


def absorbed_start(problem: Problem, effects: Effects) -> tuple[Array, float]:
    """Return slopes followed by effects, and a scale."""
    rows = _whole_levels(problem, effects)
    try:
        slopes, scale = _slopes(problem.take(rows), effects.take(rows))
    except CollinearColumnsError:  # the sample missed the few levels in which a column varies
        slopes, scale = _slopes(problem, effects)
    levels = effects.medians(problem.unweigh(problem.y[0] - problem.x @ slopes), _SWEEPS)
    return np.append(slopes, levels)[None], max(scale, EXACT)


def _whole_levels(problem: Problem, effects: Effects) -> Rows:
    """Return all rows of enough levels of the largest factor to say something of the slopes."""
    codes, size = effects.codes[effects.largest], effects.sizes[effects.largest]
    enough = 2 * constants.JUDGING_ROWS + constants.ROWS_PER_COLUMN * problem.p
    chosen, count = np.zeros(size, dtype=bool), max(2 * enough * size // problem.n, 100)
    chosen[codes[problem.sample(1)]] = True
    while True:
        chosen[spread_rows(size, count)] = True
        rows = np.flatnonzero(chosen[codes])
        used = sum(np.count_nonzero(np.bincount(each[rows])) for each in effects.codes)
        if count >= size or len(rows) - used >= enough:
            return rows
        count *= _GROWTH


def _slopes(problem: Problem, effects: Effects) -> tuple[Array, float]:
    """Fit the differences twice: from the row nearest its level's medians, then its median fit."""
    plain = replace(effects, roots=None)

    def polished(values: Array) -> Array:
        return values - plain.expand(plain.medians(values, 2 * _SWEEPS))

    x, y = problem.unweigh(problem.x.T), problem.unweigh(problem.y[0])
    inner = np.array([polished(column) for column in x])
    slopes, resid = np.zeros(problem.p), polished(y)
    spreads = np.maximum(np.median(np.abs([*inner, resid]), axis=1, keepdims=True), 1e-3)
    offsets = np.abs([*inner, resid] / spreads).sum(axis=0)
    for _ in range(2):
        step, scale = _fit_differences(problem, effects, inner, resid, offsets)
        slopes += step
        resid = polished(y - slopes @ x)
        # The middle two rows of a level tie, and rounding must not choose between them.
        offsets = np.abs(resid) * np.where(resid > 0, 1.001, 1)
    return slopes, scale


def _fit_differences(
    problem: Problem, effects: Effects, x: Array, y: Array, offsets: Array
) -> tuple[Array, float]:
    """Return the slopes and a row's scale, with each level's row of least offset as its base."""
    codes = effects.codes[effects.largest]
    order = by_level(offsets, codes)
    is_base = np.diff(codes[order], prepend=-1) != 0
    rows, bases = order[~is_base], order[is_base][np.cumsum(is_base) - 1][~is_base]
    weights = None
    if problem.root_weights is not None:
        weights = 2 / (problem.root_weights[rows] ** -2 + problem.root_weights[bases] ** -2)
    differences = standardize(
        (x[:, rows] - x[:, bases]).T,
        (y[rows] - y[bases])[:, None],
        np.zeros(problem.p, dtype=bool),
        weights,
    )
    start = robust_start(differences)
    unit = differences.y_map.spread[0] * np.sqrt(differences.unit_weight)
    # A difference has twice the variance of a row, but less from the middle of a large level.
    variance = 1 + 2 * is_base.mean()
    return differences.user_coefs(start.coefs)[0], start.scale * unit / np.sqrt(min(variance, 2))
