"""The account of the clusters that the results of CBI and CMR both give."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cbireg._core.activation import Activation
from cbireg._core.types import Mask, Rows
from cbireg._design.options import known_options
from cbireg._inference.clustering import Clustering, by_first_row
from cbireg._report.plots import drawing
from cbireg._report.tables import Table
from cbireg._results.base import Results
from cbireg._text import number, row_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CLUSTER_LINES = 10
_ROWS_WIDTH = 28


class ClusteredResults(Results):
    """Results with a main cluster, and minor clusters that were activated or not."""

    def _record_clusters(self, labels: Rows, activation: Activation, h: int) -> None:
        self._labels, former = by_first_row(self._design.problem.user_rows(labels))
        self._dffits2 = activation.dffits2[former]
        self._candidate = activation.candidate[former]
        self._activated = activation.activated[former]
        self._joint_dffits2, self._h = activation.joint_dffits2, h

    def _clustering(self, which: str = "final") -> Clustering:
        raise NotImplementedError

    def _cluster_status(self) -> tuple[Rows, Mask]:
        return self._labels, self._activated

    @property
    def clusters(self) -> pd.Series:
        """Each row's cluster: 0 for the main one, then 1..g in order of first row."""
        return self._by_row(self._labels, "cluster")

    @property
    def activation(self) -> pd.DataFrame:
        """The verdict on each minor cluster.

        The columns are ``size``, ``members`` (a list of row labels), ``dffits2``,
        ``candidate`` (it has weight in its trial fit, and DFFITS² is within ``delta``) and
        ``activated`` (it is part of the final fit).
        """
        minor = self._clustering().minor
        index = pd.RangeIndex(1, len(minor) + 1, name="cluster")
        columns = {
            "size": np.bincount(self._labels)[1:],
            "members": pd.Series([rows.tolist() for rows in minor], index, dtype=object),
            "dffits2": self._dffits2[1:],
            "candidate": self._candidate[1:],
            "activated": self._activated[1:],
        }
        return pd.DataFrame(columns, index)

    @property
    def joint_dffits2(self) -> float:
        """DFFITS² of the union J of the candidate clusters, or NaN if J is empty.

        Where J enters in rounds, as in the refined variant, this is the largest round's.
        """
        return self._joint_dffits2

    @property
    def nobs_effective(self) -> float:
        """n_w, the sum of the weights."""
        return float(self._estimate.weights.sum())

    @known_options
    def plot_dendrogram(self, which: str = "final", *, ax: "Axes | None" = None) -> "Figure":
        """Draw the merges, the cut, and which clusters were activated.

        Parameters
        ----------
        which : {"final", "initial"}
            The pass to draw. CMR has only a final one.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        status = self._activated if which == "final" else None
        return drawing("dendrogram").plot(self._clustering(which), status, self.nobs, which, ax)

    def _cluster_sections(self, initial: Clustering | None = None) -> list[Table | str]:
        """Return the table of clusters, those with the most rejected rows first if cut short."""
        index, labels, count = self._design.index, self._labels, len(self._activated)
        sizes = np.bincount(labels)
        rejected = np.bincount(labels[self._estimate.rejected], minlength=count)

        def line(name: str, chosen: Mask, dffits2: str, activated: str) -> list[str]:
            counts = [f"{sizes[chosen].sum():,}", f"{rejected[chosen].sum():,}"]
            return [name, *counts, dffits2, activated, row_list(index[chosen[labels]], _ROWS_WIDTH)]

        def verdict(activated: Mask) -> str:
            return "yes" if activated.all() else "some" if activated.any() else "no"

        each = np.arange(count)
        rows = []
        if initial is not None:
            main = initial.main
            rows.append(["initial main", f"{len(main):,}", "", "", "", row_list(main, _ROWS_WIDTH)])
        rows.append(line("main", each == 0, "", ""))
        ranked = 1 + np.lexsort((-self._dffits2[1:], -rejected[1:]))
        shown = len(ranked) if len(ranked) <= _MOST_CLUSTER_LINES else _MOST_CLUSTER_LINES - 1
        for label in np.sort(ranked[:shown]):
            dffits2, activated = number(self._dffits2[label]), verdict(self._activated[label])
            rows.append(line(str(label), each == label, dffits2, activated))
        if shown < len(ranked):
            others = np.isin(each, ranked[shown:])
            rows.append(
                line(f"{others.sum():,} others", others, "", verdict(self._activated[others]))
            )
        if not np.isnan(self._joint_dffits2):
            joint = self._candidate
            rows.append(
                line(
                    "jointly (J)",
                    joint,
                    number(self._joint_dffits2),
                    verdict(self._activated[joint]),
                )
            )
        heading = ["Cluster", "size", "rejected", "DFFITS²", "activated", "rows"]
        sections: list[Table | str] = [Table(heading, rows, "lrrrll")]
        if (clustered := len(self._clustering()._leaves)) < self.nobs:
            sections.append(
                f"A subset of {clustered:,} rows was clustered; each other row joined the "
                "nearest cluster. The final fit uses all rows."
            )
        return sections
