"""The covariance of the rows' scores, as a sandwich estimates it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from cbireg._core.types import Array, Rows


@dataclass(frozen=True)
class Meat:
    """The n by n matrix ``factor`` G'KG, which is never formed.

    G adds up the ``scores`` in each cell: a row, a cluster or a period. K gives two cells that are
    l places apart the weight ``lags[l]``.
    """

    scores: Array
    cells: Rows
    factor: float = 1.0
    lags: Array = field(default_factory=lambda: np.ones(1))

    @classmethod
    def diagonal(cls, variances: Array) -> "Meat":
        """Return the meat of independent rows."""
        return cls(np.sqrt(variances), np.arange(len(variances)))

    @cached_property
    def _totals(self) -> sparse.csr_array:
        return sparse.csr_array((self.scores, (self.cells, np.arange(len(self.cells)))))

    def _smoothed(self, totals: Array) -> Array:
        kernel = self.factor * np.append(self.lags[:0:-1], self.lags)
        return np.asarray(ndimage.convolve1d(totals, kernel, axis=0, mode="constant"))

    def cross(self, x: Array) -> Array:
        """Return x' times the meat times x."""
        totals = self._totals @ x
        return np.asarray(totals.T @ self._smoothed(totals))

    def times(self, stack: Array) -> Array:
        """Return the meat times each row of ``stack``."""
        return np.asarray(self._totals.T @ self._smoothed(self._totals @ stack.T)).T

    def cross_diagonal(self, x: sparse.csr_array) -> Array:
        """Return the diagonal of `cross` for sparse columns."""
        totals = self._totals @ x
        diagonal = (totals * totals).sum(axis=0)
        for lag, weight in enumerate(self.lags[1 : totals.shape[0]], start=1):
            diagonal += 2 * weight * (totals[lag:] * totals[:-lag]).sum(axis=0)
        return np.asarray(self.factor * diagonal)
