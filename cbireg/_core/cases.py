"""Case weights: how many rows a row stands for, in the data or in the population.

A case weight multiplies the row's score and its share in the scale, and leaves its standardized
residual alone. Frequency and sampling weights differ only in what they say of the sample's size.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbireg._core import constants
from cbireg._core.types import Array, Rows

_ROUNDING = 1e-12  # Sums of weights that differ by less than this share are equal.


@dataclass(frozen=True)
class CaseWeights:
    """A positive weight for each of the user's rows."""

    values: Array
    counted: bool  # frequency weights, or else sampling weights
    name: Any = None  # their column, if they were given by name

    @property
    def option(self) -> str:
        """The option that gave them."""
        return "freq_weights" if self.counted else "sampling_weights"

    @property
    def cases(self) -> Array:
        """The counts; or the sampling weights scaled to mean 1, as their unit means nothing."""
        if self.counted:
            return self.values
        relative = self.values / self.values.max()
        return relative / relative.mean()

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return int(self.values.sum()) if self.counted else len(self.values)

    def take(self, rows: Rows) -> "CaseWeights":
        """Return the weights of some rows."""
        return replace(self, values=self.values[rows])

    def write_out(self, rows: Rows) -> tuple[Rows, Array | None]:
        """Return the rows to fit in place of ``rows``, and the case weights, by the user's row.

        A row with a frequency weight is repeated that many times, so that the fit is exactly that
        of the long table. If the counts sum to more than `constants.MOST_COPIES`, a row gets fewer
        copies, and each copy has its share of the count as a case weight. The weights are None if
        all are 1.
        """
        cases = self.cases
        if self.counted:
            copies, n = cases, len(cases)
            if cases.sum() > max(constants.MOST_COPIES, 2 * n):
                share = max(constants.THINNED_COPIES, n) / cases.sum()
                copies = np.minimum(cases, 1 + np.ceil(cases * share))
            rows, cases = np.repeat(rows, copies[rows].astype(int)), cases / copies
        return rows, None if (cases == 1).all() else cases


def effective_size(cases: Array) -> float:
    """Return Kish's (1965) effective number of rows, sum(w)² / sum(w²)."""
    return float(cases.sum() ** 2 / (cases @ cases))


def inclusion_chances(cases: Array, count: int) -> Array:
    """Return each row's chance of being in a sample of ``count`` that is drawn by weight.

    The chances are min(1, w / t), with t chosen so that they sum to ``count``.
    """
    heaviest = np.sort(cases)[::-1]
    thresholds = np.cumsum(heaviest[::-1])[::-1][:count] / np.arange(count, 0, -1)
    return np.minimum(cases / thresholds[np.argmax(heaviest[:count] <= thresholds)], 1)


def order_statistic(values: Array, rank: float, cases: Array) -> Array:
    """Return a weighted order statistic along the last axis.

    That is the least value at which the running sum of the ``cases`` reaches ``rank``.
    """
    return _order_statistics(values, [rank * (1 - _ROUNDING)], cases)


def median(values: Array, cases: Array | None = None, skip: int = 0) -> Array:
    """Return the median along the last axis, without the ``skip`` smallest values."""
    if cases is None:
        ranked = np.sort(values, axis=-1)[..., skip:]
        count = ranked.shape[-1]
        return (ranked[..., (count - 1) // 2] + ranked[..., count // 2]) / 2
    half = (cases.sum() + skip) / 2
    ranks = [half * (1 - _ROUNDING), half * (1 + _ROUNDING)]
    return np.asarray(_order_statistics(values, ranks, cases).mean(axis=-1))


def _order_statistics(values: Array, ranks: list[float], cases: Array) -> Array:
    order = np.argsort(values, axis=-1)
    running = np.cumsum(cases[order], axis=-1)[..., :-1]
    places = np.stack([(running < rank).sum(axis=-1) for rank in ranks], axis=-1)
    return np.take_along_axis(values, np.take_along_axis(order, places, -1), -1)
