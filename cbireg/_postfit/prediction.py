"""Predictions with their intervals, also beside absorbed factors.

Beside absorbed factors, the variances are those that the model with dummies D would give. The
prediction for a new row with regressors x and dummies d is split into two parts::

    (x - P d)'b  +  d'(D'WD)^- D'Wy

where P d is the weighted fit of x on the dummies. The first part has the covariance of the slopes
b. The second has the sandwich variance a'Ma, where a = D (D'WD)^- d is each fitted row's influence
on it, and M is the meat. The two also covary. The second variance takes a pass over the data for
each new row, or for each level beside the largest factor's, whichever are fewer.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from cbireg._absorb.solver import FOR_ROWS, NormalEquations, determined, rank
from cbireg._absorb.sweep import without_constant_levels
from cbireg._caller import warn_caller
from cbireg._core.effects import Averages, Effects
from cbireg._core.linalg import blocks
from cbireg._core.types import Array, Rows
from cbireg._covariance.equations import Equations, derivatives_from_weights
from cbireg._covariance.meat import Meat
from cbireg._design.absorbed import effects_of
from cbireg._design.design import Design
from cbireg._design.values import item
from cbireg._fit.estimate import Estimate, size_check, size_warnings
from cbireg._fit.fit import Fit
from cbireg._options import check_choice
from cbireg._postfit.empirical import EmpiricalLimits, prediction_scores
from cbireg._postfit.new_values import warn_of_new_values
from cbireg._text import advice, label
from cbireg.exceptions import DataError, FitWarning, OptionError

if TYPE_CHECKING:
    from cbireg._postfit.predicted import Predictions

Namer = Callable[[int], str]  # names a prediction, given its position

_BLOCK_CELLS = 1 << 22
_MOST_CHECKED = 5

# This limit on the passes over the data times its rows is about a minute of work.
_MOST_CELLS = 10**9
_ROUNDING = 1e-12


def read_new_rows(fit: Fit, exog: Any, absorb: Any) -> tuple[Array, pd.Index, Effects | None]:
    """Return the model columns, labels and absorbed levels of new rows, or of the fit's own."""
    design = fit.design
    if exog is None:
        if absorb is not None:
            raise OptionError("absorb gives the levels of new rows, so it needs them as exog.")
        return design.exog, design.index, None
    columns, index, levels = design.new_rows(exog, absorb)
    warn_of_new_values(fit, exog, columns, index)
    return columns, index, levels


def predict_with_intervals(
    fit: Fit, exog: Any, weights: Any, absorb: Any, errors: str
) -> "Predictions":
    """Predict at new rows. The arguments are those of ``get_prediction``.

    For a row x of model columns and the covariance V of the coefficients, the mean has variance
    x'Vx. A new observation of precision weight w adds sigma² / w.
    """
    from cbireg._postfit.predicted import Predictions

    check_choice("errors", errors, ("normal", "empirical"))
    columns, index, levels = read_new_rows(fit, exog, absorb)
    estimate = fit.estimate
    noise, labels = np.square(estimate.resid_root).sum(axis=1), index

    def name(row: int) -> str:
        return f"the prediction at row {label(item(labels, row))}"

    with np.errstate(all="ignore"):
        if fit.design.absorbed:
            variance, warnings = _absorbed_variances(fit.design, estimate, columns, levels, name)
        else:
            variance = np.square(estimate.errors(columns).T)
            warnings = size_warnings(fit.design, estimate, columns, name)
        for message in warnings:
            warn_caller(FitWarning(message))
        relative = 1 / new_weights(fit, exog, index, weights, "get_prediction")
        noise = np.outer(relative, noise)
    if fit.by_response:
        responses = np.tile(fit.design.endog_names, len(index))
        rows = index.to_flat_index().repeat(len(fit.params))
        index = pd.MultiIndex.from_arrays([rows, responses], names=[rows.name, "response"])
    mean, df = fit.predictions(columns, levels).T.ravel(), fit.df_resid_inference
    found = Predictions(mean, variance.ravel(), noise.ravel(), df, "t", index)
    if errors == "empirical":
        # An exact fit has no sigma, so its scores are plain residuals.
        spread = found.se_obs if fit.has_scale else np.sqrt(relative).repeat(len(fit.params))
        # As an attribute, and not a subclass's method, this stays with a pickle of the result.
        found.conf_int = EmpiricalLimits(mean, found.se_mean, spread, df, *prediction_scores(fit))
    return found


