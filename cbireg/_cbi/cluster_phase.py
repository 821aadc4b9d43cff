"""One pass of the cluster phase: anchors, point-addition regressions, complete linkage."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbireg._cbi.anchors import Anchors
from cbireg._cbi.matrices import user_points, user_regressions
from cbireg._cbi.settings import Scatter
from cbireg._clusters.extension import Extension
from cbireg._clusters.linkage import Tree, grow_tree, relabel
from cbireg._core.linalg import make_estimable, moments, whitener, wls
from cbireg._core.problem import Problem
from cbireg._core.scatter import mcd_rows, mve_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._start.exact import on_plane

SCATTERS: dict[str, Callable[[Array], Mask]] = {"mve": mve_rows, "mcd": mcd_rows}


@dataclass(frozen=True)
class Pass:
    """A clustering of the rows by the regression that each one suggests."""

    trusted: Mask  # the rows that the anchors rest on
    anchors: Anchors
    coefs: Array  # least squares on the trusted rows
    metric: Array  # whitens the shifts
    tree: Tree

    @property
    def main(self) -> Mask:
        """The rows of the main cluster."""
        return self.tree.labels == 0

    def shifts(self, problem: Problem, rows: Rows | slice) -> Array:
        """Return how far each of some rows moves the anchors' fit."""
        resid = (problem.y[:, rows] - self.coefs @ problem.x[rows].T)[0]
        return self.anchors.shifts(problem.z[rows], resid)

    def extension(self, problem: Problem, sample: Rows) -> Extension:
        """Return the means to extend these clusters of a sample to the rest of a problem."""
        return Extension(
            sample, self.tree.labels, lambda rows: self.shifts(problem, rows) @ self.metric
        )


def cluster_pass(
    problem: Problem,
    h: int,
    trusted: Mask,
    start: Array,
    *,
    scatter: Scatter | None = None,
    split_by_trust: bool = False,
) -> Pass:
    """Cluster the rows. The metric comes from ``scatter``, or else the trusted rows.

    With ``split_by_trust``, trusted rows share no cluster with the others; see `grow_tree`.
    """
    x, y = problem.x, problem.y
    anchors = Anchors.of(problem.z, trusted)
    coefs = wls(x, y, trusted, start)
    resid = (y - coefs @ x.T)[0]
    shifts = anchors.shifts(problem.z, resid * ~on_plane(problem, coefs))
    typical = trusted
    if scatter is not None:
        shown = user_regressions(problem, anchors, coefs, shifts)
        typical = _apply_scatter(scatter, problem, shifts, shown)
    metric = whitener(moments(shifts, typical)[1])
    if not metric.size:
        metric = np.eye(shifts.shape[1])
    known = trusted if split_by_trust else None
    tree = relabel(grow_tree(shifts @ metric, h, known), x, known, np.abs(resid))
    return Pass(trusted, anchors, coefs, metric, tree)


def scatter_pass(problem: Problem, h: int, start: Array, scatter: Scatter) -> Pass:
    """Cluster the rows, with anchors from a scatter estimate of the regressors and response."""
    resid = (problem.y - start @ problem.x.T)[0]
    points = np.column_stack([problem.z, resid])
    kept = _apply_scatter(scatter, problem, points, user_points(problem, start))
    trusted = make_estimable(problem.x, kept, np.abs(resid))
    return cluster_pass(problem, h, trusted, start, scatter=scatter)


def _apply_scatter(scatter: Scatter, problem: Problem, points: Array, shown: Array) -> Mask:
    """Run a named estimator on ``points``, or the user's on the same rows as ``shown``."""
    if isinstance(scatter, str):
        return SCATTERS[scatter](points)
    as_given = np.argsort(problem.order)
    kept = np.empty(problem.n, dtype=bool)
    kept[as_given] = scatter(shown[as_given])
    return kept
