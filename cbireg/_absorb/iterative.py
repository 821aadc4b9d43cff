"""Conjugate gradients for the reduced matrix S of the effects, when it is too large to factorize.

They are quick where the levels mix well. Where some levels hang on by a chain, or the weights are
very uneven, they would take thousands of steps, so each solve that falls short moves on to a
stronger method. No solution is returned unless it has converged.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import LinearOperator, cg, splu

from cbireg._core.types import Array
from cbireg.exceptions import DataError

_TOL = 1e-10
_PLAIN_STEPS, _TREE_STEPS = 150, 1000
_MOST_FACTORIZED = 10_000  # levels; the factors of a larger S may not fit in memory
_STEPS_PER_LEVEL = 10


class IterativeSolver:
    """Solves S a = t for a positive definite S whose rows and columns are scaled by ``units``.

    ``operator`` multiplies by S, and ``matrix()`` forms it, which is done only if plain steps fail.
    """

    def __init__(self, operator: Any, matrix: Callable[[], Any], units: Array) -> None:
        self._operator, self._form, self._units = operator, matrix, units
        self._methods = [self._plain, self._along_a_tree, self._last_resort]

    def __call__(self, totals: Array) -> Array:
        """Return the solution for each row of ``totals``."""
        return np.array([self._solve(each) for each in totals])

    def _solve(self, totals: Array) -> Array:
        if not np.isfinite(totals).all():  # an overflow, which the fit reports in its own words
            return np.full(len(totals), np.nan)
        while True:
            solution, unfinished = self._methods[0](totals)
            if not unfinished:
                return np.asarray(solution)
            if len(self._methods) == 1:
                raise DataError(
                    "The absorbed effects could not be solved for: their levels are too weakly "
                    "connected, or the weights too uneven. Keep to the well connected levels, or "
                    "limit the range of the weights."
                )
            del self._methods[0]

    def _plain(self, totals: Array) -> tuple[Array, int]:
        return cg(self._operator, totals, rtol=_TOL, maxiter=_PLAIN_STEPS)

    def _along_a_tree(self, totals: Array, steps: int = 0) -> tuple[Array, int]:
        steps = steps or _TREE_STEPS
        return cg(self._operator, totals, rtol=_TOL, maxiter=steps, M=self._tree)

    def _last_resort(self, totals: Array) -> tuple[Array, int]:
        if len(totals) > _MOST_FACTORIZED:
            return self._along_a_tree(totals, _STEPS_PER_LEVEL * len(totals))
        return self._factors.solve(totals), 0

    @cached_property
    def _matrix(self) -> Any:
        return sparse.csr_array(self._form())

    @cached_property
    def _factors(self) -> Any:
        return _factorize(self._matrix)

    @cached_property
    def _tree(self) -> LinearOperator:
        """A preconditioner: the inverse of S with only a spanning tree of its strongest links.

        A tree factorizes with no fill, and this one holds every chain exactly (Vaidya, 1991).
        """
        matrix = self._matrix
        links = sparse.triu(matrix, 1, "csr")
        tree = links.multiply(minimum_spanning_tree(-abs(links)) != 0)
        tree = tree + tree.T
        # With three factors or more, the diagonal of S may be too small to keep the tree definite.
        sizes = np.divide(1, self._units, out=np.ones(len(self._units)), where=self._units > 0)
        least = abs(tree) @ sizes / sizes * (1 + _TOL)
        factors = _factorize(tree + sparse.diags_array(np.maximum(matrix.diagonal(), least)))
        return LinearOperator(matrix.shape, factors.solve, dtype=float)


def _factorize(matrix: Any) -> Any:
    """Return the sparse LU factors of a positive definite matrix, in an order of little fill."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
