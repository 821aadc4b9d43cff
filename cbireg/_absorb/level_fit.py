"""The effects of a finished fit in the user's units, those of the idle levels included."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.columns import Dummies, residuals, tolerance, within
from cbireg._absorb.panel import Idle, Panel
from cbireg._absorb.sweep import sweep, without_constant_levels
from cbireg._core.effects import Averages, Effects, level_medians
from cbireg._core.irls import CaseWeighted, Fits, ModelMatrix, Weighting, irls
from cbireg._core.problem import Problem
from cbireg._core.psi import far_rows
from cbireg._core.standardize import CLIP
from cbireg._core.types import Array, Mask

# A dormant row has the square of this as its weight, so it decides only what no other row does.
_DORMANT_ROOT = 1e-4
_CANCELLED = 1e13
_REMOTE = 1e9  # A weight function that is 0 at this many scales rejects rows outright.


@dataclass(frozen=True)
class LevelFit:
    """The effects of a fit, by factor, and what goes with them, in the user's rows."""

    params: Array
    weights: Array  # the robustness weights
    effects: dict[str, Array]
    # Fits of 0.2 lack these. y - x'b - effects would lose its digits beside huge effects.
    resid: Array | None = None
    idle: Idle | None = None
    idle_outliers: Mask | None = None

    def offsets(self, levels: Effects | Averages) -> Array:
        """Return the sum of the effects in rows of these levels, or NaN if one is missing."""
        sums = levels.expand(np.concatenate(list(self.effects.values())))
        return np.where(levels.complete, sums, np.nan)

    def residuals(self, panel: Panel) -> Array:
        """Return the residuals of the fitted rows."""
        if self.resid is None:
            return panel.endog[:, 0] - panel.exog @ self.params - self.offsets(panel.effects)
        return self.resid

    @np.errstate(all="ignore")
    def fitted_values(self, panel: Panel) -> Array:
        """Return x'b plus the effects; or y less the residual, where that keeps more digits."""
        y, linear = panel.endog[:, 0], panel.exog @ self.params
        direct = linear + self.offsets(panel.effects)
        return np.where(np.abs(linear) < np.abs(y), direct, y - self.residuals(panel))

    @np.errstate(all="ignore")
    def predictions(self, exog: Array, levels: Effects, scale: float) -> Array:
        """Return x'b plus the effects, or NaN where they cancel and leave only rounding error."""
        linear = exog @ self.params
        values = linear + self.offsets(levels)
        lost = np.abs(linear) > _CANCELLED * np.maximum(np.abs(values), scale or np.inf)
        return np.where(lost, np.nan, values)


def fit_levels(
    panel: Panel,
    names: list[str],
    problem: Problem,
    fit: Fits,
    idle: Idle | None,
    weight: Callable[[Array], Array] | None,
    usable: Mask,
) -> LevelFit:
    """Translate a fit, and judge the idle rows by its ``weight`` function and scale.

    The rows that are not ``usable`` had no part in the fit, and get the weight 0.
    """
    assert problem.swept is not None and problem.places is not None
    slopes, levels = np.split(fit.coefs[0], [problem.p], axis=1)
    params, unit = problem.user_coefs(slopes)[0], problem.y_map.spread[0]
    effects = problem.swept[-1] - params @ problem.swept[:-1]
    effects[problem.places] += levels[0] * unit
    resid = problem.user_rows(problem.unweigh(residuals(problem, fit.coefs[0])[0])) * unit
    if problem.clipped:
        direct = panel.endog[:, 0] - panel.exog @ params - panel.effects.expand(effects)
        resid = np.where(np.abs(resid) > np.sqrt(CLIP) * unit, direct, resid)
    weights, outliers = problem.user_means(fit.weights[0], 1), None
    if idle is not None and weight is not None:
        scale = fit.scale * unit
        more, resid[idle.rows], last = _fit_idle(
            panel, problem, idle, usable, params, effects, scale, weight
        )
        effects += more
        weights[idle.rows] = np.where(idle.dormant[idle.rows], 1, last.weights[0])
        outliers = idle.rows & (weights == 0)
        if weight(np.array([_REMOTE]))[0]:
            outliers[idle.rows] = far_rows(last.scaled[0], weights[idle.rows])
    if not usable.all():
        # A level that has no other rows gets the median of its residuals as its effect.
        left_out, fitted = panel.effects.take(~usable), panel.effects.totals(usable) > 0
        target = panel.endog[~usable, 0] - panel.exog[~usable] @ params - left_out.expand(effects)
        for codes, part, pinned in zip(
            left_out.codes, left_out.split(effects), left_out.split(fitted), strict=True
        ):
            medians = level_medians(target, codes, len(part)) * ~pinned
            part += medians
            target -= medians[codes]
        resid[~usable], weights[~usable] = target, 0
    by_factor = dict(zip(names, _centred(panel.effects, effects), strict=True))
    return LevelFit(params, weights, by_factor, resid, idle, outliers)


def _fit_idle(
    panel: Panel,
    problem: Problem,
    idle: Idle,
    usable: Mask,
    params: Array,
    known: Array,
    scale: Array,
    weight: Callable[[Array], Array],
) -> tuple[Array, Array, Fits]:
    """Fit the levels that only idle rows have, with the slopes and the other effects held.

    Return their effects, the rows' residuals, and the fit.
    """
    rows = idle.rows
    roots = np.where(idle.dormant[rows], _DORMANT_ROOT, 1)
    if panel.weights is not None:
        roots *= np.sqrt(panel.weights[rows] / problem.unit_weight)
    plain = replace(panel.effects.take(rows), pinned=panel.effects.totals(usable & ~rows) > 0)
    exact, columns = without_constant_levels(plain, np.c_[panel.exog[rows], panel.endog[rows]].T)
    target = (columns[-1] - params @ columns[:-1] - plain.expand(known))[None]
    effects = replace(plain, roots=roots)
    start = sweep(effects, target)
    zeros, tol = np.zeros((1, *start.parts.shape)), tolerance(problem)
    dummies: ModelMatrix = Dummies(effects)
    if panel.case_weights is not None:
        dummies = CaseWeighted(dummies, panel.case_weights.values[rows])
    fit = irls(dummies, start.left * roots, zeros, scale, Weighting(weight), tol=tol)
    found = exact[-1] - params @ exact[:-1] + start.parts[0] + fit.coefs[0, 0]
    return found, start.left[0] - plain.expand(fit.coefs[0, 0]), fit


def _centred(factors: Effects, effects: Array) -> list[Array]:
    """Give the later factors mean 0 in each connected set, so that the first has the intercept."""
    first, *others = factors.split(effects)
    everything = np.ones(len(factors.codes[0]), dtype=bool)
    for factor, part in enumerate(others, start=1):
        first_sets, sets = factors.connected_sets(0, factor, everything)
        means = np.bincount(sets, part) / np.maximum(np.bincount(sets), 1)
        part -= means[sets]
        first += means[first_sets]
    return [first, *others]


def solved_problem(problem: Problem, fit: LevelFit, resid: Array) -> Problem:
    """Return the plain problem that has the slopes and residuals of a fit."""
    unit, x_map = problem.y_map.spread, problem.x_map
    slopes = np.linalg.solve(x_map.rotation, fit.params * x_map.spread / unit)[None]
    resid = problem.weigh(resid[problem.order] / unit)[None]
    return within(problem, fit.weights[problem.order] * problem.cases, (slopes, resid))
