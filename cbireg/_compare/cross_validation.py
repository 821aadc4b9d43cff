"""Robust cross-validation of several fits to the same response and rows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cbireg._absorb.solver import determined
from cbireg._caller import warn_caller
from cbireg._core.effects import by_level, is_nested
from cbireg._core.problem import error_unit
from cbireg._core.psi import bisquare_loss
from cbireg._core.scale import FLOOR, expected_loss, m_scale, s_tuning, trimmed_variance
from cbireg._core.standardize import hash_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.absorbed import effects_of
from cbireg._design.design import Design
from cbireg._design.values import Levels
from cbireg._fit.fit import Fit
from cbireg._fit.refits import Refitter
from cbireg._parallel import run_each
from cbireg._results.base import Results
from cbireg.exceptions import CBIRegError, DataError, FitWarning

_FOLDS = 10

_TUNING = 3.44  # 85% efficiency; at 4.685, a fit that lies between the bulk and the outliers ties
_NEAR, _FAR = 2.5, 1e30


@dataclass(frozen=True)
class Folds:
    """Observations dealt to the folds in turn, like cards."""

    units: Rows | None  # each row's group, if the errors are correlated within groups
    firsts: Rows  # the fold of each row's first observation
    counts: Array  # of its observations
    count: int  # of the folds

    @classmethod
    def of(cls, fits: list[Fit]) -> "Folds":
        """Deal in the order of the response, so that each fold gets its share of the outliers."""
        design = fits[0].design
        y, counts = design.endog[:, 0], design.counts * np.ones(len(design.index))
        # Ties are broken by the regressors, so that the order of the rows has no say.
        marks = np.sum([hash_rows([*np.array(fit.design.exog.T)]) for fit in fits], axis=0)
        order = np.lexsort((design.cases, marks, y))
        estimators = filter(None, (fit.sandwich_estimator() for fit in fits))
        groupings = [codes for estimator in estimators for codes in estimator.groupings(_FOLDS)]
        if not groupings:
            firsts = np.empty(len(y), dtype=int)
            count = min(_FOLDS, design.nobs)
            firsts[order] = (np.cumsum(counts[order]) - counts[order]) % count
            return cls(None, firsts, counts, count)
        coarsest = min(groupings, key=lambda codes: len(np.unique(codes)))
        units = np.empty(len(y), dtype=int)
        units[order] = pd.factorize(coarsest[order])[0]
        count = min(_FOLDS, int(units.max()) + 1)
        if count < 2:
            raise DataError("cross_validate needs at least 2 groups, but the errors have 1.")
        return cls(units, units % count, counts, count)

    def held_out(self, fold: int) -> Array:
        """Return how many of each row's observations a fold holds."""
        if self.units is not None:
            return self.counts * (self.firsts == fold)
        return np.ceil((self.counts - (fold - self.firsts) % self.count) / self.count)


def cross_validate(fits: Mapping[str, Any], n_jobs: int, progress: bool) -> pd.DataFrame:
    """Return each fit's ``error``, its ``difference`` from the least, and that one's error."""
    _check_alike(fits)
    results = [each._fit for each in fits.values()]
    design, folds = results[0].design, Folds.of(results)
    tasks = list(product(range(len(results)), range(folds.count)))
    new_levels = _nested_factor(results, folds.units)
    task = _HeldOut([Refitter.of(fit) for fit in results], folds, new_levels)
    outcomes = run_each(task, tasks, n_jobs, progress)

    resid = {}
    for place, name in enumerate(fits):
        parts = outcomes[place * folds.count : (place + 1) * folds.count]
        if reasons := [part for part in parts if isinstance(part, str)]:
            warn_caller(FitWarning(f"{name} cannot be fitted without one fold: {reasons[0]}"))
        else:
            resid[name] = np.concatenate(parts)
    if not resid:
        raise DataError(f"No fit can be made without one fold: {reasons[0]}")
    held = [folds.held_out(fold) for fold in range(folds.count)]
    rows = np.concatenate([np.flatnonzero(counts) for counts in held])
    counts = np.concatenate([counts[counts > 0] for counts in held])
    abs_resid = np.abs(np.array(list(resid.values()))) * _common_roots(results)[rows]
    known, unit = _predicted_by_all(abs_resid), error_unit(design.raw_problem).item()
    rows = rows[known]
    counts = counts[known]
    abs_resid = np.minimum(abs_resid[:, known] / unit, _FAR)
    cases = design.cases[rows] if design.sampled else counts
    units = None if folds.units is None else folds.units[rows]
    figures = unit * _errors(abs_resid, cases, counts, units)
    return pd.DataFrame(figures, list(resid), ["error", "difference", "std_err"])


