"""Which rows the default variant clusters, and which it judges the clusters on."""

from dataclasses import dataclass

import numpy as np

from cbireg._cbi.anchors import Anchors
from cbireg._core import constants
from cbireg._core.extension import add_far_rows
from cbireg._core.linalg import leverages
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.search import half_size
from cbireg._core.start import Start
from cbireg._core.types import Array, Mask, Rows


@dataclass(frozen=True)
class Sampling:
    """The rows to cluster, and the start as it applies to every row."""

    rows: Rows
    h: int
    coefs: Array
    scale: float
    far: Mask  # the rows that the start does not trust
    separated: Mask  # the rows beyond a gap, or beyond the range of the start's sample


def choose_rows(problem: Problem, start: Start) -> Sampling:
    """Return the rows to cluster: all of them, or for large data a sample and some far rows."""
    h = half_size(len(start.rows), problem.p)
    if len(start.rows) == problem.n:
        return Sampling(start.rows, h, start.coefs, start.scale, ~start.trusted, start.separated)
    far = np.abs(problem.y - start.coefs @ problem.x.T)[0] >= BISQUARE_TUNING * start.scale
    separated = _out_of_range(problem, start.rows[start.trusted])
    far |= separated
    far[start.rows], separated[start.rows] = ~start.trusted, start.separated
    return Sampling(add_far_rows(start.rows, far), h, start.coefs, start.scale, far, separated)


def _out_of_range(problem: Problem, known: Rows) -> Mask:
    """Mark the rows whose regressors are more remote than those of every known row."""
    anchors = Anchors.of(problem.z[known], np.ones(len(known), dtype=bool))
    distances = anchors.square_distances(problem.z)
    beyond = distances > distances[known].max()
    for column in np.flatnonzero(problem.graded):
        sizes = np.abs(problem.d[:, column])
        beyond |= sizes > sizes[known].max()
    return beyond


def judging_rows(problem: Problem, sampling: Sampling) -> Rows:
    """Return the clustered rows and more: many more, if those cannot check every cluster."""
    if problem.n <= constants.JUDGING_ROWS:
        return np.arange(problem.n)
    variances = leverages(problem.x[sampling.rows], ~sampling.far[sampling.rows])
    checked = variances.max() <= constants.UNCHECKED
    count = constants.JUDGING_ROWS if checked else constants.MOST_JUDGING_ROWS
    return np.union1d(sampling.rows, problem.sample(count))
