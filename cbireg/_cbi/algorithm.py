"""Run a variant of CBI: on plain data, beside absorbed factors, or with a factor of many levels.

The dummies of a factor with many levels would make every candidate and every trial a large system.
So `run_wide` judges the rows with that factor absorbed, and only the final fit and the covariance
use the model as it was written.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from cbireg._absorb.panel import EXACT
from cbireg._absorb.start import start_within
from cbireg._cbi.cluster_phase import cluster_pass
from cbireg._cbi.history import Trace, describe_passes
from cbireg._cbi.published import run_published
from cbireg._cbi.refined import final_fit, run_refined
from cbireg._cbi.settings import Settings
from cbireg._clusters.activation import Activation
from cbireg._clusters.clustering import with_suspects
from cbireg._clusters.linkage import add_far_rows
from cbireg._core import constants
from cbireg._core.irls import Fits, Weighting
from cbireg._core.linalg import wls
from cbireg._core.problem import Problem
from cbireg._core.search import half_size
from cbireg._core.types import Array, Mask
from cbireg._design.design import Design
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


def without_dummies(design: Design) -> Design | None:
    """Return the same model with its largest factor absorbed, or None if that would not help.

    It helps if the factor has many levels, and if absorbing it leaves exactly the same model.
    """
    sizes = {name: len(f.levels) for name, f in design.factors.items() if name in design.terms}
    if design.absorbed or design.aliases or max(sizes.values(), default=0) < constants.MANY_LEVELS:
        return None
    name = max(sizes, key=sizes.__getitem__)
    dummies = design.terms[name] + design.terms.get("Intercept", [])
    others = np.delete(np.arange(len(design.exog_names)), dummies)
    if len(dummies) != sizes[name] or not len(others):
        return None
    narrow = replace(
        design,
        exog=design.exog[:, others],
        exog_names=[design.exog_names[column] for column in others],
        categorical=design.categorical[others],
        absorbed={name: design.factors[name]},
    )
    # A column that varies only slightly within the levels would count as absorbed.
    return None if narrow.absorbed_columns() else narrow


def run_wide(design: Design, narrow: Design, settings: Settings) -> Trace:
    """Run CBI on the ``narrow`` design from `without_dummies`, and finish on the design itself.

    The two have the same rows in different orders and units. The narrow fit's fitted values give
    the start for a final fit with dummies, and the rest of its trace is translated.
    """
    problem, trace = design.problem, run_cbi(narrow.robust_problem, settings)
    narrow, fit = narrow.solved(trace.activation.fit, settings.weight)
    if fit.scale[0, 0] <= 2 * EXACT:
        return run_cbi(problem, settings)
    assert narrow.level_fit is not None
    inner = narrow.problem
    unit = (inner.y_map.spread / problem.y_map.spread).item()

    def translated(values: Array) -> Array:
        return inner.user_rows(values)[problem.order]

    resid = narrow.level_fit.residuals(narrow.panel)[problem.order]
    resid = problem.weigh(resid) / problem.y_map.spread
    changes = translated(inner.x @ (np.concatenate([*trace.steps, fit.coefs[0]]) - fit.coefs[0]).T)
    kept = narrow.level_fit.weights[problem.order] > 0
    fitted = problem.y - resid + unit * changes.T
    *steps, start = wls(problem.x, fitted, np.where(kept, 1, 1e-9))[:, None]
    scale = unit * fit.scale.item()
    usable = kept | (np.abs(resid) >= settings.tuning * scale)
    last = final_fit(problem, problem.p, Weighting(settings.weight), start[None], scale, usable)
    suspects, work = [each.rows for each in design.suspects], inner.take(trace.sample)
    labels = with_suspects(inner.user_rows(trace.labels), trace.labels.max() + 1, suspects)[0]
    return replace(
        trace,
        labels=translated(trace.labels),
        activation=trace.activation.settled(translated(trace.labels), last),
        steps=steps,
        scales=(unit * trace.scales[0], unit * trace.scales[1]),
        square_distances=translated(trace.square_distances),
        barred=None if trace.barred is None else translated(trace.barred),
        history=describe_passes(narrow, work, trace.initial, trace.final, labels),
    )
