"""One pass of the cluster phase: anchors, point-addition regressions, complete linkage."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbireg._cbi.settings import Scatter
from cbireg._clusters.linkage import Extension, Tree, grow_tree, relabel
from cbireg._core import constants
from cbireg._core.linalg import make_estimable, moments, square_norms, whitener, wls
from cbireg._core.problem import Problem
from cbireg._core.scale import chi2_quantile
from cbireg._core.scatter import mcd_rows, mve_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._start.exact import on_plane

SCATTERS: dict[str, Callable[[Array], Mask]] = {"mve": mve_rows, "mcd": mcd_rows}


def anchor_points(mean: Array, cov: Array) -> Array:
    """Return the centre and the two ends of each axis of the 97.5% ellipsoid."""
    values, vectors = np.linalg.eigh(cov)
    lengths = np.sqrt(
        np.maximum(values[::-1], 0) * chi2_quantile(constants.ANCHOR_LEVEL, len(mean))
    )
    axes = (vectors[:, ::-1] * lengths).T
    ends = np.stack([mean - axes, mean + axes], axis=1).reshape(-1, len(mean))
    return np.concatenate([mean[None], ends])


@dataclass(frozen=True)
class Anchors:
    """The anchor set of some trusted rows, in the form that the regressions need.

    Least squares on the anchors equals least squares on the trusted rows, and their X'X is
    diagonal once the regressors are centred and whitened. Adding a row is a rank-one update,
    so the anchors themselves are computed only to show them.
    """

    mean: Array
    root: Array  # whitens the centred regressors

    @classmethod
    def of(cls, z: Array, trusted: Mask) -> "Anchors":
        """Describe the anchors of the trusted rows of the regressors ``z``."""
        mean, cov = moments(z, trusted)
        return cls(mean, whitener(cov))

    def square_distances(self, z: Array) -> Array:
        """Return the squared robust distance of each row."""
        return square_norms(z, self.root, self.mean)

    def shifts(self, z: Array, resid: Array) -> Array:
        """Return how far adding each row, alone, moves least squares on the anchors.

        ``z`` are the (n, k) continuous regressors, and ``resid`` the residuals from the anchors'
        fit. The result is (n, 1 + rank): the change in the fit at the centre, and in the whitened
        slopes. For a row's x and residual r, and the anchors' X'X = A, the updating formula of
        least squares gives::

            A^-1 x r / (1 + x'A^-1 x)
        """
        width = len(self.mean) + 1
        count, stretch = 2 * width + 1, 2 * chi2_quantile(constants.ANCHOR_LEVEL, width)
        shifts = np.empty((1 + self.root.shape[1], len(z)))
        shifts[1:] = self.root.T @ (z - self.mean).T
        leverage = 1 / count + np.einsum("ij,ij->j", shifts[1:], shifts[1:]) / stretch
        pull = resid / (1 + leverage)
        shifts[0] = pull / count
        shifts[1:] *= pull / stretch
        return shifts.T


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
