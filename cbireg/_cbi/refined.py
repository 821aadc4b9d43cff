"""The default variant of CBI. The step numbers are those of the manual's page on the method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cbireg._absorb.columns import (
    columns_of,
    estimable_rows,
    is_estimable,
    least_squares,
    residuals,
    shrinkage,
    tolerance,
)
from cbireg._absorb.panel import EXACT
from cbireg._cbi.cluster_phase import Anchors, Pass, cluster_pass, scatter_pass
from cbireg._cbi.history import Trace
from cbireg._cbi.settings import Scatter, Settings
from cbireg._clusters.activation import Trials, activate_in_rounds
from cbireg._clusters.linkage import add_far_rows, mostly
from cbireg._core import constants
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import leverages, make_estimable, wls
from cbireg._core.problem import Problem, first_copies, with_copies
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.scale import error_scale, near_scale, widening
from cbireg._core.search import half_size
from cbireg._core.types import Array, Mask, Rows
from cbireg._start.start import Start, sample_size

_TRIAL_TOL = 0.05  # A trial fit stops when its steps are below this many standard errors.

_FINAL_TOL = 1e-7  # This is the like tolerance of the final fit. Past 1,000 rows it grows with n.
_MOST_PASSES = 12


@dataclass(frozen=True)
class Subsample:
    """The rows that are clustered, with the start extended from its own sample to every row."""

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
    """Extend each influential group from the start's sample to the rows that the start never saw.

    An unseen row joins a group if it lies beyond the range of all the trusted rows outside it.
    """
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
    """Return the rows on which the trial fits are made: those that were clustered, and more.

    If the trusted rows among those predict some clustered row too vaguely to check it, many more
    are added.
    """
    if len(subsample.rows) == problem.n:
        return subsample.rows
    variances = leverages(problem.x[subsample.rows], ~subsample.far[subsample.rows])
    checked = variances.max() <= constants.UNCHECKED
    count = constants.JUDGING_ROWS if checked else constants.MOST_JUDGING_ROWS
    return np.union1d(subsample.rows, problem.sample(count))


def run_refined(
    problem: Problem,
    settings: Settings,
    start: Start,
    last_fit: Callable[[Weighting, Array, float, Mask], Fits],
) -> Trace:
    """Cluster the rows around a robust start, judge the clusters, and fit those that pass.

    ``last_fit(rule, coefs, scale, usable)`` is `final_fit`, with any absorbed effects.
    """
    rule = Weighting(settings.weight)
    # Steps 1-3 made the start. For a rival, one that nearly won takes its place.
    if settings.runner_up is not None:
        start = start.runners_up[settings.runner_up]
    left_out = settings.left_out(problem)
    subsample = choose_rows(problem, start, left_out)
    work, initial = problem.take(subsample.rows), None
    if settings.scatter is not None:
        initial, subsample = _restart(work, subsample, settings.scatter, rule)
        subsample = replace(subsample, far=subsample.far | left_out)
    # Step 4: anchors from the trusted rows, point-addition regressions, and clusters.
    trusted = ~subsample.far[subsample.rows]
    final = cluster_pass(work, subsample.h, trusted, subsample.coefs, split_by_trust=True)
    extension = final.extension(problem, subsample.rows)
    labels = extension.spread(subsample.far, first_copies(problem))
    barred = left_out | _barred_rows(start, labels, subsample.far)
    # Step 5: the fit to the main cluster, at the start's scale widened by the tails.
    rows = judging_rows(problem, subsample)
    judges, main = problem.take(rows), labels[rows] == 0
    x, y = judges.x, judges.y
    scale = subsample.scale * widening((y - subsample.coefs @ x.T)[0] / subsample.scale, problem.p)
    if problem.effects is not None:  # near an exact fit, no trial would converge on a smaller one
        scale = max(scale, EXACT)
    allowed_shift = np.where(subsample.far[rows], 1, constants.TRUSTED_SHIFT)
    trials = Trials(x, y, scale, rule, _TRIAL_TOL, allowed_shift)
    main_ols = wls(x, y, main, subsample.coefs)
    main_bi = trials.fit(main[None], main_ols[None])
    # Step 6: activation of the minor clusters.
    verdicts = activate_in_rounds(
        trials, labels[rows], main_bi, settings.delta, ~subsample.far[rows], barred[rows]
    )
    # Step 7: the final fit, which renews the scale.
    refit = partial(last_fit, rule, verdicts.fit.coefs, subsample.scale)
    labels, verdicts = extension.finish(labels, rows, verdicts, lambda some: refit(some & ~barred))

    return Trace(
        sample=subsample.rows,
        h=subsample.h,
        initial=initial or final,
        final=final,
        labels=labels,
        activation=verdicts,
        steps=[final.coefs, main_ols, main_bi.coefs[0]],
        scales=(subsample.scale, scale),
        square_distances=final.anchors.square_distances(problem.z),
        barred=barred,
        groups=[problem.order[group] for group in subsample.groups],
        runners_up=len(start.runners_up) if settings.scatter is None else 0,
    )


def _barred_rows(start: Start, labels: Rows, far: Mask) -> Mask:
    """Mark the rows that get no trial in activation.

    They are the rows that the start barred, and the far rows outside the start's sample whose
    cluster is mostly barred.
    """
    barred = far & mostly(start.barred, labels[start.rows], labels.max() + 1)[labels]
    barred[start.rows] = start.barred & far[start.rows]
    return barred


def _restart(
    work: Problem, subsample: Subsample, scatter: Scatter, rule: Weighting
) -> tuple[Pass, Subsample]:
    """Replace the robust start by the fit that the user's ``scatter`` leads to.

    That is a bisquare fit which starts from least squares on the main cluster of the first pass.
    """
    x, y = work.x, work.y
    initial = scatter_pass(work, subsample.h, subsample.coefs, scatter)
    coefs = wls(x, y, initial.main, subsample.coefs)
    scale = near_scale((y - coefs @ x.T)[0], subsample.h, work.p)
    fit = irls(x, y, coefs[None], scale, replace(rule, prior=initial.trusted), tol=_TRIAL_TOL)
    abs_scaled, far = np.abs(fit.scaled[0]), subsample.far.copy()
    far[subsample.rows] = ~make_estimable(x, rule.weight(abs_scaled) > 0, abs_scaled)
    return initial, replace(subsample, coefs=fit.coefs[0], scale=scale, far=far)


def final_fit(
    problem: Problem,
    parameters: int,
    rule: Weighting,
    start: Array,
    start_scale: float,
    usable: Mask,
) -> Fits:
    """Estimate the scale again, and make the last bisquare fit to the usable rows.

    ``start`` is a stack of one fit. The count of ``parameters`` includes any absorbed effects.
    """
    if problem.case_weights is not None:  # the start saw only a sample, and no weights
        start = _fit_estimable(problem, rule, start, start_scale, usable).coefs
    for _ in range(_MOST_PASSES):
        resid = residuals(problem, start[0])[0] / shrinkage(problem)
        scale = error_scale(resid, start_scale, parameters, usable, problem.case_weights)
        scale = scale if problem.effects is None else max(scale, EXACT)
        fit = _fit_estimable(problem, rule, start, scale, usable)
        # Beside absorbed factors, an exact fit shows only as a scale that keeps falling.
        if problem.effects is None or scale > constants.FALLING_SCALE * start_scale:
            break
        start, start_scale = fit.coefs, scale
    return fit


def _fit_estimable(
    problem: Problem, rule: Weighting, start: Array, scale: float, usable: Mask
) -> Fits:
    """Fit the usable rows at a fixed scale, so that the rows with weight determine every slope."""
    columns, tol = columns_of(problem), tolerance(problem, _FINAL_TOL * max(1, problem.n / 1000))
    for _ in range(2):
        usable = with_copies(problem, usable)
        fit = irls(
            columns, problem.y, start, scale, replace(rule, prior=usable.astype(float)), tol=tol
        )
        kept = fit.weights[0] > 0
        if is_estimable(problem, kept):
            break
        # Every row of some level is rejected, so the fit is made to pass through the nearest one.
        needed = estimable_rows(problem, kept, np.abs(fit.scaled[0]))
        usable = usable | needed
        weights = np.where(kept, fit.weights[0], needed)
        start = least_squares(problem, problem.y, weights, fit.coefs[0])[None]
    return fit