def new_weights(fit: Fit, exog: Any, index: pd.Index, weights: Any, method: str) -> Array:
    """Return the precision weights of the new rows ``index``, with a warning if they lack any."""
    design = fit.design
    if exog is None and weights is None:
        return fit.design.precisions
    if exog is None:
        exog = pd.DataFrame(index=index)
        if not pd.api.types.is_number(weights):
            weights = design.per_row(weights, "weights")
    found = design.new_weights(exog, index, weights)
    if found is None and design.weights is not None:
        message = (
            "The fit has weights but the new rows have none, so their prediction limits are "
            f"those of weight 1. Pass weights= to {method}()."
        )
        warn_caller(UserWarning(message))
    return np.ones(len(index)) if found is None else found


def _absorbed_variances(
    design: Design, estimate: Estimate, exog: Array, levels: Effects | None, name: Namer
) -> tuple[Array, list[str]]:
    """Return the variance of the mean at new rows, or else at the fitted ones, and any warnings.

    It is infinite where only rejected or dormant rows would determine the effects.
    """
    plain, weights = effects_of(design.absorbed), _weights(design, estimate)
    new = levels or plain
    complete = new.complete & ~np.isnan(exog).any(axis=1)
    known = complete & determined(plain, (weights > 0) & ~estimate.rejected, new)
    variances = np.where(complete, np.inf, np.nan)
    _check_cost(plain, int(known.sum()))
    if not known.any():
        return variances, []
    rows = np.flatnonzero(known)
    variances[known], warnings = _variances(
        design, estimate, exog[known], new.take(known), lambda at: name(rows[at])
    )
    return variances, warnings


def absorbed_mean_variances(
    design: Design, estimate: Estimate, exog: Array, averages: Averages, name: Namer
) -> tuple[Array, list[str]]:
    """Return the variance of the mean in cells that average the effects, and any warnings.

    It is infinite where the rows kept do not determine that average.
    """
    rows = (_weights(design, estimate) > 0) & ~estimate.rejected
    known = determined(effects_of(design.absorbed), rows, averages)
    if not known.any():
        return np.full(len(exog), np.inf), []
    cells, averages = np.flatnonzero(known), replace(averages, which=averages.which[known])
    variances, warnings = _variances(
        design, estimate, exog[known], averages, lambda at: name(cells[at])
    )
    whole = np.full(len(exog), np.inf)
    whole[known] = variances
    return whole, warnings


def _weights(design: Design, estimate: Estimate) -> Array:
    """Return the robustness weights, with none for the dormant rows."""
    assert design.level_fit is not None
    idle = design.level_fit.idle
    return estimate.weights if idle is None else estimate.weights * ~idle.dormant


def _check_cost(effects: Effects, count: int) -> None:
    n = len(effects.codes[0])
    if passes_needed(effects, count) * n > _MOST_CELLS:
        raise DataError(
            f"With so many levels in two factors, the standard errors of {count:,} predictions "
            f"would take too long. Ask for at most {_MOST_CELLS // n:,} rows at a time, or call "
            "predict(), which has no limit."
        )


def _variances(
    design: Design, estimate: Estimate, exog: Array, new: Effects | Averages, name: Namer
) -> tuple[Array, list[str]]:
    """Return the variances of means at (m, p) regressors and ``new`` levels, and any warnings.

    Each is the sum of the two parts' variances and twice their covariance; see this module's
    docstring. The rows kept must determine every one of the means.
    """
    assert design.level_fit is not None
    plain, weights = effects_of(design.absorbed), _weights(design, estimate)
    roots = np.sqrt(design.precisions)
    effects = replace(plain, roots=roots)
    normal = NormalEquations(effects, weights * design.cases)
    even_meat = Meat.diagonal(weights * design.cases)
    constants, columns = without_constant_levels(plain, design.exog.T)
    means, x = normal.project(columns * roots)
    inner = (exog.T - new.expand(constants) - new.expand(means)).T
    error = float(np.square(estimate.error_root).sum())
    variances = error * np.square(inner @ estimate.root).sum(axis=1)

    def model_based() -> Array:
        return error * sandwich_variances(normal, [even_meat], new)

    estimator = estimate.estimator
    if estimator is None or not error:
        return variances + model_based(), []

    derivatives = (
        derivatives_from_weights(weights)
        if estimate.derivatives is None
        else estimate.derivatives * (weights > 0)
    )
    scores = weights * design.level_fit.residuals(design.panel) * roots
    absorbed = rank(plain, weights > 0)
    equations = Equations(
        x.T, weights, scores, derivatives, error, ..., absorbed, effects, user_directions=np.asarray
    ).with_cases(design.cases, design.counts)
    meats = estimator.meats(equations)
    warnings = estimator.prediction_warnings(equations)
    derivative = NormalEquations(effects, equations.level_derivatives())
    own = estimator.effect_variances(sandwich_variances(derivative, meats, new), model_based)
    # The two parts are split at the weights, so here the effects take nothing from the slopes.
    influence = equations.inverse_derivative(net=False) @ x
    totals = effects.each_total(np.sum([meat.times(influence) for meat in meats], axis=0))
    covariances = np.vecdot(inner, new.expand(derivative.solve(totals)).T)
    total = variances + own + 2 * covariances
    if not warnings and (check := size_check(design, estimate, equations)):
        # Each costs a solve, so only the few that rest on the smallest levels are checked.
        thinness = new.expand(1 / np.where(normal.masses > 0, normal.masses, np.inf))
        some = np.argsort(-thinness.round(12), kind="stable")[:_MOST_CHECKED]
        moves = check.moves_of(inner[some]) + effects.expand(normal.solve(_dummies(new, some)))
        warnings += check.warnings_by_moves(moves, lambda at: name(some[at]))
    negative = total < -_ROUNDING * error
    if negative.any():
        warnings.append(
            f"The covariance gives {negative.sum():,} of the predictions a negative variance, so "
            "their standard errors are NaN. " + advice("Try clustering one way.")
        )
    return np.where(negative, np.nan, np.maximum(total, 0)), warnings


