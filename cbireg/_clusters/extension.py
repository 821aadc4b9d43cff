"""Large data: cluster a sample, and extend its clusters to every other row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbireg._clusters.activation import Activation
from cbireg._clusters.linkage import Assigner
from cbireg._core import constants
from cbireg._core.irls import Fits
from cbireg._core.linalg import blocks
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows


def add_far_rows(sample: Rows, far: Mask) -> Rows:
    """Add some far rows to a sample, so that a small group of them gets a cluster."""
    others = far.copy()
    others[sample] = False
    pool = np.flatnonzero(others)
    # Rows are sorted by outlyingness, so the last are the farthest.
    spread, farthest = spread_rows(len(pool), constants.FAR_ROWS), constants.FARTHEST_ROWS
    return np.union1d(sample, np.append(pool[spread], pool[-farthest:]))


@dataclass(frozen=True)
class Extension:
    """The clusters of the ``sample``, and how to ``place`` any row among them."""

    sample: Rows
    labels: Rows
    place: Callable[[Rows], Array]

    @cached_property
    def _assigner(self) -> Assigner:
        return Assigner.of(self.place(self.sample), self.labels)

    def spread(self, far: Mask) -> Rows:
        """Label every row: a far row like the far rows of the sample, the rest like the rest."""
        if len(self.sample) == len(far):
            return self.labels
        labels = np.zeros(len(far), dtype=int)
        for kind in (False, True):
            allowed = np.bincount(self.labels, far[self.sample] == kind) > 0
            rows = np.flatnonzero(far == kind)
            for part in blocks(len(rows), min(self._assigner.centres.shape[1], 16)):
                labels[rows[part]] = self._assigner.assign(self.place(rows[part]), allowed)
        labels[self.sample] = self.labels
        return labels

    def finish(
        self, labels: Rows, judged: Rows, activation: Activation, refit: Callable[[Mask], Fits]
    ) -> tuple[Rows, Activation]:
        """Fit all but the rows of refused clusters; return the labels and verdicts that result.

        A row that no trial fit saw is left to its own residual, unless it lies with a
        cluster that DFFITS² refused.
        """
        active = activation.activated
        usable = activation.unrefused[labels]
        usable[judged] = activation.inside
        fit = refit(usable)
        misplaced = np.flatnonzero((fit.weights[0] > 0) & ~active[labels])
        if len(misplaced):
            labels = labels.copy()
            labels[misplaced] = self._assigner.assign(self.place(misplaced), active)
        return labels, activation.settled(labels, fit)
