"""One pass of the cluster phase: anchors, point-addition regressions, complete linkage."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbireg._cbi.anchors import Anchors
from cbireg._cbi.settings import Scatter, Settings
from cbireg._core.cluster import Tree, grow_tree, relabel
from cbireg._core.exact import on_plane
from cbireg._core.linalg import make_estimable, moments, whitener, wls
from cbireg._core.problem import Problem
from cbireg._core.scatter import mcd_rows, mve_rows
from cbireg._core.types import Array, Mask, Rows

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


def cluster_pass(
    problem: Problem,
    h: int,
    trusted: Mask,
    start: Array,
    settings: Settings,
    scatter: Scatter | None = None,
) -> Pass:
    """Cluster the rows. The metric comes from ``scatter``, or else the trusted rows."""
    x, y = problem.x, problem.y
    anchors = Anchors.of(problem.z, trusted)
    coefs = wls(x, y, trusted, start)
    resid = (y - coefs @ x.T)[0]
    shifts = anchors.shifts(problem.z, resid * ~on_plane(problem, coefs))
    typical = trusted
    if scatter is not None:
        shown = user_regressions(problem, anchors, coefs, shifts)
        typical = apply_scatter(scatter, problem, shifts, shown)
    metric = whitener(moments(shifts, typical)[1])
    if not metric.size:
        metric = np.eye(shifts.shape[1])
    tree = grow_tree(shifts @ metric, h, gather=settings.gather_minor)

    tree = relabel(tree, x, trusted if settings.vet_clusters else None, np.abs(resid))
    return Pass(trusted, anchors, coefs, metric, tree)


def first_trusted(problem: Problem, start: Array, scatter: Scatter) -> Mask:
    """Return the rows that a scatter estimator keeps in the space of regressors and response."""
    resid = (problem.y - start @ problem.x.T)[0]
    points = np.column_stack([problem.z, resid])
    kept = apply_scatter(scatter, problem, points, user_points(problem, start))
    return make_estimable(problem.x, kept, np.abs(resid))


def apply_scatter(scatter: Scatter, problem: Problem, points: Array, shown: Array) -> Mask:
    """Run a named estimator on ``points``, or the user's on the same rows as ``shown``."""
    if isinstance(scatter, str):
        return SCATTERS[scatter](points)
    as_given = np.argsort(problem.order)
    kept = np.empty(problem.n, dtype=bool)
    kept[as_given] = scatter(shown[as_given])
    return kept


def user_points(problem: Problem, coefs: Array) -> Array:
    """Return [Z, y] in the user's units, with the fit's discrete terms taken out of y."""
    z_map, y_map = problem.z_map, problem.y_map
    z = np.linalg.solve(z_map.rotation.T, problem.z.T).T * z_map.spread + z_map.centre
    y = problem.without_levels(coefs)[0]
    return np.column_stack([z, y * y_map.spread + y_map.centre])


def user_regressions(problem: Problem, anchors: Anchors, coefs: Array, shifts: Array) -> Array:
    """Return B in the user's units: an intercept and the continuous regressors' slopes."""
    moves = shifts[:, 1:] @ anchors.root.T
    slopes = problem.z_map.slopes(moves)
    intercepts = shifts[:, 0] - moves @ anchors.mean - slopes @ problem.z_map.centre
    base = problem.user_coefs(coefs)[0]
    level = 0.0 if problem.constant is None else base[problem.constant]
    moved = np.column_stack([intercepts, slopes]) * problem.y_map.spread
    return np.append(level, base[problem.continuous]) + moved
