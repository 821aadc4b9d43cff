"""The default variant for a formula with a factor of many levels.

Its dummies would make every candidate and every trial a large system. So the rows are judged with
that factor absorbed, and only the final fit and the covariance use the model as it was written.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from cbireg._cbi.algorithm import run_cbi
from cbireg._cbi.final_fit import final_fit
from cbireg._cbi.history import describe_passes
from cbireg._cbi.settings import Settings
from cbireg._cbi.trace import Trace
from cbireg._core.absorb.within import EXACT
from cbireg._core.irls import Weighting
from cbireg._core.linalg import wls
from cbireg._core.psi import bisquare_weight
from cbireg._design.design import Design
from cbireg._inference.absorbed import settle
from cbireg._inference.clustering import by_first_row

_MANY_LEVELS = 64


def without_dummies(design: Design) -> Design | None:
    """Return the same model with its widest factor absorbed, if that has many levels."""
    sizes = {name: len(f.levels) for name, f in design.factors.items() if name in design.terms}
    if design.absorbed or design.aliases or max(sizes.values(), default=0) < _MANY_LEVELS:
        return None
    name = max(sizes, key=sizes.__getitem__)
    dummies = design.terms[name] + design.terms.get("Intercept", [])
    others = np.delete(np.arange(len(design.exog_names)), dummies)
    if len(dummies) != sizes[name] or not len(others):
        return None
    return replace(
        design,
        exog=design.exog[:, others],
        exog_names=[design.exog_names[column] for column in others],
        categorical=design.categorical[others],
        absorbed={name: design.factors[name]},
    )


def run_wide(design: Design, narrow: Design, settings: Settings) -> Trace:
    """Run CBI on the ``narrow`` design, and translate its trace to the one with dummies."""
    problem, trace = design.problem, run_cbi(narrow.problem, settings)
    narrow, fit = settle(narrow, trace.activation.fit)
    if fit.scale[0, 0] <= 2 * EXACT:
        return run_cbi(problem, settings)
    inner = narrow.problem
    # Both problems scale y by the same spread, unless only one of them centres it.
    rows, unit = np.argsort(inner.order)[problem.order], inner.y_map.spread / problem.y_map.spread
    resid = unit * (inner.y - np.concatenate([*trace.steps, fit.coefs[0]]) @ inner.x.T)[:, rows]
    kept = fit.weights[0, rows] > 0
    *steps, start = wls(problem.x, problem.y - resid, np.where(kept, 1, 1e-9))[:, None]
    usable = kept | (np.abs(fit.sizes[0, rows]) >= settings.tuning)
    rule = Weighting(partial(bisquare_weight, c=settings.tuning))
    last = final_fit(problem, rule, start[None], (unit * fit.scale).item(), usable)
    labels, work = by_first_row(inner.user_rows(trace.labels))[0], inner.take(trace.sample)
    return replace(
        trace,
        labels=trace.labels[rows],
        activation=trace.activation.settled(trace.labels[rows], last),
        steps=steps,
        scales=(unit.item() * trace.scales[0], unit.item() * trace.scales[1]),
        square_distances=trace.square_distances[rows],
        barred=None if trace.barred is None else trace.barred[rows],
        history=describe_passes(narrow, work, trace.initial, trace.final, labels),
    )
