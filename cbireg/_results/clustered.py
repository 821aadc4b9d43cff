"""The account of the clusters that the results of CBI and CMR both give."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cbireg._clusters.activation import Activation
from cbireg._clusters.clustering import Clustering, with_suspects
from cbireg._clusters.linkage import mostly
from cbireg._core.types import Mask, Rows
from cbireg._covariance.table import CovChoice
from cbireg._design.design import Design
from cbireg._labels import Labels
from cbireg._options import known_options
from cbireg._results.base import Labelled, PerResponse, Results
from cbireg._summary.clusters import Verdicts
from cbireg._summary.rival import Rivalry, rival_section
from cbireg._summary.summary import Layout
from cbireg._tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These describe the method and not the data, so only the full summary has them.
_FULL_ONLY = ("Half sample (h)", "v²", "v_w²")


class ClusteredResults(Results[Labelled, PerResponse]):
    """Results with a main cluster, and minor clusters that were activated or not."""

    _delta: float
    _barred: Sequence[tuple[int, str]] = ()  # each cluster that got no trial, with the reason
    # These defaults also serve a fit that an earlier release stored.
    _rival: Self | None = None
    _rival_changes: Rows = np.arange(0)  # the coefficients in which it differs
    _rival_advice: str = "To adopt the rival, go on with res = res.rival."

    def _record_clusters(
        self, design: Design, labels: Rows, activation: Activation, h: int
    ) -> dict[str, Any]:
        """Keep the clusters' trials, and return the clusters' fields of the `Fit`."""
        problem = design.problem
        given = problem.user_rows(labels)
        if problem.counted:  # copies may lie in several clusters, of which an active one is shown
            active = activation.activated[labels]
            given[problem.order[active]] = labels[active]
            given[problem.order[labels == 0]] = 0
        # The rows of each suspect value form a cluster, which had no trial.
        count, untried = len(activation.activated), np.zeros(len(design.suspects), dtype=bool)
        numbered, former = with_suspects(given, count, [each.rows for each in design.suspects])
        self._dffits2 = np.append(activation.dffits2, untried * np.nan)[former]
        self._candidate = np.append(activation.candidate, untried)[former]
        self._joint_dffits2, self._h = activation.joint_dffits2, h
        for cluster in np.flatnonzero(former >= count).tolist():
            reason = f"suspect value: {design.suspects[former[cluster] - count].words()}"
            self._barred = [*self._barred, (cluster, reason)]
        activated = np.append(activation.activated, untried)[former]
        return {"cluster_labels": numbered, "activated": activated}

    def _note_barred(self, rows: Mask | None, reason: str) -> None:
        """Note the clusters that got no trial, as they are mostly of these rows of the problem."""
        if rows is not None and rows.any():
            barred: Mask = mostly(self._fit.design.problem.user_rows(rows), self._labels)
            self._barred = [*self._barred, *((c, reason) for c in np.flatnonzero(barred).tolist())]

    @property
    def _labels(self) -> Rows:
        return np.asarray(self._fit.cluster_labels)

    @property
    def _activated(self) -> Mask:
        return np.asarray(self._fit.activated)

    def _clustering(self, which: str = "final") -> Clustering:
        raise NotImplementedError

    @property
    def clusters(self) -> pd.Series:
        """The number of each row's cluster.

        The main cluster is 0. The minor clusters are numbered from 1, in order of their first rows.
        """
        return self._by_row(self._labels, "cluster")

    @property
    def activation(self) -> pd.DataFrame:
        """A table that says whether each minor cluster was activated, and if not, why.

        A cluster is tested in a trial fit, which adds it to the rows that are already in use. The
        table has a row for each minor cluster, and these columns:

        - ``size`` is the number of rows in the cluster, and ``members`` lists their labels.
        - ``dffits2`` is DFFITS², which measures how much the trial fit moved the fitted values.
          :doc:`/method` has the formula.
        - ``candidate`` says whether the cluster got any weight in its trial fit, with a DFFITS² of
          at most ``delta``.
        - ``activated`` says whether the cluster is part of the final fit.
        - ``resid`` is its median scaled residual, or for several responses its median residual
          distance.
        - ``reason`` says why it was not activated.

        The rows that share a suspect value form a cluster too. It has no trial, and its ``dffits2``
        is NaN.
        """
        minor, verdicts = self._clustering().minor, self._verdicts()
        index = pd.RangeIndex(1, len(minor) + 1, name="cluster")
        columns = {
            "size": np.bincount(self._labels)[1:],
            "members": pd.Series([rows.tolist() for rows in minor], index, dtype=np.dtype(object)),
            "dffits2": self._dffits2[1:],
            "candidate": self._candidate[1:],
            "activated": self._activated[1:],
            "resid": verdicts.resid[1:],
            "reason": [verdicts.reason(cluster) for cluster in index],
        }
        return pd.DataFrame(columns, index)

    @property
    def joint_dffits2(self) -> float:
        """The DFFITS² of all the candidate clusters together, or NaN if there are none.

        The candidates are marked in `activation`, and the full summary calls their union J. Where
        they are added in several rounds, as in the default variant of CBI, this is the largest
        DFFITS² of any round.
        """
        return self._joint_dffits2

    @property
    def nobs_effective(self) -> float:
        """The number of effective rows, n_w, which is the sum of the robustness weights."""
        return float(self._fit.weights @ self._fit.design.cases)

    @known_options
    def plot_dendrogram(self, which: str = "final", *, ax: "Axes | None" = None) -> "Figure":
        """Draw the dendrogram, showing where it was cut and which clusters were activated.

        Parameters
        ----------
        which : {"final", "initial"}
            Which clustering to draw. CMR has only a final one.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        from cbireg._plots import dendrogram

        status = self._activated if which == "final" else None
        suspect = self._fit.design.suspect_rows
        return dendrogram.plot(self._clustering(which), status, suspect, which, ax)

    @property
    def rival(self) -> Self | None:
        """A materially different fit that the data support about as well, or None.

        The rival can also be the fit without a suspect group of rows, if leaving them out makes the
        intervals much wider. A fit that has a rival gives a warning.

        The rival is a complete results object, fitted with the same options, and it has no rival of
        its own. To adopt it, continue with ``res = res.rival``. The published variant of CBI does
        not look for one. See :doc:`/stability`.

        Examples
        --------
        >>> import warnings
        >>> from cbireg import FitWarning, cbi, datasets
        >>> with warnings.catch_warnings(action="ignore", category=FitWarning):
        ...     res = cbi("y ~ x1 + x2 + x3", datasets.load("pendleton_hocking"))
        >>> res.outliers.tolist(), res.rival.outliers.tolist()
        ([11, 17, 18], [11, 17, 18, 24])
        """
        return self._rival

    def _meet(self, rival: Self, rivalry: Rivalry) -> None:
        """Take a rival, and give each of the two fits its warning."""
        self._rival, self._rival_changes = rival, rivalry.changed
        self._rival_advice = rivalry.when_to_adopt
        set_aside = np.arange(0) if rivalry.left_out is None else rivalry.left_out
        self._fit = self._fit.beside_rival(rivalry.warning())
        rival._fit = rival._fit.beside_rival(rivalry.rival_warning(), set_aside)

    def _with_covariance(self, choice: CovChoice) -> Self:
        results = super()._with_covariance(choice)
        if self._rival is not None:
            results._rival = self._rival._with_covariance(choice)
        return results

    def _verdicts(self) -> Verdicts:
        return Verdicts(
            self._fit,
            self._labels,
            self._dffits2,
            self._candidate,
            self._activated,
            self._joint_dffits2,
            self._delta,
            len(np.unique(self._clustering()._leaves)),
            dict(self._barred),
        )

    def _layout(self, rename: Labels, *, full: bool) -> Layout:
        """Lead with the refused clusters. The published variant has the dissertation's tables."""
        if full or getattr(self, "variant", None) == "published":
            layout = super()._layout(rename, full=True)
        else:
            facts = [fact for fact in self._facts() if fact[0] not in _FULL_ONLY]
            layout = Layout(self._verdicts().brief(), facts, self._sections(rename, full=False))
        if self._rival is None:
            return layout
        rival, changed, advice = self._rival._fit, self._rival_changes, self._rival_advice
        section = rival_section(self._fit, rival, changed, advice, rename)
        return layout._replace(about_warnings=section)

    def _cluster_sections(self, initial: Clustering | None = None) -> list[Table | str]:
        """Return the table of every cluster."""
        return self._verdicts().full(initial)
