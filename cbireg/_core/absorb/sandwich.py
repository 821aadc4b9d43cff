"""The sandwich variance of a sum of effects, as the model with dummies would give it.

For a new row with dummies d that is a' Omega a, where a = D (D'WD)^- d is each fitted row's
influence on the sum, and Omega the meat. It takes a pass over the data for each new row, or for
each level beside the largest factor's.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cbireg._core.absorb.averages import Averages
from cbireg._core.absorb.effects import Effects
from cbireg._core.absorb.leverage import FOR_ROWS
from cbireg._core.absorb.solver import NormalEquations
from cbireg._core.linalg import blocks
from cbireg._core.meat import Meat
from cbireg._core.types import Array

_BLOCK_CELLS = 1 << 22


def passes_needed(effects: Effects, new_rows: int) -> int:
    """Return how many passes over the data `sandwich_variances` would make."""
    return min(effects.other_levels, new_rows) if FOR_ROWS.is_exact(effects) else new_rows


def sandwich_variances(
    equations: NormalEquations, meats: Sequence[Meat], new: Effects | Averages
) -> Array:
    """Return the variance of each new row's sum of effects, which must be `determined`."""
    if isinstance(new, Averages):
        chunks = blocks(len(new.shares), len(equations.weights), _BLOCK_CELLS)
        variances = [_of_totals(equations, meats, new.shares[block]) for block in chunks]
        return np.concatenate(variances)[new.which]
    count = len(new.codes[0])
    by_row = passes_needed(equations.effects, count) == count
    return (_by_row if by_row else _by_level)(equations, meats, new)


def _by_row(equations: NormalEquations, meats: Sequence[Meat], new: Effects) -> Array:
    variances = np.zeros(len(new.codes[0]))
    for block in blocks(len(variances), len(equations.weights), _BLOCK_CELLS):
        some = new.take(block)
        variances[block] = _of_totals(equations, meats, some.each_total(np.eye(len(some.codes[0]))))
    return variances


def _of_totals(equations: NormalEquations, meats: Sequence[Meat], dummies: Array) -> Array:
    """Return a' Omega a for each row d of ``dummies``."""
    influence = equations.effects.expand(equations.solve(dummies))
    return np.asarray(sum(np.vecdot(influence, meat.times(influence)) for meat in meats))


def _by_level(equations: NormalEquations, meats: Sequence[Meat], new: Effects) -> Array:
    """Write the sum as its level's mean m plus z't, for the other factors' effects t.

    z is the row's other dummies less their means in its level. The variance is then
    var(m) + sum over j of z[j] (cov(t[j], m) + cov(t[j], m + z't)).
    """
    effects, n, count = equations.effects, len(equations.weights), equations.other_levels
    level, roots = (
        new.codes[effects.largest],
        np.ones(n) if effects.roots is None else effects.roots,
    )
    shape = n, len(equations.inverses)
    dummies = sparse.csr_array((roots, (np.arange(n), effects.codes[effects.largest])), shape)
    own = sum(meat.cross_diagonal(dummies) for meat in meats) * np.square(equations.inverses)
    variances = own[level]
    for block in blocks(count, max(n, len(level)), _BLOCK_CELLS):
        inverse = equations.reduced_inverse[block]
        influence = effects.expand(equations.with_others(inverse))
        totals = effects.each_total(np.sum([meat.times(influence) for meat in meats], axis=0))
        covariances = new.expand(equations.solve(totals, dense=True))
        covariances += (totals[:, equations.main] * equations.inverses)[:, level]
        centred = new.expand(equations.with_others(np.eye(len(inverse), count, block.start)))
        variances += np.einsum("ji,ji->i", centred, covariances)
    return np.asarray(variances)
