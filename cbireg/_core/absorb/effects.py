"""The effects of factors that are fitted without dummy columns.

D stands for the dummies that are never formed. All effects are in one vector, factor after
factor, and values with one entry per row have the rows on their last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from cbireg._core.types import Array, Mask, Rows

_MOST_DENSE_LEVELS = 1000
_DENSE_CELLS_PER_ROW = 4
_RIDGE = 1e-10  # of a level's weight: factors share a constant, and may be nested
_TOL = 1e-11


@dataclass(frozen=True)
class Effects:
    """Each row's level of each factor. With precision weights, D's rows are times ``roots``."""

    codes: tuple[Rows, ...]
    sizes: tuple[int, ...]
    roots: Array | None = None

    @property
    def largest(self) -> int:
        """Which factor has the most levels."""
        return int(np.argmax(self.sizes))

    def take(self, rows: Rows) -> "Effects":
        """Return the factors on some rows. Every level keeps its place."""
        roots = None if self.roots is None else self.roots[rows]
        return replace(self, codes=tuple(codes[rows] for codes in self.codes), roots=roots)

    def split(self, effects: Array) -> list[Array]:
        """Return a view of each factor's part of a vector of effects."""
        return np.split(effects, np.cumsum(self.sizes)[:-1], axis=-1)

    def expand(self, effects: Array) -> Array:
        """Return D times the effects."""
        first, *others = (
            p.take(c, axis=-1) for p, c in zip(self.split(effects), self.codes, strict=True)
        )
        for part in others:
            first += part
        return first if self.roots is None else first * self.roots

    def totals(self, values: Array) -> Array:
        """Return D' times one vector of values."""
        values = values if self.roots is None else values * self.roots
        pairs = zip(self.codes, self.sizes, strict=True)
        return np.concatenate([np.bincount(codes, values, size) for codes, size in pairs])

    def masses(self, weights: Array) -> Array:
        """Return the diagonal of D'WD."""
        return self.totals(weights if self.roots is None else weights * self.roots)

    def variances(self, masses: Array) -> Array:
        """Return each row's d'(D'WD)^-1 d: exact for one factor, or several that are balanced."""
        inverses = np.divide(1, masses, out=np.zeros(len(masses)), where=masses > 0)
        total = replace(self, roots=None).expand(inverses)
        total -= (len(self.sizes) - 1) / self.split(masses)[0].sum() * (total > 0)
        return total if self.roots is None else total * np.square(self.roots)

    def alone(self, kept: Mask) -> Mask:
        """Mark the kept rows that their effects fit exactly: no other kept row is in some level."""
        left = kept.copy()
        while True:
            counts = (np.bincount(codes, left)[codes] for codes in self.codes)
            lone = left & np.logical_or.reduce([count == 1 for count in counts])
            if not lone.any():
                return kept & ~left
            left &= ~lone

    def connected_sets(self, first: int, second: int, rows: Mask) -> tuple[Rows, Rows]:
        """Label the levels of two factors by the set that some rows join them in."""
        offset, total = self.sizes[first], self.sizes[first] + self.sizes[second]
        ends = self.codes[first][rows], self.codes[second][rows] + offset
        graph = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (total, total))
        labels = connected_components(graph, directed=False)[1]
        return labels[:offset], labels[offset:]

    def rank(self, rows: Mask) -> int:
        """Count the effects that some rows determine; from three factors on, perhaps too many."""
        rank = 0
        for factor, codes in enumerate(self.codes):
            used = np.bincount(codes[rows], minlength=self.sizes[factor]) > 0
            sets = (self.connected_sets(other, factor, rows)[1] for other in range(factor))
            rank += int(used.sum()) - max((len(np.unique(s[used])) for s in sets), default=0)
        return rank

    def medians(self, values: Array, sweeps: int) -> Array:
        """Return the effects that median polish finds in one vector of unweighted values."""
        effects, left = np.zeros(sum(self.sizes)), values.copy()
        parts = self.split(effects)
        for _ in range(sweeps if len(parts) > 1 else 1):
            for factor in np.argsort(self.sizes)[::-1]:
                step = level_medians(left, self.codes[factor], self.sizes[factor])
                parts[factor] += step
                left -= step[self.codes[factor]]
        return effects

    @cached_property
    def _cells(self) -> tuple[list[Rows], int]:
        """The other factors' levels in one numbering, and how many they are."""
        others = [factor for factor in range(len(self.sizes)) if factor != self.largest]
        starts = np.cumsum([0, *(self.sizes[factor] for factor in others)])
        return [self.codes[f] + s for f, s in zip(others, starts, strict=False)], int(starts[-1])

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        """Return the solver of D'WD a = t, for a t in each row. A level without weight gets 0.

        The largest factor is eliminated exactly, which leaves a system in the others.
        """
        weights = np.asarray(weights, dtype=float)
        masses, first = self.masses(weights), sum(self.sizes[: self.largest])
        main = np.zeros(len(masses), dtype=bool)
        main[first : first + self.sizes[self.largest]] = True
        inverses = np.divide(1, masses, out=np.zeros(len(masses)), where=masses > 0)
        if main.all():
            return lambda totals: totals * inverses
        weights = weights if self.roots is None else weights * np.square(self.roots)
        (others, count), codes = self._cells, self.codes[self.largest]
        cross = sum(_table(codes, c, (self.sizes[self.largest], count), weights) for c in others)
        among = sum(_table(a, b, (count, count), weights) for a in others for b in others)
        solve_others = _reduced_solver(among, cross, inverses[main], masses[~main])

        def solve(totals: Array) -> Array:
            effects, means = np.empty_like(totals), totals[:, main] * inverses[main]
            effects[:, ~main] = rest = solve_others(totals[:, ~main] - means @ cross)
            effects[:, main] = means - (cross @ rest.T).T * inverses[main]
            return effects

        return solve


