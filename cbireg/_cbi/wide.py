"""The default variant for a formula with a factor of many levels.

Its dummies would make every candidate and every trial a large system. So the rows are judged with
that factor absorbed, and only the final fit and the covariance use the model as it was written.
"""

from dataclasses import replace

import numpy as np

from cbireg._absorb.panel import EXACT
from cbireg._cbi.algorithm import run_cbi
from cbireg._cbi.final_fit import final_fit
from cbireg._cbi.history import describe_passes
from cbireg._cbi.settings import Settings
from cbireg._cbi.trace import Trace
from cbireg._clusters.clustering import by_first_row
from cbireg._core import constants
from cbireg._core.irls import Weighting
from cbireg._core.linalg import wls
from cbireg._core.types import Array
from cbireg._design.design import Design


def without_dummies(design: Design) -> Design | None:
    """Return the same model with its widest factor absorbed, if that has many levels."""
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
    """Run CBI on the ``narrow`` design, and translate its trace to the one with dummies."""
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
    labels, work = by_first_row(inner.user_rows(trace.labels))[0], inner.take(trace.sample)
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
