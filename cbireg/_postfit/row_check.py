"""The table of ``check_rows``: a verdict on each fitted row, or on new ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbireg._absorb.sweep import sweep
from cbireg._causes.diagnosis import Diagnoser
from cbireg._causes.findings import Diagnosis
from cbireg._core.linalg import moments, square_norms, whitener
from cbireg._core.standardize import hash_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.absorbed import effects_of
from cbireg._design.design import Design
from cbireg._fit.fit import Fit
from cbireg._postfit.new_rows import NewRows, read_rows
from cbireg._postfit.suspects import require_one_response
from cbireg.exceptions import OptionError

ORDINARY, OUTLIER, SUSPECT, EXTRAPOLATED = "ordinary", "outlier", "suspect value", "extrapolated"
_MARGIN = 0.05  # A value is extrapolated if it lies this share of the range beyond the rows kept.
_REMOTE = 1.25  # So is a row at this many times the greatest distance of a row kept.


@dataclass(frozen=True)
class _Table:
    """The columns of the result."""

    fitted: Array
    resid: Array
    sigmas: Array
    distance: Array
    verdict: Array
    variable: Array


@np.errstate(all="ignore")  # wild values overflow harmlessly
def check_rows(fit: Fit, cutoff: float, data: Any, **given: Any) -> pd.DataFrame:
    """Judge the rows of ``data``, or the fitted ones. ``given`` has the method's other options."""
    require_one_response(fit, "check_rows")
    if data is None:
        for name in (name for name, value in given.items() if value is not None):
            raise OptionError(f"{name} describes new rows, so check_rows needs them as data.")
        return pd.DataFrame(vars(_of_fitted(fit, np.arange(fit.row_count))), fit.design.index)
    new = read_rows(fit, data, **given)
    table = _of_new(fit, new, _cutoff(fit, cutoff))
    # The fit judged some rows with their group, so a row that it has seen keeps that verdict.
    seen, rows = _seen(fit.design, new)
    for column, fitted in zip(
        vars(table).values(), vars(_of_fitted(fit, rows)).values(), strict=True
    ):
        column[seen] = fitted
    return pd.DataFrame(vars(table), new.index)


def _of_fitted(fit: Fit, rows: Rows) -> _Table:
    design, rejected = fit.design, fit.rejected
    verdict = np.where(design.suspect_rows, SUSPECT, np.where(rejected, OUTLIER, ORDINARY))
    variable = np.full(fit.row_count, None)
    if rejected[rows].any():
        _name_variables(variable, fit.diagnosers[0].whole)
    for suspect in reversed(design.suspects):
        variable[suspect.rows] = suspect.variable
    figures = fit.fitted_values()[0], fit.residuals()[0], fit.standardized_residuals()[0]
    distances = np.sqrt(fit.square_distances()) if len(rows) else np.zeros(0)
    return _Table(*(each[rows] for each in (*figures, distances, verdict.astype(object), variable)))


def _name_variables(variable: Array, found: Diagnosis) -> None:
    """Write the name of each row's first wrong variable."""
    rows, firsts = np.unique(found.rows, return_index=True)
    variable[rows] = np.array(found.names, dtype=object)[found.variables[firsts]]


def _cutoff(fit: Fit, usual: float) -> float:
    """Return the cutoff in sigmas that is nearest the ``usual`` one, and suits the fitted rows."""
    sizes = np.abs(fit.standardized_residuals()[0])
    kept = sizes[~fit.rejected].max()
    beyond = sizes[fit.rejected & ~fit.design.suspect_rows & (sizes > kept)]
    return float(np.clip(usual, kept, beyond.min(initial=np.inf)))


