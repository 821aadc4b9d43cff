"""The effects of factors that are fitted without dummy columns.

D stands for the dummies that are never formed. All effects are in one vector, factor after
factor, and values with one entry per row have the rows on their last axis.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from cbireg._core.types import Array, Mask, Rows

# A factorization that takes more work than this is slower than conjugate gradients.
_FLOPS_PER_ROW = 5000
_LEAST_VARIANCE = 1e-12  # A smaller share of an error's variance is lost in rounding.


@dataclass(frozen=True)
class Effects:
    """Each row's level of each factor. With precision weights, D's rows are times ``roots``."""

    codes: tuple[Rows, ...]
    sizes: tuple[int, ...]
    roots: Array | None = None
    pinned: Mask | None = None  # the levels whose effects are held at 0

    @property
    def largest(self) -> int:
        """Which factor has the most levels."""
        return int(np.argmax(self.sizes))

    @property
    def other_levels(self) -> int:
        """The number of levels in the factors beside the largest."""
        return sum(self.sizes) - max(self.sizes)

    @property
    def complete(self) -> Mask:
        """The rows that have every level. In new rows, a missing one has the code -1."""
        return np.all([codes >= 0 for codes in self.codes], axis=0)

    def take(self, rows: Rows | Mask | slice) -> "Effects":
        """Return the factors on some rows. Every level keeps its place."""
        roots = None if self.roots is None else self.roots[rows]
        return replace(self, codes=tuple(codes[rows] for codes in self.codes), roots=roots)

    def only(self, factors: Sequence[int]) -> "Effects":
        """Return some of the factors."""
        codes, sizes = (tuple(each[f] for f in factors) for each in (self.codes, self.sizes))
        return Effects(codes, sizes, self.roots)  # type: ignore[arg-type]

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

    def each_total(self, stack: Iterable[Array]) -> Array:
        """Return the `totals` of each of several vectors."""
        return np.array([self.totals(values) for values in stack]).reshape(-1, sum(self.sizes))

    def masses(self, weights: Array) -> Array:
        """Return the diagonal of D'WD, which is the total weight of each level."""
        return self.totals(weights if self.roots is None else weights * self.roots)

    def nested_in(self, groupings: Iterable[Rows], rows: Mask) -> "Effects | None":
        """Return the factors whose levels, on some rows, each lie in one group of a grouping."""
        groupings = [groups[rows] for groups in groupings]
        nested = [
            factor
            for factor, codes in enumerate(self.codes)
            if any(is_nested(codes[rows], groups) for groups in groupings)
        ]
        return self.only(nested) if nested else None

    def alone(self, kept: Mask, copies: Array | float = 1.0) -> Mask:
        """Mark the kept rows that are the only kept row of some level, and so are fitted exactly.

        Taking one such row away can leave another alone, so the search is repeated.
        """
        left = kept.copy()
        while True:
            counts = (np.bincount(codes, left * copies)[codes] for codes in self.codes)
            lone = left & np.logical_or.reduce([count == 1 for count in counts])
            if not lone.any():
                return kept & ~left
            left &= ~lone

    def connected_sets(self, first: int, second: int, rows: Mask) -> tuple[Rows, Rows]:
        """Find the connected sets of two factors' levels, where a row joins its two levels.

        Return the set of each level of the first factor, and of the second. Effects can be compared
        only within a set.
        """
        labels = connected_components(self._graph(first, second, rows), directed=False)[1]
        return labels[: self.sizes[first]], labels[self.sizes[first] :]

    def _graph(self, first: int, second: int, rows: Mask | slice) -> sparse.csr_array:
        """Return the levels of two factors as nodes, with an edge for each row."""
        offset, total = self.sizes[first], self.sizes[first] + self.sizes[second]
        ends = self.codes[first][rows], self.codes[second][rows] + offset
        return sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (total, total))

    @cached_property
    def _others(self) -> list[int]:
        """The factors beside the largest."""
        return [factor for factor in range(len(self.sizes)) if factor != self.largest]

    @cached_property
    def other_codes(self) -> list[Rows]:
        """The levels of the factors beside the largest, in one numbering."""
        starts = np.cumsum([0, *(self.sizes[factor] for factor in self._others)])
        return [self.codes[f] + start for f, start in zip(self._others, starts, strict=False)]

    @cached_property
    def banded_order(self) -> Rows | None:
        """An order of the other levels in which their reduced matrix is cheap to factorize.

        There is one where the levels are weakly connected, which is where iterations are slow.
        The second largest factor is in reverse Cuthill-McKee order, and smaller ones come last.
        """
        main, sizes = self.codes[self.largest], [self.sizes[factor] for factor in self._others]
        second, count = int(np.argmax(sizes)), sum(sizes)
        nodes = reverse_cuthill_mckee(self._graph(self.largest, self._others[second], slice(None)))
        first = nodes[nodes >= max(self.sizes)] - max(self.sizes) + sum(sizes[:second])
        order = np.append(first, np.setdiff1d(np.arange(count), first))
        # A factorization fills in only between each level and its earliest neighbour.
        places = [np.argsort(order)[codes] for codes in self.other_codes]
        earliest, reach = np.full(max(self.sizes), count), np.arange(count)
        np.minimum.at(earliest, main, places[second])
        for place in places:
            np.minimum.at(reach, place, earliest[main])
        heights = np.cumsum(np.bincount(reach, minlength=count) - 1.0)
        return order if heights @ heights <= _FLOPS_PER_ROW * len(main) else None


def residual_variances(codes: Rows, precisions: Array, weights: Array, counts: Array) -> Array:
    """Return the variance of each row's residual from its level's mean, over that of its error.

    A row stands for ``counts`` observations k, each with an error variance of 1 over its precision
    p. The mean gives each of them the weight p w. With sums over the level, the result is::

        1 - 2 p w / sum(k p w) + p sum(k p w²) / sum(k p w)²

    That is 1 - 1 / m in a level of m alike rows, and less for a row that outweighs the others.
    """
    pulls = precisions * weights
    total, squares = (np.bincount(codes, counts * each)[codes] for each in (pulls, pulls * weights))
    return np.maximum(1 - (2 * pulls - precisions * squares / total) / total, _LEAST_VARIANCE)


def one_of_each(values: Array, codes: Rows, size: int = 0) -> Array:
    """Return the value in one row of each level, or 0 if it has no rows."""
    found = np.zeros(max(size, codes.max(initial=-1) + 1), dtype=values.dtype)
    found[codes] = values
    return found


def is_constant(values: Array, codes: Rows) -> Mask:
    """Mark the rows of the levels in which the values are all the same."""
    varies = np.bincount(codes, one_of_each(values, codes)[codes] != values)
    return np.asarray(varies == 0)[codes]


def is_nested(codes: Rows, groups: Rows) -> bool:
    """Tell whether each level lies within one group."""
    return bool((one_of_each(groups, codes)[codes] == groups).all())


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


@dataclass(frozen=True)
class Averages:
    """Each of k cells has the sum of an average effect of every factor.

    A row of ``shares`` (m, all levels) says how much each level counts, and sums to 1 within each
    factor. Many cells have the same one, so ``which`` (k,) gives each cell's row.
    """

    shares: Array
    which: Rows

    @property
    def complete(self) -> Mask:
        """The cells that lack no level, which is all of them."""
        return np.ones(len(self.which), dtype=bool)

    def expand(self, effects: Array) -> Array:
        """Return each cell's sum of average effects, as `Effects.expand` does for rows."""
        return np.asarray((effects @ self.shares.T)[..., self.which])
