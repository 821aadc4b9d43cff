"""Averages of absorbed effects, which stand where new rows with one level each would."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.types import Array, Mask, Rows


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
