"""Which rows the default variant clusters, and which it judges the clusters on."""

from dataclasses import dataclass

import numpy as np

from cbireg._cbi.anchors import Anchors
from cbireg._clusters.extension import add_far_rows
from cbireg._core import constants
from cbireg._core.linalg import leverages
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.search import half_size
from cbireg._core.types import Array, Mask, Rows
from cbireg._start.start import Start, sample_size


@dataclass(frozen=True)
class Subsample:
    """The rows to cluster, and the start as it applies to every row."""

    rows: Rows
    h: int
    coefs: Array
    scale: float
    far: Mask  # the rows that the start does not trust
    groups: list[Rows]  # each separated group, and the rows beyond the range of the start's sample


def choose_rows(problem: Problem, start: Start, left_out: Mask) -> Subsample:
    """Return the rows to cluster: all of them, or for large data a sample and some far rows."""
    groups = [start.rows[group] for group in start.groups]
    unseen = ~left_out
    unseen[start.rows] = False
    far = left_out.copy()
    far[start.rows] = ~start.trusted
    if unseen.any():
        beyond = unseen & _out_of_range(problem, start.rows[start.trusted])
        abs_scaled = np.abs(problem.y - start.coefs @ problem.x.T)[0] / start.scale
        far |= beyond | (unseen & (abs_scaled >= BISQUARE_TUNING))
        groups = [*_whole_groups(problem, start, unseen), np.flatnonzero(beyond)]
    size = sample_size(problem.p)
    sample = start.rows[problem.take(start.rows).without_case_weights().sample(size)]
    everything = problem.n <= size and problem.case_weights is None
    rows = np.arange(problem.n) if everything else add_far_rows(sample, far)
    h = half_size(len(sample), problem.p)
    return Subsample(rows, h, start.coefs, start.scale, far, groups)


def _whole_groups(problem: Problem, start: Start, unseen: Mask) -> list[Rows]:
    """Extend each influential group of the start's sample to the rows that it did not see."""
    whole = []
    for group in start.influential:
        beyond = unseen & _out_of_range(problem, start.rows[start.trusted & ~group])
        whole.append(np.union1d(start.rows[group], np.flatnonzero(beyond)))
    return whole


def _out_of_range(problem: Problem, known: Rows) -> Mask:
    """Mark the rows whose regressors are more remote than those of every known row."""
    anchors = Anchors.of(problem.z[known], np.ones(len(known), dtype=bool))
    distances = anchors.square_distances(problem.z)
    beyond = distances > distances[known].max()
    for column in np.flatnonzero(problem.graded):
        magnitudes = np.abs(problem.d[:, column])
        beyond |= magnitudes > magnitudes[known].max()
    return beyond


def judging_rows(problem: Problem, subsample: Subsample) -> Rows:
    """Return the clustered rows and more: many more, if those cannot check every cluster."""
    if len(subsample.rows) == problem.n:
        return subsample.rows
    variances = leverages(problem.x[subsample.rows], ~subsample.far[subsample.rows])
    checked = variances.max() <= constants.UNCHECKED
    count = constants.JUDGING_ROWS if checked else constants.MOST_JUDGING_ROWS
    return np.union1d(subsample.rows, problem.sample(count))
