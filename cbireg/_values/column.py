"""The column's evidence on a value: how surprising it is, given how the tail thins out.

The true values of a tail follow a generalized Pareto distribution, whose shape may be anything from
that of a normal tail to that of incomes. Among them may lie strays, and at the end of them codes.
The shape and the share of strays are unknown, and are averaged over a grid. So several strays that
fill each other's gaps are still found, and a long tail is not taken for them.
"""

from functools import cached_property

import numpy as np

from cbireg._core import constants
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._values.codes import heap_density, is_nines
from cbireg._values.tail import Tail

_SCALES, _SHAPES = (
    grid.ravel() for grid in np.meshgrid(constants.TAIL_SCALES, constants.TAIL_SHAPES)
)
_LOG_WIDTHS = np.log(np.gradient(constants.TAIL_SHAPES)).repeat(len(constants.TAIL_SCALES))
_LOG_SCALES, _RATES = np.log(_SCALES), np.maximum(_SHAPES, 1e-9) / _SCALES
_POWERS = 1 + 1 / np.maximum(_SHAPES, 1e-9)
_SHARES, _SHARE_CHANCES = np.array(list(constants.STRAY_SHARES.items())).T
_TINY = 1e-300
_WORKED_OUT = 24  # In a very long tail, the odds of this many values are found and interpolated.