def _errors(abs_resid: Array, cases: Array, counts: Array, units: Rows | None) -> Array:
    """Return s sqrt(mean(rho(r / s)) / E[rho]) for each fit, with s the least of their scales.

    Two errors differ by a known multiple of the mean difference in rho, row by row, whose standard
    error is that of a mean over rows or groups.
    """
    scale = _reweighted_scales(abs_resid, cases).min()
    squares = bisquare_loss(abs_resid / scale, _TUNING) / expected_loss(_TUNING)
    shares = cases / cases.sum()
    errors = np.sqrt(squares @ shares)
    best = errors.argmin()
    excess = squares - squares[best]
    deviations = (excess - (excess @ shares)[:, None]) * shares
    if units is None:
        variances, count = np.square(deviations) @ (1 / counts), counts.sum()
    else:
        totals = np.array([np.bincount(units, each) for each in deviations])
        variances, count = np.square(totals).sum(axis=1), len(np.unique(units))
    spread = np.sqrt(variances * count / max(count - 1, 1))
    spread = np.divide(spread, errors + errors[best], out=spread, where=spread > 0)
    return scale * np.column_stack([errors, errors - errors[best], spread])


def _reweighted_scales(abs_resid: Array, cases: Array) -> Array:
    """Return the root mean square within 2.5 S-scales, made consistent at the normal.

    Outliers inflate the S-scale itself, and so would blunt the loss.
    """
    near = abs_resid <= _NEAR * m_scale(abs_resid, s_tuning(1), 0.5, cases=cases)[:, None]
    variances = (np.square(abs_resid) * near) @ cases / (near @ cases)
    return np.maximum(np.sqrt(variances / trimmed_variance(math.erf(_NEAR / 2**0.5))), FLOOR)


@dataclass(frozen=True)
class _HeldOut:
    """Refits without a fold, and returns the fold's residuals, or else the reason why not."""

    refitters: list[Refitter]
    folds: Folds
    new_levels: Rows | None  # of a factor whose levels are held out whole

    def __call__(self, task: tuple[int, int]) -> Array | str:
        refitter, held = self.refitters[task[0]], self.folds.held_out(task[1])
        design = refitter.design
        left = self.folds.counts - held
        training = design
        if design.case_weights is not None and design.case_weights.counted:
            training = replace(design, case_weights=replace(design.case_weights, values=left))
        try:
            fit, rows, redundant = refitter.fit(training, left > 0)
        except CBIRegError as error:
            return str(error)
        # A column that the other folds leave open gets the coefficient 0.
        exog = np.delete(design.exog[held > 0], list(redundant), axis=1)
        with np.errstate(all="ignore"):
            resid = design.endog[held > 0, 0] - exog @ fit.params[0]
        if design.absorbed:
            resid -= self._effects(design, fit.design, rows, held > 0)
        if self.new_levels is None:
            return resid
        return resid - _medians_of_others(resid, self.new_levels[held > 0], held[held > 0])

    def _effects(self, design: Design, fitted: Design, rows: Rows, held: Mask) -> Array:
        """Return the sum of the held-out rows' effects, or NaN if the other rows leave it open."""
        assert fitted.level_fit is not None
        total, known = np.zeros(np.count_nonzero(held)), dict[str, Levels]()
        for name, factor in design.absorbed.items():
            if self.new_levels is None or not is_nested(self.new_levels, factor.values):
                known[name], effects = factor, np.zeros(len(factor.levels))
                effects[np.unique(factor.values[rows])] = fitted.level_fit.effects[name]
                total += effects[factor.values[held]]
        if not known:
            return total
        levels, used = effects_of(known), np.bincount(rows, minlength=len(held)) > 0
        return np.where(determined(levels, used, levels.take(held)), total, np.nan)


