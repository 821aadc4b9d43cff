"""The normal equations of the effects, and the rank and leverages that follow from them.

No row is in two levels of a factor, so the largest factor's block of D'WD is diagonal, and is
eliminated exactly. With M for that block, C for its cross table with the other factors and A for
their own, what remains is the reduced matrix S = A - C' M^-1 C.

The variance of a row's fitted effects is d'(D'WD)^- d in sigma², for its dummies d. Times the row's
weight, that is the leverage which the effects give it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, splu

from cbireg._absorb.iterative import IterativeSolver
from cbireg._core.effects import Averages, Effects
from cbireg._core.linalg import blocks
from cbireg._core.types import Array, Mask, Rows

Solve = Callable[[Array], Array]  # works on each row of a stack

_FEW_LEVELS = 300  # S is then solved as a dense matrix
_DENSE_CELLS_PER_ROW = 4
_MOST_FILL = 3
# S is singular, as the factors share a constant, so this is added to its scaled diagonal.
_RIDGE = 1e-12
_NULL = 1e-10  # A smaller pivot of the scaled S is rounding error.
_REFINEMENTS = 2

_BLOCK_CELLS = 1 << 22
# In `determined`, a sum that the rows cannot estimate comes out near 1, and others near 0.
_UNDETERMINED = 1e-4


class NormalEquations:
    """D'WD, for one set of weights. A level that has no weight, or is pinned, gets the effect 0."""

    def __init__(self, effects: Effects, weights: Array) -> None:
        self.effects, self.weights = effects, np.asarray(weights, dtype=float)
        self.masses = effects.masses(self.weights).astype(float, copy=False)  # even with no rows
        free = self.masses > 0 if effects.pinned is None else (self.masses > 0) & ~effects.pinned
        self.main = np.repeat(np.arange(len(effects.sizes)) == effects.largest, effects.sizes)
        self.inverses = np.divide(1, self.masses, out=np.zeros(len(free)), where=free)[self.main]
        # Scaled by these, the other factors' block has a unit diagonal.
        self._units = np.divide(1, np.sqrt(self.masses), out=np.zeros(len(free)), where=free)
        self._units = self._units[~self.main]
        self.other_levels = effects.other_levels

    @cached_property
    def cross(self) -> Any:
        """C, as a dense or a sparse array."""
        effects = self.effects
        shape = len(self.inverses), self.other_levels
        main = effects.codes[effects.largest]
        return sum(self._table(main, codes, shape) for codes in effects.other_codes)

    @cached_property
    def _among(self) -> Any:
        codes, shape = self.effects.other_codes, (self.other_levels,) * 2
        among = sparse.diags_array(self.masses[~self.main]).tocsr()
        for place, first in enumerate(codes):
            for second in codes[:place]:
                table = sparse.csr_array(self._table(first, second, shape))
                among = among + table + table.T
        return among

    def _table(self, rows: Rows, columns: Rows, shape: tuple[int, int]) -> Any:
        """Cross-tabulate the weights, as a sparse array if most cells would be empty."""
        roots, cells = self.effects.roots, shape[0] * shape[1]
        weights = self.weights if roots is None else self.weights * np.square(roots)
        if cells > _DENSE_CELLS_PER_ROW * len(weights):
            return sparse.csr_array((weights, (rows, columns)), shape)
        return np.bincount(rows * shape[1] + columns, weights, cells).reshape(shape)

    def _scaled_reduced(self) -> Any:
        """Return S, scaled by the units on both sides, as a sparse array."""
        shared = sparse.csr_array(self.cross.T @ (self.cross * self.inverses[:, None]))
        units = sparse.diags_array(self._units)
        return units @ (self._among - shared) @ units

    @cached_property
    def _solve_scaled(self) -> Solve:
        """Factorize S where that is cheap. Elsewhere the levels mix well, which suits CG."""
        count = self.other_levels
        ridge = _RIDGE * sparse.eye_array(count)
        if count <= _FEW_LEVELS:
            factors = linalg.lu_factor((self._scaled_reduced() + ridge).toarray())
            return lambda totals: linalg.lu_solve(factors, totals.T, check_finite=False).T
        order = self.effects.banded_order
        if order is None:
            operator = self._reduced_operator()
            return IterativeSolver(operator, lambda: self._scaled_reduced() + ridge, self._units)
        banded = (self._scaled_reduced() + ridge).tocsr()[order][:, order].tocsc()
        factor, places = splu(banded, "NATURAL", diag_pivot_thresh=0), np.argsort(order)
        return lambda totals: factor.solve(totals[:, order].T).T[:, places]

    def _reduced_operator(self) -> Any:
        """Return the scaled S with its ridge. It is formed only if that makes a product cheaper."""
        if sparse.issparse(self.cross):
            links = np.diff(self.cross.indptr).astype(float)
            if links @ links <= _MOST_FILL * links.sum():
                return self._scaled_reduced() + _RIDGE * sparse.eye_array(self.other_levels)

        def times(scaled: Array) -> Array:
            vector = self._units * scaled
            product = self._among @ vector - (self.inverses * (self.cross @ vector)) @ self.cross
            return self._units * product + _RIDGE * scaled

        return LinearOperator((self.other_levels,) * 2, times, dtype=float)

    def solve(self, totals: Array, *, dense: bool = False) -> Array:
        """Return the effects a that solve D'WD a = t, for each row t of ``totals``.

        With t split into t1 for the largest factor and t2 for the others, S a2 = t2 - C' M^-1 t1,
        and then a1 = M^-1 (t1 - C a2). With ``dense``, S is solved by its `reduced_inverse`.
        """
        means = totals[:, self.main] * self.inverses
        if not self.other_levels:
            return means
        left = totals[:, ~self.main] - means @ self.cross
        if dense:
            return self.with_others(left @ self.reduced_inverse, means)
        return self.with_others(self._solve_scaled(left * self._units) * self._units, means)

    def with_others(self, others: Array, means: Array | float = 0.0) -> Array:
        """Return all the effects, given those of the other factors and the largest one's means."""
        effects = np.empty((len(others), len(self.main)))
        effects[:, ~self.main] = others
        effects[:, self.main] = means - (self.cross @ others.T).T * self.inverses
        return effects

    def project(self, columns: Array, refinements: int = _REFINEMENTS) -> tuple[Array, Array]:
        """Regress each row of ``columns`` on D; return the effects and the residuals."""
        effects = self.effects
        parts, left = np.zeros((len(columns), len(self.main))), np.array(columns, order="C")
        for _ in range(refinements if self.other_levels else 1):
            step = self.solve(effects.each_total(self.weights * column for column in left))
            parts += step
            for column, part in zip(left, step, strict=True):
                column -= effects.expand(part)
        return parts, left

    @cached_property
    def _pivoted(self) -> tuple[Array, Rows]:
        """The Cholesky factor of the scaled S on a basis of the other levels, and that basis."""
        upper, pivots, rank, _ = linalg.lapack.dpstrf(self._scaled_reduced().toarray(), tol=_NULL)
        if not rank or upper[0, 0] ** 2 <= _NULL:  # LAPACK does not test the first pivot
            rank = 0
        return upper[:rank, :rank], pivots[:rank] - 1

    @property
    def reduced_rank(self) -> int:
        """The rank of S. It takes a dense factorization."""
        return len(self._pivoted[1])

    @cached_property
    def reduced_inverse(self) -> Array:
        """A generalized inverse of S, as a dense array."""
        upper, basis = self._pivoted
        inverse = np.zeros((self.other_levels,) * 2)
        if len(basis):
            half = np.triu(linalg.lapack.dpotri(upper)[0])
            inverse[np.ix_(basis, basis)] = half + np.triu(half, 1).T
        return inverse * self._units * self._units[:, None]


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
    """Mark the ``new`` rows whose sum of effects can be estimated from the given ``rows``.

    Random effects are drawn, and then fitted again from what they give in those rows. The
    difference is a random vector that the rows cannot detect. A sum is estimable just if that
    vector leaves it unchanged.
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
