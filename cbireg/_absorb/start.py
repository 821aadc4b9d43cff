"""A high-breakdown first fit beside absorbed factors.

The problem comes with rough effects taken out. Subtracting one central row of a level from its
others removes the rest of that level's effect, and leaves a plain regression for the robust start.
Unlike subtracting medians, it keeps the model linear and makes no residual zero.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.columns import (
    ROUNDING,
    absorbed_variances,
    estimable_rows,
    is_estimable,
    least_squares,
    residuals,
    within,
)
from cbireg._absorb.panel import EXACT
from cbireg._absorb.solver import FOR_SUMS, NormalEquations
from cbireg._absorb.sweep import sweep
from cbireg._core import constants
from cbireg._core.cases import CaseWeights
from cbireg._core.effects import Effects, by_level, level_medians
from cbireg._core.irls import Fits
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_weight
from cbireg._core.scale import majority_scale
from cbireg._core.search import spread_rows
from cbireg._core.standardize import CollinearColumnsError, standardize
from cbireg._core.types import Array, Mask, Rows
from cbireg._start.start import Start, robust_start
from cbireg.exceptions import DataError

_GROWTH = 4
_EXACTLY_FITTED = 1e-6  # 1 - h


def absorbed_start(problem: Problem, coded: Rows | None = None) -> Fits:
    """Return a first fit, with bisquare weights. The rows with weight determine every slope.

    Within levels a code no longer looks like one. So if the problem still has the user's rows that
    are ``coded``, they are judged by the others' fit.
    """
    effects = problem.effects
    assert effects is not None
    rows = _whole_levels(problem, effects)
    if coded is not None:
        rows = rows[~np.isin(problem.order[rows], coded)]
    for tried in (rows, np.arange(problem.n)):
        # A sample may miss the few levels in which a column varies.
        with suppress(CollinearColumnsError):
            slopes, scale = _slopes(problem.take(tried))
            break
    else:
        raise DataError(
            "Within the absorbed levels the regressors are all but collinear, as when one wild "
            "value enters two of them. Remove a term, or correct the value."
        )
    levels = _robust_effects(effects, problem.unweigh(problem.y[0] - problem.x @ slopes))[0]
    coefs = np.append(slopes, levels)[None]
    resid = residuals(problem, coefs)
    scale = max(scale, majority_scale(resid[0], problem.case_weights), EXACT)
    weights = bisquare_weight(resid[0] / scale)
    if not is_estimable(problem, weights > 0):  # such a slope was fitted to nothing but effects
        needed = estimable_rows(problem, weights > 0, np.abs(resid[0]))
        weights = np.where(weights > 0, weights, needed)
        coefs = least_squares(problem, problem.y, weights, coefs)
    return Fits(coefs[None], weights[None], np.array([[scale]]), resid / scale, 1.0)


def _slopes(problem: Problem) -> tuple[Array, float]:
    """Return robust slopes and a scale, from two fits to the differences within levels.

    The first subtracts from each row the most central row of its level. The second subtracts the
    row that the first fit matched best.
    """
    effects = problem.effects
    assert effects is not None
    x, y = problem.unweigh(problem.x.T), problem.unweigh(problem.y[0])
    slopes = _fit_differences(problem, effects, x, y, np.abs(x).sum(axis=0) + np.abs(y))[0]
    _, resid, weights = _robust_effects(effects, y - slopes @ x)
    if weights is not None:  # the model stays linear only if x loses its effects as y did
        x = NormalEquations(replace(effects, roots=None), weights).project(x, refinements=1)[1]
    step, scale = _fit_differences(problem, effects, x, resid, np.abs(resid))
    return slopes + step, scale


def _robust_effects(effects: Effects, values: Array) -> tuple[Array, Array, Array | None]:
    """Return the effects in unweighted values, what is left, and the weights of any `sweep`.

    The largest factor's effects are medians.
    """
    levels, weights = np.zeros(sum(effects.sizes)), None
    if len(effects.sizes) > 1:
        swept = sweep(effects, values[None])
        levels, values, weights = swept.parts[0], swept.left[0], swept.weights
    codes = effects.codes[effects.largest]
    medians = level_medians(values, codes, effects.sizes[effects.largest])
    effects.split(levels)[effects.largest] += medians
    return levels, values - medians[codes], weights


def _whole_levels(problem: Problem, effects: Effects) -> Rows:
    """Return all rows of enough levels of the largest factor to say something of the slopes."""
    codes, size = effects.codes[effects.largest], effects.sizes[effects.largest]
    enough = 2 * constants.JUDGING_ROWS + constants.ROWS_PER_COLUMN * problem.p
    # Unlike their codes, the places of the levels' rows do not depend on the effects.
    by_place = np.argsort(np.bincount(codes, np.sqrt(np.arange(problem.n)), size))
    chosen, count = np.zeros(size, dtype=bool), max(2 * enough * size // problem.n, 100)
    chosen[codes[problem.sample(1)]] = True
    while True:
        chosen[by_place[spread_rows(size, count)]] = True
        rows = np.flatnonzero(chosen[codes])
        others = sum(np.count_nonzero(np.bincount(each[rows])) for each in effects.other_codes)
        if count >= size or len(rows) - chosen.sum() >= enough + constants.ROWS_PER_COLUMN * others:
            return rows
        count *= _GROWTH


def _fit_differences(
    problem: Problem, effects: Effects, x: Array, y: Array, offsets: Array
) -> tuple[Array, float]:
    """Run the robust start on differences within the levels of the largest factor.

    ``x`` is (p, n) and ``y`` is (n,). In each level, the row with the least of the ``offsets`` is
    subtracted from the others. Return the slopes, and the scale of a single row's error.
    """
    codes = effects.codes[effects.largest]
    # The middle two rows of a level tie, and rounding must not choose between them.
    order = by_level(offsets * np.where(y > 0, 1.001, 1), codes)
    is_base = np.diff(codes[order], prepend=-1) != 0
    rows, bases = order[~is_base], order[is_base][np.cumsum(is_base) - 1][~is_base]
    if len(rows) <= problem.p:
        raise CollinearColumnsError(len(rows))
    roots = problem.root_weights
    weights = None if roots is None else 2 / (roots[rows] ** -2 + roots[bases] ** -2)
    exog, endog = (x[:, rows] - x[:, bases]).T, (y[rows] - y[bases])[:, None]
    exog[np.abs(exog) < ROUNDING] = 0
    if problem.continuous.any():
        # A difference has no natural sign. Turned one way, a group and its mirror image are one.
        z = exog[:, problem.continuous]
        signs = np.where(np.take_along_axis(z, np.abs(z).argmax(axis=1)[:, None], 1) < 0, -1, 1)
        exog, endog = exog * signs, endog * signs
    cases = problem.case_weights
    shares = None if cases is None else CaseWeights(cases[rows], counted=False)
    differences = standardize(exog, endog, ~problem.continuous, weights, shares)
    start = robust_start(differences)
    unit = differences.y_map.spread[0] * np.sqrt(differences.unit_weight)
    # A difference has twice the variance of a row, but less from the middle of a large level.
    variance = 1 + 2 * is_base.mean()
    return differences.user_coefs(start.coefs)[0], start.scale * unit / np.sqrt(min(variance, 2))


@dataclass(frozen=True)
class WithinStart:
    """The plain problem that a first fit leaves, and a robust start on it."""

    problem: Problem
    start: Start
    with_effects: Callable[[Array], Array]  # from slopes to slopes followed by their effects


def start_within(problem: Problem, used: Mask) -> WithinStart:
    """Take out the effects at the weights of a first fit to the ``used`` rows, and start again."""
    effects = problem.effects
    assert effects is not None
    first, weights = absorbed_start(problem.take(np.flatnonzero(used))), np.zeros(problem.n)
    slopes, levels = np.split(first.coefs[0], [problem.p], axis=1)
    weights[used] = first.weights[0]
    equations = NormalEquations(effects, weights)

    def with_effects(slopes: Array) -> Array:
        resid = residuals(problem, np.hstack([slopes, levels]))
        return np.hstack([slopes, levels + equations.project(resid, refinements=1)[0]])

    inner = within(problem, weights, (slopes, residuals(problem, with_effects(slopes))))
    # A level that is mostly bad shows its good rows as a mirror image of the bad ones, and the two
    # groups would hide each other. So the rows just rejected are left to activation.
    start = _start_on(inner, weights, weights > 0)
    if (weights[used] == 0).any():
        # A start that may use them is a second opinion, if it bends the fit to reach some.
        other = _start_on(inner, weights, used)
        regained = other.rows[other.trusted & (weights[other.rows] == 0)]
        moves = inner.x[regained] @ (other.coefs - start.coefs)[0]
        if (np.abs(moves) > constants.RIVAL_MOVE * start.scale).any():
            start = replace(start, runners_up=(other, *start.runners_up))
    return WithinStart(inner, start, with_effects)


def _start_on(inner: Problem, weights: Array, usable: Mask) -> Start:
    """Run the robust start on the usable rows of a problem whose effects have been taken out.

    Taking out the effects leaves a row the error variance (1 - h) sigma², for the leverage h that
    they give it. So each row is first divided by sqrt(1 - h).
    """
    variances = np.maximum(1 - weights * absorbed_variances(inner, FOR_SUMS), _EXACTLY_FITTED)
    rows = np.flatnonzero(usable & (variances > _EXACTLY_FITTED))
    if len(rows) < inner.p + 2:
        rows = np.flatnonzero(usable)
    rows = rows[inner.take(rows).sample(constants.MOST_JUDGING_ROWS)]
    part, stretch = inner.take(rows).without_case_weights(), variances[rows] ** -0.5
    start = robust_start(
        replace(part, x=part.x * stretch[:, None], y=part.y * stretch, effects=None)
    )
    return start.within(rows)
