"""Cluster-based multivariate regression: its steps on arrays, then the model and its results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from statsmodels.robust.covariance import cov_ogk

from cbireg._clusters.activation import Activation, Trials, activate_in_rounds
from cbireg._clusters.clustering import Clustering, user_linkage
from cbireg._clusters.linkage import Extension, Tree, add_far_rows, grow_tree, relabel
from cbireg._core import constants
from cbireg._core.irls import Fits, Weighting
from cbireg._core.linalg import leverages, make_estimable, square_norms, whitener, wls
from cbireg._core.problem import Problem
from cbireg._core.scale import chi2_quantile, mad, trimmed_variance
from cbireg._core.search import ROUNDING, concentrate, refit, trimmed
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.selection import DataOptions
from cbireg._fit.model import Model, fit_method
from cbireg._fit.solution import Solution, exact_solution, least_squares_solution
from cbireg._labels import Labels
from cbireg._options import check_choice, check_positive, known_options
from cbireg._results.clustered import ClusteredResults
from cbireg._start.evidence import (
    credible_rows,
    is_treatment,
    needed_evidence,
    trend_statistic,
    within_range,
)
from cbireg._start.exact import ExactFit, exact_fit
from cbireg._start.separation import nested_pools
from cbireg._start.start import sample_size
from cbireg._supports import Supports
from cbireg._tables import Table
from cbireg._text import number
from cbireg.methods._multivariate import (
    MultivariateResults,
    joint_points,
    residual_distances,
    weighted_solution,
    whitening,
)
from cbireg.methods._subsets import base_coefs, choose_h

CUTOFF_LEVEL = 0.95
_REJECT_LEVEL = 0.9999
_NEAR_LEVEL = 0.999
_MOST_STEPS = 100
_MOST_LEVERAGE = 3.0
# With this leverage weight pi, a row's residual counts as zero, so its weight is 1.
_FULL_WEIGHT = 1e30


@dataclass(frozen=True)
class CMRTrace:
    """Everything that a run of CMR worked out."""

    sample: Rows
    tree: Tree
    labels: Rows
    activation: Activation
    solution: Solution


def run_cmr(problem: Problem, h: int, delta: float) -> CMRTrace:
    """Find h well-fitting rows, cluster the residual distances, and activate the clusters."""
    searched = problem.sample(sample_size(problem.p + len(problem.y)))
    sample = problem.take(searched)
    h = round(h * sample.n / problem.n)
    if (exact := exact_fit(problem)) is not None:
        return _describe_exact(problem, searched, exact)
    # Steps 1-3: the OGK start, the forward search, and the clusters.
    base = base_coefs(problem)
    subset, apart = _forward_search(sample, base, h)
    near, coefs, resid_root = _grow(sample, subset, apart, base)
    if (remote := _uncontradicted(sample, near, coefs, resid_root)).any():
        near, coefs, resid_root = _grow(sample, near | remote, apart & ~remote, coefs)
    distances = residual_distances(problem.y - coefs @ problem.x.T, resid_root)
    far = _weight(distances, len(coefs)) == 0
    rows = add_far_rows(searched, far)
    work, trusted = problem.take(rows), np.isin(rows, searched[near])
    tree = relabel(grow_tree(distances[rows, None], h, trusted), work.x, trusted, distances[rows])
    # Steps 4-5: weights that fall with the distance outside the main cluster, and its fit.
    main = tree.labels == 0
    pi = np.where(distances <= distances[rows][main].max(), _FULL_WEIGHT, 1.0)
    white = whitening(resid_root)
    trials = _trials(work, white, pi[rows], tol=1e-3)
    main_fit = trials.fit(main[None], (white @ coefs)[None])
    # Steps 6-7: activation by DFFITS², singly and jointly.
    activation = activate_in_rounds(trials, tree.labels, main_fit, delta, trusted)
    start = np.linalg.solve(white, activation.fit.coefs[0])
    extension = Extension(rows, tree.labels, lambda some: distances[some, None])
    labels, activation = extension.finish(
        extension.spread(far), rows, activation, partial(_final_fit, problem, start, white, pi)
    )
    return CMRTrace(rows, tree, labels, activation, _describe(problem, activation.fit))


def _forward_search(problem: Problem, base: Array, h: int) -> tuple[Mask, Mask]:
    """Return the h rows that the search ends on, and the separated rows that it avoided."""
    points = joint_points(problem, base)
    apart = ~nested_pools(problem, h)[-1]
    pool = np.flatnonzero(~apart)
    x, y = problem.x[pool], (problem.y - base @ problem.x.T)[:, pool]
    first = min(problem.p + len(y) + 1, h)
    weights = trimmed(first / len(pool))(_ogk_distances(points[pool])[None])[1]
    for size in range(first, h + 1):
        found = refit(x, y, weights, trimmed(min(size + 1, h) / len(pool)))
        weights = found.weights
    found = concentrate(x, y, found, trimmed(h / len(pool)), _MOST_STEPS)
    return np.isin(np.arange(problem.n), pool[found.weights[0] > 0]), apart


def _ogk_distances(points: Array) -> Array:
    """Return squared distances from the raw OGK estimate. Tied columns have no say."""
    points = points[:, mad(points.T) > ROUNDING]
    if points.shape[1] < 2:
        return np.square(points - np.median(points, axis=0)).sum(axis=1)
    try:
        ogk = cov_ogk(points, reweight=None)
        return square_norms(points, whitener(ogk.cov_raw), ogk.loc_raw)
    except np.linalg.LinAlgError:  # most rows lie on a plane; they are sorted by outlyingness
        return np.arange(len(points), dtype=float)


def _grow(problem: Problem, subset: Mask, apart: Mask, start: Array) -> tuple[Mask, Array, Array]:
    """Add every row that the fit predicts well enough; return them, their fit and covariance.

    The covariance of h rows is far too small in some directions when there are many responses,
    so a chi-square cutoff would reject good rows. This one is F, widened by each row's leverage.
    """
    x, y, q = problem.x, problem.y, len(problem.y)
    near = make_estimable(x, subset, residual_distances(y - start @ x.T, np.eye(q)))
    variance = trimmed_variance(min(near.sum() / (~apart).sum(), 1), q)
    for _ in range(_MOST_STEPS):
        coefs = wls(x, y, near, start)
        fit = least_squares_solution(problem, coefs, near, variance)
        df = max(fit.df_resid - q + 1, 1)
        cutoff = q * fit.df_resid / df * special.fdtri(q, df, _NEAR_LEVEL)
        squares = np.square(residual_distances(y - coefs @ x.T, fit.resid_root))
        passing = (
            squares <= cutoff * (1 + np.minimum(leverages(x, near), _MOST_LEVERAGE))
        ) & ~apart
        if variance == 1 and not (passing & ~near).any():
            break
        near, variance = near | passing, 1
    return near, coefs, np.atleast_2d(fit.resid_root)


def _uncontradicted(problem: Problem, near: Mask, coefs: Array, resid_root: Array) -> Mask:
    """Return the rows left out that are remote in x, unless the near rows contradict them."""
    x, white = problem.x, whitening(resid_root)
    remote = ~within_range(x, x[near]) & credible_rows(x, problem.y, near)
    if not remote.any() or is_treatment(problem, ~remote):
        return remote
    with_them = wls(x, problem.y, near | remote)
    resid = white @ (problem.y - with_them @ x.T)[:, near]
    scaled = resid / np.sqrt(np.mean(resid * resid, axis=1, keepdims=True) + ROUNDING**2)
    trends = trend_statistic(scaled, white @ (coefs - with_them) @ x[near].T, problem.p)
    needed = needed_evidence(constants.CMR_EVIDENCE, 0, problem.n, remote.mean())
    # As rare for the responses together as ``needed`` is for one.
    tail = special.erfc(needed / np.sqrt(2))
    cutoff = special.chdtri(len(trends), tail) if tail else needed**2 + len(trends)
    return remote & (np.square(np.maximum(trends, 0)).sum() <= cutoff)


def _weight(distances: Array, q: int) -> Array:
    """Return min(1, cutoff / d²), or zero for a distance that normal errors hardly reach."""
    squares, cutoff = np.square(distances), chi2_quantile(CUTOFF_LEVEL, q)
    return cutoff / np.maximum(squares, cutoff) * (squares <= chi2_quantile(_REJECT_LEVEL, q))


def _trials(problem: Problem, white: Array, pi: Array, tol: float) -> Trials:
    rule = Weighting(partial(_weight, q=len(white)), pi)
    return Trials(problem.x, white @ problem.y, 1.0, rule, tol)


def _final_fit(problem: Problem, coefs: Array, white: Array, pi: Array, usable: Mask) -> Fits:
    """Fit the usable rows, then again with the covariance of all that had weight."""
    for _ in range(2):
        fit = _trials(problem, white, pi, tol=1e-7).fit(usable[None], (white @ coefs)[None])
        coefs = np.linalg.solve(white, fit.coefs[0])
        white = whitening(_resid_root(problem, coefs, fit.weights[0]))
    return replace(fit, coefs=coefs[None])


def _resid_root(problem: Problem, coefs: Array, weights: Array) -> Array:
    variance = trimmed_variance(_REJECT_LEVEL, len(coefs))
    return np.atleast_2d(least_squares_solution(problem, coefs, weights > 0, variance).resid_root)


def _describe(problem: Problem, fit: Fits) -> Solution:
    coefs, weights = fit.coefs[0], fit.weights[0]
    derivatives = np.where(weights == 1, 1.0, -weights)
    resid_root = _resid_root(problem, coefs, weights)
    solution = weighted_solution(problem, coefs, resid_root, weights, derivatives, weights == 0)
    return replace(solution, failure=fit.failure)


def _describe_exact(problem: Problem, searched: Rows, exact: ExactFit) -> CMRTrace:
    """Cluster the rows off an exact fit by their distance from it."""
    far = ~exact.on_plane
    distances = np.linalg.norm(problem.y - exact.coefs @ problem.x.T, axis=0) * far
    rows = add_far_rows(searched, far)
    tree = grow_tree(distances[rows, None], int((~far[rows]).sum()), ~far[rows]).with_main(
        ~far[rows]
    )
    labels = Extension(rows, tree.labels, lambda some: distances[some, None]).spread(far)
    activation = Activation.untried(labels, exact.as_fit())
    return CMRTrace(rows, tree, labels, activation, exact_solution(problem, exact))


class CMRResults(ClusteredResults, MultivariateResults):
    """The results of :func:`cmr`: a fit to several responses, and its clusters.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.cmr("y1 + y2 ~ x1 + x2 + x3", datasets.load("cmr_example"))
    >>> res.activation.iloc[-1][["members", "activated"]].tolist()
    [[36, 37, 38, 39, 40], np.False_]
    """

    def __init__(self, model: Model, trace: CMRTrace, h: int, delta: float) -> None:
        super().__init__(model, trace.solution)
        self._record_clusters(trace.labels, trace.activation, h)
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
        """The clustering of the residual distances; see :class:`cbireg.Clustering`."""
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
    """CMR in class form, ``CMR(endog, exog).fit(...)``; see :func:`cmr`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> data = datasets.load("cmr_example").assign(const=1.0)
    >>> methods.CMR(data[["y1", "y2"]], data[["const", "x1", "x2", "x3"]]).fit().params.shape
    (4, 2)
    """

    _name = "CMR"
    _supports = Supports(several_responses=True)

    @fit_method
    def fit(self, *, h: int | float | None = None, delta: float | None = None) -> CMRResults:
        """Fit the model. The options are those of :func:`cmr`."""
        problem = self._problem()
        size = choose_h(problem, h)
        if delta is None:
            delta = chi2_quantile(CUTOFF_LEVEL, len(problem.y))
        delta = check_positive("delta", delta, infinite=True)
        return CMRResults(self, run_cmr(problem, size, delta), size, delta)


@known_options
def cmr(
    formula: str,
    data: Any,
    *,
    h: int | float | None = None,
    delta: float | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> CMRResults:
    """Fit a cluster-based multivariate regression, as in ``"y1 + y2 ~ x1 + x2"``.

    A forward search from the OGK estimate finds h rows that fit well. The rows are clustered by
    their residual distances from that fit, and the minor clusters are activated as in CBI.

    Parameters
    ----------
    formula, data, weights, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    h : int or float, optional
        The size of the subset, or its share of the rows. The default gives the highest
        breakdown point.
    delta : float, optional
        The largest DFFITS² at which a minor cluster is activated. The default is the 0.95
        chi-square quantile, with a degree of freedom per response.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.cmr("y1 + y2 ~ x1 + x2 + x3", datasets.load("cmr_example"))
    >>> res.outliers[-5:].tolist()
    [36, 37, 38, 39, 40]
    """
    model = CMR._from_frame(formula, data, DataOptions.among(locals()))
    return model.fit(h=h, delta=delta)
