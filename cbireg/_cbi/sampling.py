"""Which rows CBI clusters."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cbireg._cbi.anchors import Anchors
from cbireg._cbi.settings import Settings
from cbireg._core.exact import exact_fit
from cbireg._core.extension import add_far_rows
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_weight
from cbireg._core.scale import near_scale
from cbireg._core.search import half_size
from cbireg._core.start import Start, robust_start
from cbireg._core.types import Mask


@dataclass(frozen=True)
class Sampling:
    """The robust start on the rows to cluster, and what is known about the others."""

    start: Start
    h: int
    pilot: Fits | None  # with a sample: a fit to every row within the trusted range of x
    far: Mask  # the rows that the pilot rejects


def choose_rows(problem: Problem, settings: Settings) -> Sampling:
    """Return the rows to cluster: all of them, or for large data a sample."""
    start = robust_start(problem)
    n, p = problem.n, problem.p
    far = np.zeros(n, dtype=bool)
    if len(start.rows) == n:
        return Sampling(start, problem.h, None, far)
    rows, h, pilot = np.arange(n), problem.h, None
    if settings.subsample:
        sample = problem.take(start.rows)
        h = half_size(sample.n, p)
        if (exact := exact_fit(problem)) is not None:
            far = ~exact.on_plane
        else:
            distances = Anchors.of(sample.z, start.trusted).square_distances(problem.z)
            inner = distances <= distances[start.rows][start.trusted].max()
            scale = near_scale((sample.y - start.coefs @ sample.x.T)[0], h, p)
            rule = Weighting(partial(bisquare_weight, c=settings.tuning), prior=inner)
            pilot = irls(problem.x, problem.y, start.coefs[None], scale, rule, tol=3.0)
            far = np.abs(pilot.sizes[0]) >= settings.tuning
        rows = add_far_rows(start.rows, far)
    trusted, apart = np.zeros(len(rows), dtype=bool), np.ones(len(rows), dtype=bool)
    known = np.searchsorted(rows, start.rows)
    trusted[known], apart[known] = start.trusted, start.apart
    return Sampling(Start(rows, start.coefs, trusted, apart), h, pilot, far)
