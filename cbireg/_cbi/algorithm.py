"""Run a variant of CBI, or describe the clusters around an exact fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from cbireg._absorb.start import start_within
from cbireg._cbi.cluster_phase import cluster_pass
from cbireg._cbi.final_fit import final_fit
from cbireg._cbi.published import run_published
from cbireg._cbi.refined import run_refined
from cbireg._cbi.settings import Settings
from cbireg._cbi.trace import Trace
from cbireg._clusters.activation import Activation
from cbireg._clusters.extension import add_far_rows
from cbireg._core.irls import Fits, Weighting
from cbireg._core.problem import Problem
from cbireg._core.search import half_size
from cbireg._core.types import Array, Mask
from cbireg._start.exact import ExactFit, exact_fit
from cbireg._start.start import robust_start, sample_size


def run_cbi(problem: Problem, settings: Settings) -> Trace:
    """Run the chosen variant, unless most rows lie exactly on a plane."""
    published = settings.variant == "published"
    if problem.effects is not None:
        return _run_absorbed(problem, settings)
    if (exact := exact_fit(problem)) is not None:
        return _describe_exact(problem, exact, every_row=published)
    if published:
        return run_published(problem, settings)
    rows = np.flatnonzero(~settings.left_out(problem))
    start = robust_start(problem.take(rows)).within(rows)
    return run_refined(problem, settings, start, partial(final_fit, problem, problem.p))


def _run_absorbed(problem: Problem, settings: Settings) -> Trace:
    """Cluster and judge the rows within their levels; then fit slopes and effects together."""
    first = start_within(problem, ~settings.left_out(problem))

    def last_fit(rule: Weighting, slopes: Array, near: float, usable: Mask) -> Fits:
        start = first.with_effects(slopes[0])[None]
        return final_fit(problem, first.problem.parameters, rule, start, near, usable)

    return run_refined(first.problem, settings, first.start, last_fit)


def _describe_exact(problem: Problem, exact: ExactFit, *, every_row: bool) -> Trace:
    """Cluster the rows off an exact fit. With no error scale, none can be activated."""
    searched = np.arange(problem.n) if every_row else problem.sample(sample_size(problem.p))
    rows, h = add_far_rows(searched, ~exact.on_plane), half_size(len(searched), problem.p)
    on_plane = exact.on_plane[rows]
    size = min(h, int(on_plane.sum()))
    only = cluster_pass(problem.take(rows), size, on_plane, exact.coefs, split_by_trust=True)
    only = replace(only, tree=only.tree.with_main(on_plane))
    labels = only.extension(problem, rows).spread(~exact.on_plane)
    activation = Activation.untried(labels, exact.as_fit())
    distances = only.anchors.square_distances(problem.z)
    return Trace(rows, h, only, only, labels, activation, [exact.coefs] * 3, (0, 0), distances)
