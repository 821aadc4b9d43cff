"""Cluster-based multivariate regression: the model, its results and its search for a rival."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cbireg._cbi.rival import Proposal, find_rival
from cbireg._clusters.clustering import Clustering, user_linkage
from cbireg._core.scale import chi2_quantile
from cbireg._covariance.table import CovChoice
from cbireg._design.selection import DataOptions
from cbireg._fit.model import Model, fit_method
from cbireg._labels import Labels
from cbireg._options import check_choice, check_positive, known_options
from cbireg._results.clustered import ClusteredResults
from cbireg._summary.clusters import CONTRADICTED, LEFT_OUT
from cbireg._supports import Supports
from cbireg._tables import Table
from cbireg._text import number
from cbireg.methods._cmr_steps import CUTOFF_LEVEL, CMRTrace, by_response, run_cmr
from cbireg.methods._multivariate import (
    MultivariateResults,
)
from cbireg.methods._screen import screen
from cbireg.methods._subsets import choose_h


class CMRResults(ClusteredResults[pd.DataFrame, pd.Series], MultivariateResults):
    """The results of :func:`cmr`, which describe a fit to several responses and its clusters.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.cmr("y1 + y2 ~ x1 + x2 + x3", datasets.load("cmr_example"))
    >>> res.activation.iloc[-1][["members", "activated"]].tolist()
    [[36, 37, 38, 39, 40], np.False_]
    """

    def __init__(
        self, model: Model, trace: CMRTrace, h: int, delta: float, choice: CovChoice
    ) -> None:
        clusters = self._record_clusters(model._design, trace.labels, trace.activation, h)
        super().__init__(model, trace.solution, choice=choice, **clusters)
        self._delta = delta
        order = model._design.problem.order[trace.sample]
        merges = user_linkage(trace.tree, order)
        self._tree = Clustering(
            model._design.index, self._labels, np.sort(order), merges, trace.tree.cut
        )

    def _clustering(self, which: str = "final") -> Clustering:
        check_choice("which", which, ["final"])
        return self._tree

    @property
    def clustering(self) -> Clustering:
        """The clustering of the rows by residual distance; see :class:`cbireg.Clustering`."""
        return self._tree

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Effective rows (n_w)", number(self.nobs_effective, 3)),
            ("Half sample (h)", f"{self._h:,}"),
            ("delta", f"{self._delta:.4g}"),
        ]

    def _sections(self, rename: Labels, *, full: bool) -> Sequence[Table | str]:
        return [*super()._sections(rename, full=full), *(self._cluster_sections() if full else [])]


class CMR(Model):
    """Cluster-based multivariate regression on arrays, ``CMR(endog, exog).fit()``; see :func:`cmr`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> data = datasets.load("cmr_example").assign(const=1.0)
    >>> methods.CMR(data[["y1", "y2"]], data[["const", "x1", "x2", "x3"]]).fit().params.shape
    (4, 2)
    """

    _name = "CMR"
    _supports = Supports(
        covariances=("adaptive", "vw2"), several_responses=True, doubts_far_rows=True
    )

    @fit_method
    def fit(
        self,
        *,
        h: int | float | None = None,
        delta: float | None = None,
        check_values: bool | Sequence[str] = True,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
    ) -> CMRResults:
        """Fit the model. The options are those of :func:`cmr`."""
        choice = self._covariance(cov_type, cov_kwds)
        model, doubts = self._checked(check_values)
        problem = model._problem()
        size = choose_h(problem, h)
        if delta is None:
            delta = chi2_quantile(CUTOFF_LEVEL, len(problem.y))
        delta = check_positive("delta", delta, infinite=True)
        none = np.zeros(problem.n, dtype=bool)
        trace = unscreened = run_cmr(problem, size, delta, none)
        if size == problem.n or not np.any(trace.solution.resid_root):
            return CMRResults(model, trace, size, delta, choice)
        found = screen(problem, trace.solution, size)
        if (found.barred & ~trace.solution.rejected).any():
            trace = run_cmr(problem, size, delta, found.barred)
        results = CMRResults(model, trace, size, delta, choice)
        results._note_barred(found.barred, CONTRADICTED)
        runners_up = [unscreened] if found.is_close and trace is not unscreened else []
        if found.kept is not None:
            runners_up.insert(0, run_cmr(problem, size, delta, found.barred, found.kept))

        def run(proposal: Proposal) -> CMRResults:
            if proposal.runner_up is not None:
                return CMRResults(model, runners_up[proposal.runner_up], size, delta, choice)
            left_out = np.isin(problem.order, np.asarray(proposal.without))
            other = run_cmr(problem, size, delta, found.barred | left_out)
            rival = CMRResults(model, other, size, delta, choice)
            rival._note_barred(left_out, LEFT_OUT)
            return rival

        finals = by_response(problem, trace.solution)
        if rivalry := find_rival(results._fit, finals, doubts, found.groups, len(runners_up), run):
            results._meet(*rivalry)
        return results


@known_options
def cmr(
    formula: str,
    data: Any,
    *,
    h: int | float | None = None,
    delta: float | None = None,
    check_values: bool | Sequence[str] = True,
    cov_type: str | None = None,
    cov_kwds: dict[str, Any] | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> CMRResults:
    """Fit a cluster-based multivariate regression (CMR), as in ``"y1 + y2 ~ x1 + x2"``.

    A forward search finds a subset of h rows that fit well. It starts from the orthogonalized
    Gnanadesikan-Kettenring (OGK) estimate of the data's centre and covariance. The rows are then
    clustered by the Mahalanobis distances of their residuals from that fit, and the minor clusters
    are activated as in CBI.

    CBI is also fitted to each response alone. Rows that it rejects for any response as
    bad leverage points are rejected here too. If the data support a
    different fit about as well, that fit is the results' ``rival``. See :doc:`/several-responses`,
    which has the steps.

    Parameters
    ----------
    formula, data, check_values, weights, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    h : int or float, optional
        The size of the subset, as a number of rows or as a share of them. The default gives the
        highest breakdown point.
    delta : float, optional
        The largest DFFITS² at which a minor cluster is activated. DFFITS² measures how much the
        fitted values change when the cluster is added to the fit. The default is the 0.95
        chi-square quantile, with one degree of freedom for each response.
    cov_type, cov_kwds
        As in :func:`cbireg.cbi`, except that ``"v2"`` is not available. The default allows for
        unequal variances. Every choice includes the covariances between the coefficients of
        different responses.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.cmr("y1 + y2 ~ x1 + x2 + x3", datasets.load("cmr_example"))
    >>> res.outliers[-5:].tolist()
    [36, 37, 38, 39, 40]
    """
    model = CMR._from_frame(formula, data, DataOptions.among(locals()))
    return model.fit(
        h=h, delta=delta, check_values=check_values, cov_type=cov_type, cov_kwds=cov_kwds
    )
