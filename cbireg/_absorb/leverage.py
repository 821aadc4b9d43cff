"""What the rows say of the effects: how many they determine, which sums, and how precisely.

The variance of a row's fitted effects is d'(D'WD)^- d in sigma², for its dummies d. Times the row's
weight, that is the leverage which the effects give it.
"""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.solver import NormalEquations
from cbireg._core.effects import Averages, Effects
from cbireg._core.linalg import blocks
from cbireg._core.types import Array, Mask, Rows

_BLOCK_CELLS = 1 << 22
_UNDETERMINED = 1e-4  # a sum that the rows leave open takes a value near 1 in `determined`


@dataclass(frozen=True)
class Precision:
    """Leverages are exact up to so many levels beside the largest factor's, and then probed."""

    levels: int
    probes: int

    def is_exact(self, effects: Effects) -> bool:
        """Tell whether the leverages of these factors are exact."""
        return effects.other_levels <= self.levels


# In a sum over all rows the errors of single leverages cancel, so less will do.
FOR_SUMS, FOR_ROWS = Precision(1000, 16), Precision(4000, 256)


def rank(effects: Effects, rows: Mask) -> int:
    """Count the effects that some rows determine.

    Two factors lose one for each set of levels that the rows connect. More factors can have other
    redundancies too, as age, period and cohort have, which only a dense factorization finds.
    """
    if len(effects.sizes) > 2 and FOR_ROWS.is_exact(effects):
        equations = NormalEquations(replace(effects, roots=None), rows)
        return int(np.count_nonzero(equations.inverses)) + equations.reduced_rank
    count, by_size = 0, np.argsort(effects.sizes)[::-1].tolist()
    for place, factor in enumerate(by_size):
        used = np.bincount(effects.codes[factor][rows], minlength=effects.sizes[factor]) > 0
        sets = (effects.connected_sets(other, factor, rows)[1] for other in by_size[:place])
        count += int(used.sum()) - max((len(np.unique(s[used])) for s in sets), default=0)
    return count


def determined(effects: Effects, rows: Mask, new: Effects | Averages) -> Mask:
    """Mark the ``new`` rows whose sum of effects some ``rows`` determine.

    Random effects less their fit to those rows are a random vector that the rows cannot see.
    """
    plain = replace(effects, roots=None)
    new = replace(new, roots=None) if isinstance(new, Effects) else new
    random = np.random.default_rng(0).normal(size=(2, sum(effects.sizes)))
    unseen = random - NormalEquations(plain, rows).project(plain.expand(random))[0]
    return np.asarray(np.abs(new.expand(unseen)).max(axis=0) < _UNDETERMINED)


def effect_variances(effects: Effects, weights: Array, precision: Precision) -> Array:
    """Return each row's d'(D'WD)^- d. It means nothing for a row that is not `determined`."""
    equations = NormalEquations(effects, weights)
    squares = 1.0 if effects.roots is None else np.square(effects.roots)
    own = equations.inverses[effects.codes[effects.largest]] * squares
    if not equations.other_levels:
        return own
    if precision.is_exact(effects):
        return own + np.maximum(_exact_rest(equations), 0) * squares
    return own + _probed_rest(equations, own, precision.probes)


def _exact_rest(equations: NormalEquations) -> Array:
    """Return (e - c)' S^- (e - c), for a row's other dummies e and their means c in its level."""
    effects, inverse = equations.effects, equations.reduced_inverse
    main, others = effects.codes[effects.largest], effects.other_codes
    rest = np.asarray(sum(_cells(inverse, first, second) for first in others for second in others))
    for block in blocks(len(equations.inverses), equations.other_levels, _BLOCK_CELLS):
        means = equations.cross[block] * equations.inverses[block, None]
        mapped = means @ inverse
        inside = (main >= block.start) & (main < block.stop)
        rows = slice(None) if inside.all() else np.flatnonzero(inside)
        levels = main[rows] - block.start
        rest[rows] += (means * mapped).sum(axis=1)[levels]
        rest[rows] -= 2 * sum(_cells(mapped, levels, codes[rows]) for codes in others)
    return rest


def _cells(matrix: Array, rows: Rows, columns: Rows) -> Array:
    """Return ``matrix[rows, columns]``, in a third of the time."""
    return np.ascontiguousarray(matrix).take(rows * matrix.shape[1] + columns)


def _probed_rest(equations: NormalEquations, own: Array, probes: int) -> Array:
    """Estimate `_exact_rest` by fitting the effects to random signs.

    The mean squares P of the fitted values and M of the residuals estimate h and 1 - h, so
    P / (P + M) is a leverage, and exact at 0 and 1 (Kline, Saggio and Sølvsten, 2020).
    """
    effects, weights = equations.effects, equations.weights
    largest = NormalEquations(effects.only([effects.largest]), weights)
    spread = np.divide(1, np.sqrt(weights), out=np.zeros(len(weights)), where=weights > 0)
    fitted, left, rng = np.zeros(len(weights)), np.zeros(len(weights)), np.random.default_rng(0)
    for _ in range(probes):
        signs = 2.0 * rng.integers(2, size=(1, len(weights)), dtype=bool) - 1
        inner = largest.project(signs * spread)[1]
        resid = equations.project(inner, refinements=1)[1]
        fitted += np.square(inner - resid)[0]
        left += np.square(resid[0])
    share = np.divide(fitted, fitted + left, out=np.zeros(len(weights)), where=fitted > 0)
    return np.where(weights > 0, share * np.maximum(np.square(spread) - own, 0), fitted / probes)
