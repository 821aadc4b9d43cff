"""The normal equations of the effects, D'WD a = t.

No row is in two levels of a factor, so the largest factor's block of D'WD is diagonal, and is
eliminated exactly. With M for that block, C for its cross table with the other factors and A for
their own, what remains is the reduced matrix S = A - C' M^-1 C.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from cbireg._core.effects import Effects
from cbireg._core.types import Array, Rows

Solve = Callable[[Array], Array]  # works on each row of a stack

_FEW_LEVELS = 300  # S is then solved as a dense matrix
_DENSE_CELLS_PER_ROW = 4
_MOST_FILL = 3
_RIDGE = 1e-12  # of a level's weight: S is singular, as the factors share a constant
_NULL = 1e-10  # of a level's weight: a smaller pivot is rounding error
_TOL = 1e-10
_REFINEMENTS = 2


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
            reduced = self._reduced_operator()
            return lambda totals: np.array([cg(reduced, t, rtol=_TOL)[0] for t in totals])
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
        """Return a for each row t of ``totals``; if ``dense``, by way of `reduced_inverse`."""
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