def _of_new(fit: Fit, new: NewRows, cutoff: float) -> _Table:
    fitted = fit.predictions(new.exog, new.levels)[0]
    resid, kept = new.endog - fitted, ~fit.rejected
    sigma = fit.scales[0] / np.sqrt(new.weights)
    on_fit = np.abs(resid) <= (not fit.has_scale) * 1e-7 * np.ptp(fit.design.endog[kept])
    sigmas = np.where(on_fit, 0, resid / sigma)
    distance, reach = _distances(fit, new)
    verdict, variable = np.full((2, len(fitted)), None)
    verdict[~np.isnan(fitted)] = ORDINARY

    verdict[distance > _REMOTE * reach] = EXTRAPOLATED
    farthest = np.full(len(fitted), _MARGIN)
    for each in (each for each in new.variables if each.variable.columns):
        known = each.variable.values[kept]
        beyond = np.maximum(known.min() - each.values, each.values - known.max()) / np.ptp(known)
        verdict[beyond > farthest], variable[beyond > farthest] = EXTRAPOLATED, each.variable.name
        farthest = np.fmax(farthest, beyond)
    for name, rows in new.unknown.items():
        verdict[rows], variable[rows] = EXTRAPOLATED, name

    # A far value is true if it moves the fit far, and the response follows.
    known = fit.fitted_values()[0][kept]
    moved = np.maximum(known.min() - fitted, fitted - known.max())
    is_confirmed = (moved > 2 * cutoff * sigma) & (np.abs(sigmas) < cutoff)
    for each in reversed(new.variables):
        wrong = each.codes | (each.strays & ~is_confirmed)
        verdict[wrong], variable[wrong] = SUSPECT, each.variable.name
    is_outlier = (np.abs(sigmas) > cutoff) & (verdict != SUSPECT)
    if is_outlier.any():
        verdict[is_outlier], variable[is_outlier] = OUTLIER, _blame(fit, new, is_outlier, sigmas)
    return _Table(fitted, resid, sigmas, distance, verdict, variable)


def _distances(fit: Fit, new: NewRows) -> tuple[Array, float]:
    """Return the Mahalanobis distances of new rows from those kept, and the greatest of theirs.

    They are in the continuous regressors, and within the levels of any absorbed factors.
    """
    design, kept = fit.design, ~fit.rejected
    old, z = (exog[:, design.problem.continuous] for exog in (design.exog[kept], new.exog))
    if not old.size:
        return np.where(np.isnan(new.exog).any(axis=1), np.nan, 0), np.inf
    if design.absorbed:
        swept = sweep(effects_of(design.absorbed).take(kept), old.T)
        old, z = swept.left.T, z - new.levels.expand(swept.parts).T
    centre, spread = old.mean(axis=0), np.maximum(old.std(axis=0), 1e-300)
    old, z = (old - centre) / spread, (z - centre) / spread
    root = whitener(moments(old, np.ones(len(old), dtype=bool))[1])
    return np.sqrt(square_norms(z, root)), float(np.sqrt(square_norms(old, root).max()))


def _blame(fit: Fit, new: NewRows, rows: Mask, sigmas: Array) -> Array:
    """Return the variable at fault in some new rows, as if they were the fit's rejected rows."""
    kept = np.flatnonzero(~fit.rejected)
    design, scaled = new.joined_to(fit.design, kept, rows), fit.standardized_residuals()[0][kept]
    rejected, names = np.arange(len(design.index)) >= len(kept), np.full(len(design.index), None)
    sigma, scaled = float(fit.scales[0]), np.append(scaled, sigmas[rows])
    _name_variables(names, Diagnoser(design, fit.params[0], sigma, rejected, scaled).whole)
    return names[rejected]


def _seen(design: Design, new: NewRows) -> tuple[Rows, Rows]:
    """Return the new rows that equal a fitted one, and the positions of those."""
    levels = effects_of(design.absorbed).codes
    old, fresh = (
        hash_rows([np.asarray(column, dtype=float) + 0.0 for column in columns])
        for columns in (
            (*design.exog.T, design.endog[:, 0], design.precisions, *levels),
            (*new.exog.T, new.endog, new.weights, *new.levels.codes),
        )
    )
    order = np.argsort(old, kind="stable")
    places = order[np.minimum(old.searchsorted(fresh, sorter=order), len(old) - 1)]
    seen = np.flatnonzero(old[places] == fresh)
    return seen, places[seen]