def level_medians(values: Array, codes: Rows, size: int) -> Array:
    """Return each level's median, or 0 if it has no rows."""
    order = by_level(values, codes)
    counts = np.bincount(codes, minlength=size)
    firsts = np.cumsum(counts) - counts
    middle = np.clip([firsts + (counts - 1) // 2, firsts + counts // 2], 0, len(values) - 1)
    return np.where(counts > 0, values[order[middle]].mean(axis=0), 0)


def by_level(values: Array, codes: Rows) -> Rows:
    """Sort rows by level and then by value. Two plain sorts take a third of lexsort's time."""
    order = np.argsort(values)
    return order[np.sort(codes[order].astype(np.int64) << 32 | np.arange(len(order))) & 0xFFFFFFFF]


def _table(rows: Rows, columns: Rows, shape: tuple[int, int], weights: Array) -> Any:
    """Cross-tabulate weights, as a sparse array if most cells would be empty."""
    cells = shape[0] * shape[1]
    if cells > _DENSE_CELLS_PER_ROW * len(weights):
        return sparse.csr_array((weights, (rows, columns)), shape)
    return np.bincount(rows * shape[1] + columns, weights, cells).reshape(shape)


def _reduced_solver(
    among: Any, cross: Any, inverses: Array, masses: Array
) -> Callable[[Array], Array]:
    """Return the solver for the smaller factors: direct if they have few levels, else by CG."""
    ridge = np.where(masses > 0, _RIDGE * masses, 1)
    if len(masses) <= _MOST_DENSE_LEVELS:
        parts = among, cross.T @ (cross * inverses[:, None])
        whole, shared = (part.toarray() if sparse.issparse(part) else part for part in parts)
        inverse = np.linalg.inv(whole - shared + np.diag(ridge))
        return lambda totals: totals @ inverse
    shape = (len(masses),) * 2
    reduced = LinearOperator(
        shape, lambda v: among @ v + ridge * v - (inverses * (cross @ v)) @ cross, dtype=float
    )
    jacobi = sparse.diags_array(1 / (masses + ridge))
    return lambda totals: np.array([cg(reduced, t, rtol=_TOL, M=jacobi)[0] for t in totals])
