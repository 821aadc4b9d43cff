"""Large data: cluster a sample, and extend its clusters to every other row."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbireg._core.activation import Activation
from cbireg._core.cluster import Assigner
from cbireg._core.irls import Fits
from cbireg._core.linalg import blocks
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows

_SPREAD_ROWS, _WILDEST_ROWS = 90, 10


def add_far_rows(sample: Rows, far: Mask) -> Rows:
    """Add some far rows to a sample, so that a small group of them gets a cluster."""
    others = far.copy()
    others[sample] = False
    pool = np.flatnonzero(others)
    # Rows are sorted by outlyingness, so the last are the wildest.
    extra = np.append(pool[spread_rows(len(pool), _SPREAD_ROWS)], pool[-_WILDEST_ROWS:])
    return np.union1d(sample, extra)


@dataclass(frozen=True)
class Extension:
    """The clusters of the ``sample``, and how to ``place`` any row among them."""

    sample: Rows
    labels: Rows
    place: Callable[[Rows], Array]

    def finish(
        self, far: Mask, activation: Activation, refit: Callable[[Mask], Fits]
    ) -> tuple[Rows, Activation]:
        """Label every row, and fit all but the rows of refused clusters.

        A row that no trial fit saw is left to its own residual, unless it lies with a
        cluster that DFFITS² refused.
        """
        active = activation.activated
        if len(self.sample) == len(far):
            return self.labels, activation.settled(self.labels, refit(activation.inside))
        assigner = Assigner.of(self.place(self.sample), self.labels)
        labels = self.spread(far, assigner)
        usable = (active | (activation.dffits2 == 0))[labels]
        usable[self.sample] = activation.inside
        fit = refit(usable)
        misplaced = np.flatnonzero((fit.weights[0] > 0) & ~active[labels])
        if len(misplaced):
            labels[misplaced] = assigner.assign(self.place(misplaced), active)
        return labels, activation.settled(labels, fit)

    def spread(self, far: Mask, assigner: Assigner | None = None) -> Rows:
        """Label every row: a far row like the far rows of the sample, the rest like the rest."""
        assigner = assigner or Assigner.of(self.place(self.sample), self.labels)
        labels = np.zeros(len(far), dtype=int)
        for kind in (False, True):
            allowed = np.bincount(self.labels, far[self.sample] == kind) > 0
            rows = np.flatnonzero(far == kind)
            for part in blocks(len(rows), min(assigner.centres.shape[1], 16)):
                labels[rows[part]] = assigner.assign(self.place(rows[part]), allowed)
        labels[self.sample] = self.labels
        return labels
