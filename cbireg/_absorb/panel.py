"""From the user's arrays and factors to a `Problem`, with or without the idle levels.

It has the same rows, order and numbers whatever the order of the rows, the names of the levels,
the size of the effects, or the factors that others make redundant.

Their residuals, often exactly 0, would otherwise count toward the scale that judges the other rows.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cbireg._absorb.solver import rank
from cbireg._absorb.sweep import sweep
from cbireg._core.cases import CaseWeights
from cbireg._core.effects import Effects, is_constant, is_nested
from cbireg._core.problem import Problem
from cbireg._core.standardize import (
    ALIASED,
    build_problem,
    hash_rows,
    locate,
    reaching_zero,
    redundant_columns,
    reorder,
    side_by_side,
    with_case_weights,
)
from cbireg._core.types import Array, Mask, Rows

EXACT = 1e-11  # In a `Problem`, a scale this small is rounding error, and so means an exact fit.
# The response's spread is at least this share of its size, to keep its rounding below `EXACT`.
_LEAST_SPREAD = 1e-4

# With fewer residual df than this, the scale needs the residuals of the idle levels too.
_SCALE_DF = 30
_FEWEST_DF = 2


@dataclass(frozen=True)
class Panel:
    """A regression with absorbed factors, in the user's rows and units."""

    exog: Array  # (n, p)
    endog: Array  # (n, 1)
    categorical: Mask
    weights: Array | None
    effects: Effects
    case_weights: CaseWeights | None = None


class RedundantColumnsError(ArithmeticError):
    """The effects and earlier columns give each of these columns, with these coefficients."""

    def __init__(self, combinations: dict[int, Array]) -> None:
        super().__init__(combinations)
        self.combinations = combinations


def absorbed_problem(panel: Panel, rows: Rows | None = None) -> Problem:
    """Build the problem on all the rows or on some, with rough effects out of x and y."""
    if rows is None and panel.case_weights is None:
        return _build(panel, slice(None))
    n = len(panel.exog)
    rows = np.arange(n) if rows is None else rows
    return with_case_weights(partial(_build, panel), rows, n, panel.case_weights)


@np.errstate(all="ignore")  # wild values overflow harmlessly
def _build(panel: Panel, some: Rows | slice) -> Problem:
    exog = panel.exog[some]
    table, p = side_by_side(exog, panel.endog[some]), exog.shape[1]
    weights = None if panel.weights is None else panel.weights[some]
    hashes = hash_rows([*table] if weights is None else [*table, weights])
    order, effects, places = _canonical(panel.effects.take(some), hashes)
    reorder(table, order)
    roots = None if weights is None else np.sqrt(weights[order] / np.median(weights))
    centres, _, tied = locate(table, None, centred=True)

    swept = sweep(replace(effects.take(order), roots=roots), table, p)
    table, spreads = swept.left, swept.spreads.copy()
    table[swept.spanned & (np.arange(p + 1) < p)] = 0
    spreads[:p] = reaching_zero(spreads[:p], centres[:p], exog.T)
    spreads[p] = max(spreads[p], _LEAST_SPREAD * abs(centres[p]))
    table /= spreads[:, None]
    if found := redundant_columns(table[:p].T, exog, centres[:p], spreads[:p], ALIASED):
        raise RedundantColumnsError(found)

    discrete = panel.categorical | (tied | swept.stepwise)[:p]
    problem = build_problem(table, order, weights, np.zeros(p + 1), spreads, discrete, paired=True)
    parts = np.zeros((p + 1, sum(panel.effects.sizes)))
    parts[:, places] = swept.parts
    return replace(
        problem,
        effects=replace(effects.take(problem.order), roots=problem.root_weights),
        swept=parts,
        places=places,
    )


def _canonical(effects: Effects, hashes: Rows) -> tuple[Rows, Effects, Rows]:
    """Order the rows, the factors and their levels by the data alone, less redundant factors.

    Return the rows' order, the new factors, and each new level's place among the old effects.
    """
    counts = [np.count_nonzero(np.bincount(codes)) for codes in effects.codes]
    marks = [_level_hashes(hashes, codes) for codes in effects.codes]
    factors: list[int] = []
    for factor in sorted(range(len(counts)), key=lambda f: (-counts[f], int(marks[f].max()))):
        if not any(is_nested(effects.codes[finer], effects.codes[factor]) for finer in factors):
            factors.append(factor)
    starts, codes, places = np.cumsum([0, *effects.sizes]), [], []
    for factor in factors:
        levels = np.argsort(marks[factor], kind="stable")[-counts[factor] :]
        renumbered = np.zeros(len(marks[factor]), dtype=np.intp)
        renumbered[levels] = np.arange(len(levels))
        codes.append(renumbered[effects.codes[factor]])
        places.append(starts[factor] + levels)
    order = np.argsort(hash_rows([hashes, *(each.astype(np.int64) for each in codes)]))
    return order, Effects(tuple(codes), tuple(map(len, places))), np.concatenate(places)


def _level_hashes(hashes: Rows, codes: Rows) -> Rows:
    """Return a number for each level that depends on its rows' values alone, and 0 without rows."""
    sums = np.zeros(codes.max() + 1, dtype=np.uint64)
    np.add.at(sums, codes, hashes)
    sums[np.bincount(codes) > 0] |= np.uint64(1)
    return sums


@dataclass(frozen=True)
class Idle:
    """The rows of the idle levels."""

    rows: Mask
    dormant: Mask  # those that are idle only because y never changes, as the other effects do


def idle_levels(panel: Panel, usable: Mask, *, noisy: bool) -> Idle:
    """Find the levels that say nothing of the slopes, because no regressor varies within them.

    Such a level is idle if y is constant in it too, as in a level of one row. With ``noisy``, it is
    also idle if y varies but its rows share their levels of all the other factors. Setting one
    level aside can leave another idle, so the search is repeated. Only ``usable`` rows count.
    """
    codes, n = panel.effects.codes, len(panel.exog)
    idle, dormant = np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
    while True:
        count = idle.sum()
        for levels in codes:
            rows = np.flatnonzero(usable & ~idle)
            for column in panel.exog.T:
                rows = rows[is_constant(column[rows], levels[rows])]
            same_y = is_constant(panel.endog[rows, 0], levels[rows])
            one_cell = np.all([is_constant(other[rows], levels[rows]) for other in codes], axis=0)
            idle[rows[same_y | (one_cell & noisy)]] = True
            dormant[rows[same_y & ~one_cell]] = True
        if idle.sum() == count:
            return Idle(idle, dormant)


def informative_problem(panel: Panel, usable: Mask) -> tuple[Problem, Idle] | None:
    """Return the problem without the idle levels, or None if there are none to set aside.

    The residuals of the noisy idle levels do tell of the scale. So those levels stay in if the
    other rows have few degrees of freedom, and all stay in if the other rows cannot be fitted.
    """
    for noisy, least in ((True, _SCALE_DF), (False, _FEWEST_DF)):
        idle = idle_levels(panel, usable, noisy=noisy)
        if not idle.rows.any():
            break
        left = usable & ~idle.rows
        rows = np.flatnonzero(left)
        nobs = len(rows) if panel.case_weights is None else panel.case_weights.take(rows).nobs
        if len(rows) and nobs - rank(panel.effects, left) - panel.exog.shape[1] >= least:
            with suppress(RedundantColumnsError):
                return absorbed_problem(panel, rows), idle
    return None
