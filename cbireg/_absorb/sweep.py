"""Take rough effects out of columns, in a way that outliers do not disturb.

Subtracting any effects from x and y changes neither the slopes nor the residuals. Those taken here
move exactly with any effects that are added to the data, so what is left does not depend on them.
"""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.solver import NormalEquations
from cbireg._core.effects import Effects, is_constant, level_medians, one_of_each
from cbireg._core.search import spread_rows
from cbireg._core.sizes import own_sizes
from cbireg._core.standardize import ALIASED, locate
from cbireg._core.types import Array, Mask

_SPREAD_ROWS = 20_000
# A column's spread is at least this share of its spread within the largest factor, or the weights
# would be set by rounding.
_LEAST_SPREAD = 1e-4
# A residual is a real step, and no rounding error, if it is this many times that least spread.
_STEP = 100
_HUGE = 1e6  # The mean of a column with a value of this many spreads would lose digits that matter.
_WILD = 1e8  # A value is clipped at this many spreads while the effects are fitted.
_SETTLED = 0.2  # The passes stop when the rows' mean move is below this many spreads.
_MOST_PASSES = 30


@dataclass(frozen=True)
class Swept:
    """Columns, each a row here, as ``D parts + left``."""

    parts: Array
    left: Array
    weights: Array  # Cauchy's, times any precision weights
    spreads: Array  # of what is left
    stepwise: Mask  # the regressors that are nothing but effects in most rows
    spanned: Mask  # those of which only rounding error is left


def sweep(effects: Effects, columns: Array, regressors: int = 0) -> Swept:
    """Regress each row of (k, n) ``columns`` on the dummies, with weights that resist outliers.

    A row of the data has the Cauchy weight 1 / (1 + mean((r / s)²)), where the mean is over its
    residuals r in the k columns, and s is each column's spread. The first pass is least squares.
    Every pass starts again from the data, and does not take a step as `irls` would, because the
    effects of an early pass may be so large that they round away the later ones.

    The first ``regressors`` columns may be stepwise, as a treatment is: in most rows they are
    nothing but effects. Their spread s is then the size of a step, so that a step is not taken for
    an outlier.
    """
    plain, given = replace(effects, roots=None), columns
    prior = np.ones(columns.shape[1]) if effects.roots is None else np.square(effects.roots)
    steps, stepwise = _spread_within_largest(plain, columns)
    is_regressor = np.arange(len(columns)) < regressors
    stepwise &= is_regressor
    huge = np.maximum(columns.max(axis=1), -columns.min(axis=1)) > _HUGE * steps
    exact, excess = np.zeros((len(columns), sum(effects.sizes))), None
    if huge.any():
        columns = columns.copy()
        exact[huge], columns[huge] = _without_huge_effects(plain, columns[huge])
        # What is wilder still stays in its cell, where it cannot take the other rows' digits.
        limits = _WILD * steps[:, None]
        excess = columns - np.clip(columns, -limits, limits)
        np.clip(columns, -limits, limits, out=columns)
        prior = np.ones(len(prior))  # so that a level's majority decides, as in its median
    floors = np.where(stepwise, steps, _LEAST_SPREAD * steps)
    sample = spread_rows(columns.shape[1], _SPREAD_ROWS)
    weights, last = prior, None
    for _ in range(_MOST_PASSES):
        equations = NormalEquations(plain, weights)
        parts, left = equations.project(columns, refinements=1)
        spreads = np.maximum(np.median(np.abs(left[:, sample]), axis=1), floors)
        for column in np.flatnonzero(is_regressor & ~stepwise & (spreads <= floors)):
            magnitudes = np.abs(left[column])
            if len(real := magnitudes[magnitudes > _STEP * floors[column]]):
                stepwise[column] = True
                spreads[column] = floors[column] = 2 * np.quantile(real, 0.25)
        if last is not None and _mean_move(left, last, spreads) < _SETTLED:
            break
        mean_squares = np.einsum("ij,ij,i->j", left, left, spreads**-2.0 / len(left))
        weights, last = prior / (1 + prior * mean_squares), left
    if (spreads <= floors).any():  # so little may be left that the solver's error would show
        more, left = equations.project(left, refinements=1)
        parts += more
    if excess is not None:
        left += excess
    spanned = [_is_rounding(*each) for each in zip(left, columns, steps, strict=True)]
    if any(spanned[:regressors]):  # A step may be no more than the origin of a time stamp.
        for at, size in enumerate(own_sizes(given[:regressors].T)):
            spanned[at] &= _is_rounding(left[at], given[at], size)
    return Swept(exact + parts, left, weights, spreads, stepwise, np.array(spanned))