class Column:
    """The model of one tail, which gives the odds that its proposed values are wrong."""

    def __init__(self, tail: Tail) -> None:
        self._tail = tail
        self._counts = tail.counts[: tail.proposed]
        gap = tail.excess[0] - tail.excess[1:2].sum()
        self._as_heap = heap_density(tail.values, tail.counts, tail.usual_count, gap)
        self._as_code, self._as_stray = self._code_density(), self._stray_density()
        # Whether each proposed value, if it is wrong, is likelier a code than a stray.
        self.is_code: Mask = self._as_code > _SHARES[1] * self._as_stray

    def _code_density(self) -> Array:
        """Return the density of each proposed value as a code.

        A code is one exact number, so its chance is divided by the width of a cell. It is likelier
        in a heap of rows than in one row, but unlikely in most rows.
        """
        tail, counts = self._tail, self._counts
        density, coded = np.zeros(tail.proposed), slice(len(tail.chances))
        if tail.chances:
            heaps = np.maximum(counts[coded] / tail.usual_count, 1)
            repeats = np.where(counts[coded] == 1, constants.LONE_CODE, heaps)
            density[coded] = np.multiply(tail.chances, repeats / tail.cell)
            # Negative numbers are codes all together, or not at all.
            negative, counts = np.flatnonzero(tail.values[coded] < 0), counts.copy()
            counts[negative] = counts[negative].sum()
        density[0] += self._as_heap
        powers = np.full(tail.proposed, constants.CODE_RARITY)
        for place, value in enumerate(tail.values[coded].tolist()):
            if abs(value) >= 99 and is_nines(value):
                powers[place] = constants.NINES_RARITY
        return np.asarray(density * (1 - counts / tail.rows) ** powers)

    def _stray_density(self) -> Array:
        """Return the density of each proposed value as a stray: a Pareto's of index one half.

        Typos seldom coincide, unless the rows are many and the values few, so each repeat lowers
        it. It is also lowered where even the least share of strays would put over three times as
        many values so far out as there are. A sample of a very long tail cannot show that.
        """
        tail = self._tail
        excess = tail.excess[: tail.proposed]
        beyond = np.maximum(excess, constants.STRAY_EXCESS)
        farther = np.sqrt(constants.STRAY_EXCESS / beyond)
        cost = constants.REPEAT_ROWS / tail.rows + np.log1p(
            constants.REPEAT_ROWS / tail.usual_count
        )
        expected = len(tail.values) * _SHARES[1] * farther
        room = np.minimum(3 * np.arange(1, tail.proposed + 1) / expected, 1)
        density = farther / (2 * beyond) * np.exp((1 - self._counts) * cost) * room
        return np.asarray(density * (excess > constants.NEAREST_STRAY))

    @cached_property
    def _judged(self) -> tuple[Rows, Array]:
        """The values whose odds are worked out, and whether each counts toward the tail's shape.

        In a long tail an even sample counts. No tail follows its model so exactly that more values
        should make the shape certain.
        """
        tail, m = self._tail, len(self._tail.values)
        if m <= constants.MOST_TAIL_VALUES:
            return np.arange(m), np.ones(m)
        counted, chosen = np.zeros(m), np.zeros(m, dtype=bool)
        counted[spread_rows(m, constants.MOST_TAIL_VALUES)] = 1
        chosen[np.rint(tail.proposed ** np.linspace(0, 1, _WORKED_OUT)).astype(int) - 1] = True
        chosen[: len(tail.chances)] = True
        places = np.flatnonzero(chosen | (counted > 0))
        return places, counted[places]

    @cached_property
    def _true_densities(self) -> tuple[Array, Array]:
        """The proposed values' densities if true, by grid point; and the grid's log posterior.

        That posterior is given the values that are not proposed, and has a column for each share
        of strays.
        """
        tail, (places, counted) = self._tail, self._judged
        proposed = int(places.searchsorted(tail.proposed))
        logs = -_LOG_SCALES - _POWERS * np.log1p(tail.excess[places, None] * _RATES)
        densities = np.exp(logs[:proposed]) + _TINY
        if tail.chances and tail.values[0] == 0:  # a true zero is one exact number too
            heap, share = max(tail.counts[0] / tail.usual_count, 1), tail.counts[0] / tail.rows
            densities[0] += constants.TRUE_ZERO * heap * share / tail.cell / (1 + tail.excess[0])
        densities[0] += constants.TRUE_HEAP * self._as_heap
        shapes = self._log_prior() + counted[proposed:] @ logs[proposed:]
        shares = np.log(_SHARE_CHANCES) + counted[proposed:].sum() * np.log1p(-_SHARES)
        return densities, shapes[:, None] + shares

    def _log_prior(self) -> Array:
        """Return the log prior of each grid point: a t distribution of the shape and the log scale.

        Their centres are those that the tail's widening implies. They are surer the more values,
        and the more rows for each value, that widening was measured on.
        """
        tail, m, df = self._tail, len(self._tail.values), constants.PRIOR_DF
        shape = max(np.log(tail.widening) / constants.SHAPE_SLOPE - constants.SHAPE_OFFSET, 0)
        least, sampling = constants.SHAPE_VARIANCE
        off_shape = np.square(_SHAPES - shape) / (least + sampling / m / tail.usual_count**0.5)
        least, sampling = constants.SCALE_VARIANCE
        off_scale = np.square(_LOG_SCALES - constants.SCALE_SLOPE * _SHAPES) / (
            least + sampling / m
        )
        return np.asarray(
            _LOG_WIDTHS - (df + 1) / 2 * np.log((1 + off_shape / df) * (1 + off_scale / df))
        )

    def log_odds(self, evidence: Array | None = None) -> Array:
        """Return the log odds that each proposed value is wrong.

        ``evidence`` has the log likelihood ratio that the rest of its rows gives each of them. With
        the ratio L, the densities f, g and c as a true value, a stray and a code, and the share s
        of strays, a value's odds are::

            L E[s g + c] / E[(1 - s) f]

        The means are over the grid, given all the other values. Each of those has the likelihood
        (1 - s) f + L (s g + c), so strays that the response exposes tell on those that it does not.
        """
        evidence = np.zeros(self._tail.proposed) if evidence is None else evidence
        densities, posterior = self._true_densities
        places, counted = (each[: len(densities)] for each in self._judged)
        true = densities[:, :, None] * (1 - _SHARES)
        wrong = (self._as_stray[places, None] * _SHARES + self._as_code[places, None])[:, None]
        ratios = np.exp(evidence[places])[:, None, None]
        logs = counted[:, None, None] * np.log(true + ratios * wrong)
        others = posterior + logs.sum(axis=0) - logs
        others = np.exp(others - others.max(axis=(1, 2), keepdims=True))
        odds = np.log((others * wrong).sum(axis=(1, 2)) + _TINY)
        odds -= np.log((others * true).sum(axis=(1, 2)) + _TINY)
        if len(places) < self._tail.proposed:
            odds = self._interpolated(places, odds)
        return np.asarray(odds + evidence)

    def _interpolated(self, places: Rows, odds: Array) -> Array:
        """Extend the log odds of some ``places`` to all the proposed values, which may repeat."""
        own = np.log(self._as_stray + _TINY)
        along = -np.log(self._tail.excess[: self._tail.proposed])
        every = np.interp(along, along[places], np.minimum(odds - own[places], 200)) + own
        every[places] = odds
        return np.asarray(every)