def _nested_factor(fits: list[Fit], units: Rows | None) -> Rows | None:
    """Return the finest factor of any fit whose levels lie within the groups."""
    if units is None:
        return None
    nested = [
        factor.values
        for design in (fit.design for fit in fits)
        for name, factor in (design.factors | design.absorbed).items()
        if (name in design.terms or name in design.absorbed) and is_nested(factor.values, units)
    ]
    return max(nested, key=np.max, default=None)


def _medians_of_others(values: Array, codes: Rows, counts: Array) -> Array:
    """Return for each row the median of the others in its level, or NaN if there are none.

    A row stands for ``counts`` observations, of which only one is left out.
    """
    medians, rows = np.full(len(values), np.nan), np.flatnonzero(~np.isnan(values))
    rows = rows[by_level(values[rows], codes[rows])]
    rows = rows[np.bincount(codes[rows], counts[rows])[codes[rows]] > 1]
    sizes, ends = np.bincount(codes[rows], counts[rows]), np.cumsum(counts[rows])
    first, others = (np.cumsum(sizes) - sizes)[codes[rows]], sizes[codes[rows]] - 1
    middle = first + np.array([(others - 1) // 2, others // 2])
    middle += middle >= ends - 1  # the observation itself is passed over
    medians[rows] = values[rows[np.searchsorted(ends, middle, side="right")]].mean(axis=0)
    return medians


def _common_roots(fits: list[Fit]) -> Array:
    """Return the roots of the precision weights if all the fits have the same, or else ones."""
    first, *others = (fit.design.precisions for fit in fits)
    if all(np.array_equal(first, weights) for weights in others):
        return np.sqrt(first)
    return np.ones(len(first))


def _predicted_by_all(abs_resid: Array) -> Mask:
    known = ~np.isnan(abs_resid.sum(axis=0))
    reason = "each is alone in a level, or has levels that the other folds do not connect"
    if not known.any():
        raise DataError(f"No held-out row can be predicted: {reason}.")
    if not known.all():
        lost = f"{np.count_nonzero(~known):,} of the {len(known):,} held-out rows"
        warn_caller(FitWarning(f"{lost} cannot be predicted, and count for no fit: {reason}."))
    return known


def _check_alike(fits: Mapping[str, Any]) -> None:
    """Refuse fits whose errors of prediction cannot be compared."""
    for name, fit in fits.items():
        if not isinstance(fit, Results):
            raise DataError(f"cross_validate refits, so it needs cbireg's fits; {name!r} is not.")
        if len(fit._fit.design.endog_names) > 1:
            raise DataError(f"cross_validate takes fits to one response; {name!r} has several.")
    (first, ours), *others = ((name, fit._fit.design) for name, fit in fits.items())
    for name, theirs in others:
        pair = f"but {first!r} and {name!r}"
        if not ours.index.equals(theirs.index):
            raise DataError(
                f"cross_validate needs the same rows in the same order, {pair} differ: they have "
                f"{len(ours.index):,} and {len(theirs.index):,}. Fit both to one frame, without "
                "the rows in which either has a missing value."
            )
        if not np.allclose(ours.endog, theirs.endog, rtol=1e-12, atol=0):
            raise DataError(
                f"cross_validate needs the same response, {pair} differ: they fit "
                f"{ours.endog_names[0]} and {theirs.endog_names[0]}, with other values."
            )
        if ours.nobs != theirs.nobs or not np.allclose(ours.cases, theirs.cases):
            raise DataError(
                f"cross_validate needs the same freq_weights or sampling_weights, {pair} differ."
            )