def _dummies(new: Effects | Averages, rows: Rows) -> Array:
    """Return how much each level's effect counts in some of the new rows."""
    if isinstance(new, Averages):
        return new.shares[new.which[rows]]
    return new.take(rows).each_total(np.eye(len(rows)))


def passes_needed(effects: Effects, new_rows: int) -> int:
    """Return how many passes over the data `sandwich_variances` would make."""
    return min(effects.other_levels, new_rows) if FOR_ROWS.is_exact(effects) else new_rows


def sandwich_variances(
    equations: NormalEquations, meats: Sequence[Meat], new: Effects | Averages
) -> Array:
    """Return the variance of each new row's sum of effects, which must be `determined`."""
    if isinstance(new, Averages):
        chunks = blocks(len(new.shares), len(equations.weights), _BLOCK_CELLS)
        variances = [_of_totals(equations, meats, new.shares[block]) for block in chunks]
        return np.concatenate(variances)[new.which]
    count = len(new.codes[0])
    by_row = passes_needed(equations.effects, count) == count
    return (_by_row if by_row else _by_level)(equations, meats, new)


def _by_row(equations: NormalEquations, meats: Sequence[Meat], new: Effects) -> Array:
    variances = np.zeros(len(new.codes[0]))
    for block in blocks(len(variances), len(equations.weights), _BLOCK_CELLS):
        some = new.take(block)
        variances[block] = _of_totals(equations, meats, some.each_total(np.eye(len(some.codes[0]))))
    return variances


def _of_totals(equations: NormalEquations, meats: Sequence[Meat], dummies: Array) -> Array:
    """Return a' Omega a for each row d of ``dummies``."""
    influence = equations.effects.expand(equations.solve(dummies))
    return np.asarray(sum(np.vecdot(influence, meat.times(influence)) for meat in meats))


def _by_level(equations: NormalEquations, meats: Sequence[Meat], new: Effects) -> Array:
    """Write the sum as its level's mean m plus z't, for the other factors' effects t.

    z is the row's other dummies less their means in its level. The variance is then
    var(m) + sum over j of z[j] (cov(t[j], m) + cov(t[j], m + z't)).
    """
    effects, n, count = equations.effects, len(equations.weights), equations.other_levels
    level = new.codes[effects.largest]
    roots = np.ones(n) if effects.roots is None else effects.roots
    shape = n, len(equations.inverses)
    dummies = sparse.csr_array((roots, (np.arange(n), effects.codes[effects.largest])), shape)
    own = sum(meat.cross_diagonal(dummies) for meat in meats) * np.square(equations.inverses)
    variances = own[level]
    for block in blocks(count, max(n, len(level)), _BLOCK_CELLS):
        inverse = equations.reduced_inverse[block]
        influence = effects.expand(equations.with_others(inverse))
        totals = effects.each_total(np.sum([meat.times(influence) for meat in meats], axis=0))
        covariances = new.expand(equations.solve(totals, dense=True))
        covariances += (totals[:, equations.main] * equations.inverses)[:, level]
        centred = new.expand(equations.with_others(np.eye(len(inverse), count, block.start)))
        variances += np.einsum("ji,ji->i", centred, covariances)
    return np.asarray(variances)
