"""The record of a clustering, in the user's labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cbireg._clusters.linkage import Tree
from cbireg._core.types import Array, Rows
from cbireg._storable import Storable
from cbireg.exceptions import DataError

_MOST_TABLE_ROWS = 5000


@dataclass(frozen=True, repr=False)
class Clustering(Storable):
    """A complete-linkage clustering of the rows, cut at the merge that formed the main cluster.

    Examples
    --------
    >>> from cbireg import cbi, datasets
    >>> res = cbi("y ~ x", datasets.load("cbi_example"), variant="published")
    >>> final = res.cluster_history.final
    >>> [rows.tolist() for rows in final.minor]
    [[1], [10], [11]]
    """

    _index: pd.Index  # the rows that have a cluster
    _labels: Rows
    _leaves: Rows  # the positions, among those, of the rows that were clustered
    _linkage: Array
    _cut: float

    def __repr__(self) -> str:
        return f"<Clustering: {len(self.main):,} main rows, {self._labels.max()} minor clusters>"

    @property
    def main(self) -> pd.Index:
        """The labels of the rows in the main cluster."""
        return self._index[self._labels == 0]

    @property
    def minor(self) -> list[pd.Index]:
        """The labels of the rows in each minor cluster, with the clusters in order of first row."""
        return [self._index[rows] for rows in self._members()[1:]]

    @property
    def rows(self) -> pd.Index:
        """The labels of the rows that were clustered, which are a sample if the data are large."""
        return self._index[self._leaves]

    @property
    def linkage(self) -> Array:
        """The merges, as a SciPy linkage matrix in which leaf i is ``rows[i]``."""
        return self._linkage.copy()

    @property
    def cut(self) -> float:
        """The height in the dendrogram at which the main cluster formed."""
        return self._cut

    def table(self) -> pd.DataFrame:
        """Return the cluster to which each row belongs after each merge.

        The table has a row for each step, and a column for each row of the data. A cluster is named
        by the label of its first row.
        """
        count = len(self._leaves)
        if count > _MOST_TABLE_ROWS:
            raise DataError(f"The table would have {count:,} rows and columns; use linkage.")
        firsts, steps = list(range(count)), np.empty((count, count), dtype=int)
        steps[0] = firsts
        for step, pair in enumerate(self._linkage[:, :2].astype(int), start=1):
            kept, merged = sorted(firsts[node] for node in pair)
            firsts.append(kept)
            steps[step] = np.where(steps[step - 1] == merged, kept, steps[step - 1])
        names = self.rows.to_flat_index().to_numpy()[steps]
        return pd.DataFrame(names, pd.RangeIndex(count, name="step"), self.rows)

    def _members(self) -> list[Rows]:
        narrow = self._labels.astype(np.min_scalar_type(self._labels.max()))  # sorts by radix
        return np.split(
            np.argsort(narrow, kind="stable"), np.cumsum(np.bincount(self._labels))[:-1]
        )


def by_first_row(labels: Rows) -> tuple[Rows, Rows]:
    """Renumber the minor clusters in order of first row; also return the former numbers."""
    firsts = np.full(labels.max() + 1, len(labels))
    np.minimum.at(firsts, labels, np.arange(len(labels)))
    firsts[0] = -1
    former = np.argsort(firsts)
    return np.argsort(former)[labels], former


def with_suspects(labels: Rows, count: int, suspects: Sequence[Rows]) -> tuple[Rows, Rows]:
    """Add a cluster for the rows of each suspect value to ``count`` others; see `by_first_row`.

    A row with several such values goes with the first.
    """
    labels = labels.copy()
    for place, rows in reversed(list(enumerate(suspects))):
        labels[rows] = count + place
    numbered, former = by_first_row(labels)
    return numbered, former[: numbered.max() + 1]


def user_linkage(tree: Tree, order: Rows) -> Array:
    """Renumber the leaves, which came from rows ``order``, as the user has those rows."""
    count = len(order)
    nodes = np.append(np.argsort(np.argsort(order)), np.arange(count, 2 * count - 1))
    merges = tree.linkage.copy()
    merges[:, :2] = np.sort(nodes[merges[:, :2].astype(int)], axis=1)
    return merges