def without_constant_levels(effects: Effects, columns: Array) -> tuple[Array, Array]:
    """Set a column to 0 in each free level in which it is constant, which loses no digit.

    Return the effects that this takes out, and the columns.
    """
    parts, columns = np.zeros((len(columns), sum(effects.sizes))), columns.copy()
    pinned = np.zeros(parts.shape[1], dtype=bool) if effects.pinned is None else effects.pinned
    for codes, part, held in zip(
        effects.codes, effects.split(parts), effects.split(pinned), strict=True
    ):
        for column, values in zip(columns, part, strict=True):
            rows = is_constant(column, codes) & ~held[codes]
            values += one_of_each(column[rows], codes[rows], len(values))
            column[rows] = 0
    return parts, columns


def _without_huge_effects(effects: Effects, columns: Array) -> tuple[Array, Array]:
    """Take out constant levels, and the largest factor's medians. A huge mean would be rounded."""
    parts, columns = without_constant_levels(effects, columns)
    codes, main = effects.codes[effects.largest], effects.split(parts)[effects.largest]
    for column, part in zip(columns, main, strict=True):
        medians = level_medians(column, codes, len(part))
        if effects.pinned is not None:
            medians[effects.split(effects.pinned)[effects.largest]] = 0
        column -= medians[codes]
        part += medians
    return parts, columns


def _spread_within_largest(effects: Effects, columns: Array) -> tuple[Array, Mask]:
    """Return each column's spread about its levels' medians, and whether it mostly equals them."""
    codes, size = effects.codes[effects.largest], effects.sizes[effects.largest]
    shared = np.bincount(codes, minlength=size) > 1
    chosen = np.zeros(size, dtype=bool)
    chosen[spread_rows(size, max(size * _SPREAD_ROWS // len(codes), 1))] = True
    rows = np.flatnonzero((chosen & shared)[codes])
    deviations = np.zeros((len(columns), max(len(rows), 1)))
    for found, column in zip(deviations, columns[:, rows] if len(rows) else [], strict=False):
        found[:] = column - level_medians(column, codes[rows], size)[codes[rows]]
    _, spreads, tied = locate(deviations, None)
    for column in np.flatnonzero(~deviations.any(axis=1)):  # it varies in few levels, if any
        changes = np.abs(columns[column] - one_of_each(columns[column], codes)[codes])
        spreads[column] = np.median(changes[changes > 0]) if changes.any() else 1.0
    return spreads, tied


def _mean_move(left: Array, last: Array, spreads: Array) -> float:
    """Return the largest mean change of a column between passes, in its spreads."""
    moves = [np.abs(now - before).mean() for now, before in zip(left, last, strict=True)]
    return float(np.max(moves / spreads))


def _is_rounding(left: Array, column: Array, step: float) -> bool:
    """Tell whether no more is left of a column than single precision would leave."""
    typical = np.median(np.abs(column[spread_rows(len(column), _SPREAD_ROWS)]))
    allowed = ALIASED * step + 1e-13 * typical
    some = slice(_SPREAD_ROWS)  # nearly every column fails on these already
    return all(
        (np.abs(left[rows]) <= allowed + 1e-13 * np.abs(column[rows])).all()
        for rows in (some, slice(None))
    )
