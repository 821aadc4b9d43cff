"""How the variables are distributed in the rows that a fit keeps.

Each variable is put on the scale on which it is most nearly normal: its own, a log or an inverse
hyperbolic sine. There the regressors, less the effects of the factors, follow a multivariate t.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbireg._core.linalg import has_three_values
from cbireg._core.search import spread_rows
from cbireg._core.standardize import hashed_share
from cbireg._core.types import Array, Mask, Rows

_SAMPLE = 5000
_DF = 4
_RIDGE = 1e-4  # This keeps a column that is the sum of others from being known exactly.
_MOST_TRUSTED = 4.0  # A value counts toward predicting another for at most this many deviations.
_MARGIN = 0.1  # An ordinary value lies within this share of the range beyond the range's ends.
_NEAR_ZERO = 0.6  # In a positive column, it is also at least this share of the least value.
_BETTER_SCALE = 3.0  # Another scale must raise the log likelihood by this much.
_PASSES = 2


@dataclass(frozen=True)
class Scale:
    """The map from a variable x to u: x itself, or for a positive ``knee`` k, asinh(x / k).

    With a tiny knee that is a log, which yet has a value for zero and for negative numbers.
    """

    knee: float = 0.0

    @classmethod
    def suiting(cls, values: Array) -> "Scale":
        """Return the scale under which some values have the highest normal likelihood."""
        sizes = np.abs(values[values != 0])
        if not has_three_values(values):
            return cls()
        knee = 1e-6 * sizes.min() if values.min() > 0 else np.quantile(sizes, 0.25)
        own, other = cls(), cls(float(knee))
        gain = np.log(values.std() / other.to(values).std()) + other.log_slope(values).mean()
        return other if gain * len(values) > _BETTER_SCALE else own

    def to(self, x: Array) -> Array:
        """Return u."""
        return np.arcsinh(x / self.knee) if self.knee else x

    def back(self, u: Array) -> Array:
        """Return x."""
        return np.sinh(u) * self.knee if self.knee else u

    def log_slope(self, x: Array) -> Array:
        """Return log du/dx."""
        return -np.log(np.hypot(x, self.knee)) if self.knee else np.zeros(np.shape(x))


class Bulk:
    """The distribution of k variables in the ``kept`` rows.

    The variable ``apart`` is the one that the fit predicts. It is left out of the joint
    distribution, as its residual speaks for it. If it is the response as it stands, or ``plain``,
    it keeps its own scale.
    """

    def __init__(
        self, columns: list[Array], kept: Mask, factors: list[Rows], apart: int | None, plain: bool
    ) -> None:
        rows = np.flatnonzero(kept)
        sample = hashed_sample(columns, rows)
        self._sample = [column[sample] for column in columns]
        self.scales = [
            Scale() if plain and j == apart else Scale.suiting(column)
            for j, column in enumerate(self._sample)
        ]
        self.low = np.array([column.min(where=kept, initial=np.inf) for column in columns])
        self.high = np.array([column.max(where=kept, initial=-np.inf) for column in columns])
        self.is_graded = np.array([has_three_values(column) for column in self._sample])
        ends = self.to(np.column_stack([self.low, self.high]))
        self.limits = ends + _MARGIN * np.diff(ends) * [-1, 1]  # of ordinary values of u
        floors = self.to(_NEAR_ZERO * self.low[:, None])[:, 0]
        self.limits[:, 0] = np.maximum(self.limits[:, 0], np.where(self.low >= 0, floors, -np.inf))
        self._factors, self._joint = factors, np.arange(len(columns)) != apart
        table = self.to(np.array([column[rows if factors else sample] for column in columns]))
        self._mean, self.spread = table.mean(axis=1), table.std(axis=1)
        self.spread[self.spread == 0] = 1e-9
        table = (table - self._mean[:, None]) / self.spread[:, None]
        self._effects = [np.zeros((len(columns), levels.max() + 1)) for levels in factors]
        used = self._take_out_levels(table, rows) if factors else 0
        table = table[:, rows.searchsorted(sample)] if factors else table
        # The estimate is enlarged to the variance of a prediction for a row that it has not seen.
        lost = min(used / len(rows) + len(columns) / len(sample), 0.9)
        cov = table @ table.T / len(sample) * (1 + lost) / (1 - lost)
        cov = cov * np.outer(self._joint, self._joint) + np.diag(_RIDGE + ~self._joint)
        self._precision = np.linalg.inv(cov)

    def _take_out_levels(self, table: Array, rows: Rows) -> int:
        """Fit the effects of the factors, subtract them in place, and return their number."""
        count = 0
        for _ in range(_PASSES if len(self._factors) > 1 else 1):
            count = 0
            for factor, effects in zip(self._factors, self._effects, strict=True):
                levels, size = factor[rows], effects.shape[1]
                sizes = np.bincount(levels, minlength=size)
                count += int(np.count_nonzero(sizes)) - 1
                for column, effect in zip(table, effects, strict=True):
                    means = np.bincount(levels, column, size) / np.maximum(sizes, 1)
                    effect += means
                    column -= means[levels]
        return count

    def to(self, values: Array) -> Array:
        """Put (k, m) values on their scales."""
        return np.array([scale.to(x) for scale, x in zip(self.scales, values, strict=True)])

    def is_ordinary(self, j: int, x: Array) -> Mask:
        """Mark the values of a variable that lie within the range kept, or only just beyond."""
        return self.is_within_limits(j, self.scales[j].to(x))

    def is_within_limits(self, j: int, u: Array) -> Mask:
        """Mark the values that are ordinary, given their u."""
        return (self.limits[j, 0] <= u) & (u <= self.limits[j, 1])

    @cached_property
    def _ranked(self) -> list[Array]:
        return [np.sort(column) for column in self._sample]

    def ranks(self, values: Array) -> Array:
        """Return the mid-ranks of (k, m) values among the rows kept, from 0 to 1."""
        pairs = zip(self._ranked, values, strict=True)
        counts = [ranked.searchsorted(x) + ranked.searchsorted(x, "right") for ranked, x in pairs]
        return (np.array(counts) + 1) / (2 * len(self._ranked[0]) + 2)

    def centres(self, rows: Rows) -> Array:
        """Return the (k, m) means of u at the levels of some rows."""
        total = np.zeros((len(self.scales), len(rows)))
        for factor, effects in zip(self._factors, self._effects, strict=True):
            total += effects[:, factor[rows]]
        return self._mean[:, None] + self.spread[:, None] * total

    def deviations(self, rows: Rows, values: Array) -> Array:
        """Return how many standard deviations (k, m) values lie from the `centres`."""
        return (self.to(values) - self.centres(rows)) / self.spread[:, None] * self._joint[:, None]

    def given_others(self, j: int, rows: Rows, deviations: Array) -> tuple[Array, float]:
        """Return the mean and the standard deviation of a variable's u, given the others."""
        slopes = -self._precision[j] / self._precision[j, j]
        slopes[j] = 0
        shift = slopes @ deviations.clip(-_MOST_TRUSTED, _MOST_TRUSTED)
        mean = (self.centres(rows)[j] + self.spread[j] * shift).clip(*self.limits[j])
        return mean, float(self.spread[j] / np.sqrt(self._precision[j, j]))

    def log_density(self, rows: Rows, values: Array) -> Array:
        """Return the log density of (k, m) values in their own units, but for a constant."""
        deviations = self.deviations(rows, values)
        squares = np.einsum("km,km->m", self._precision @ deviations, deviations)
        bent = (j for j, scale in enumerate(self.scales) if scale.knee and self._joint[j])
        slopes = sum(self.scales[j].log_slope(values[j]) for j in bent)
        return np.asarray(slopes - (_DF + self._joint.sum()) / 2 * np.log1p(squares / _DF))


def hashed_sample(columns: list[Array], rows: Rows) -> Rows:
    """Return some rows, or of very many a sample that does not depend on their order."""
    if len(rows) <= 2 * _SAMPLE:
        return rows
    chosen = rows[hashed_share(columns, _SAMPLE / len(rows))[rows]]
    return chosen if len(chosen) > _SAMPLE / 2 else rows[spread_rows(len(rows), _SAMPLE)]
