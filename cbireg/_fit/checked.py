"""Run the check of values on a design, for the option ``check_values``."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cbireg._absorb.panel import idle_levels
from cbireg._absorb.solver import rank
from cbireg._core.standardize import dependencies
from cbireg._core.types import Mask, Rows
from cbireg._design.absorbed import effects_of
from cbireg._design.design import Design
from cbireg._formula.recipe import Recipe
from cbireg._formula.variables import numeric_variables
from cbireg._options import suggestion
from cbireg._text import advice, first_few
from cbireg._values.check import check_values
from cbireg._values.response import Regression
from cbireg._values.suspects import Findings, Suspect
from cbireg.exceptions import DataError, FitWarning, OptionError

_SPARE_ROWS = 3  # The rows that are left must outnumber the parameters by this many.
_MOST_NAMED = 5
_ROUNDING = 1e-8
_LEARNT = "A transform has taken its knots or its centre from values that include"
_KEPT = "The fit keeps a suspect value:"


def checked_design(design: Design, option: Any) -> tuple[Design, tuple[Suspect, ...]]:
    """Return the design with its ``suspects``, and the possible codes that were kept."""
    plain = _unchecked(design)
    if isinstance(option, bool | np.bool_) and not option:
        return plain, ()
    found = find_suspects(plain, option)
    return _without(_relearnt(plain, found.suspects), found), found.doubts


def find_suspects(design: Design, option: Any = True) -> Findings:
    """Check the values of all a design's numeric variables, or of those that ``option`` names."""
    variables = numeric_variables(design)
    names = _chosen(option, [variable.name for variable in variables])
    rows = _checked_rows(design)
    if len(design.index if isinstance(rows, slice) else rows) <= _SPARE_ROWS:
        return Findings()
    regression = Regression(
        exog=design.exog[rows],
        endog=design.endog[rows],
        weights=None if design.weights is None else design.weights[rows],
        effects=effects_of(design.absorbed).take(rows) if design.absorbed else None,
        factors=tuple(factor.values[rows] for factor in design.factors.values()),
    )
    if isinstance(rows, slice):
        return check_values(regression, variables, names)
    found = check_values(regression, [replace(v, values=v.values[rows]) for v in variables], names)
    return Findings(*(tuple(_among_all(each, rows) for each in some) for some in found))


def _checked_rows(design: Design) -> Rows | slice:
    """Return the rows to look at, in which a row with a frequency weight comes that many times.

    The absorbed levels in which nothing changes are left out, as they are from the fit.
    """
    n, counted = len(design.index), design.case_weights is not None and design.case_weights.counted
    idle = np.zeros(n, dtype=bool)
    if design.absorbed:
        idle = idle_levels(design.panel, ~idle, noisy=False).rows
    if not (counted or idle.any()):
        return slice(None)
    rows = np.flatnonzero(~idle)
    return design.case_weights.write_out(rows)[0] if design.case_weights and counted else rows


def _unchecked(design: Design) -> Design:
    """Return a design without what an earlier check found, as a refit needs it."""
    warnings = tuple(each for each in design.warnings if not str(each).startswith((_KEPT, _LEARNT)))
    if not design.suspects and len(warnings) == len(design.warnings):
        return design
    return replace(design, suspects=(), level_fit=None, warnings=warnings)


def _relearnt(design: Design, suspects: tuple[Suspect, ...]) -> Design:
    """Return the design in which transforms such as ``center`` have learnt from true values only.

    A B-spline cannot do so, since it has no value beyond its knots, where the suspects would lie.
    """
    recipe = design.recipe
    if not isinstance(recipe, Recipe):
        return design
    coded = []
    for suspect in suspects:
        before, recipe = recipe, recipe.unlearn(suspect.variable, suspect.values)
        coded += [suspect.words()] * (suspect.is_code and recipe is not before)
    if recipe is design.recipe:
        return design
    if not (design.aliases or recipe.examples):
        with suppress(DataError):
            frame = design.align()
            # The frame may have been changed since the model was made, and a refit may add columns.
            if np.array_equal(design.recipe(frame)[0], design.exog):
                return replace(design, exog=recipe(frame)[0], recipe=recipe)
    message = f"{_LEARNT} {first_few(coded, _MOST_NAMED)}. " + advice(
        "If that is a code for a missing value, replace it with NaN and fit again, for a "
        "curve that suits the true values."
    )
    return replace(design, warnings=(*design.warnings, FitWarning(message))) if coded else design


def _chosen(option: Any, known: list[str]) -> set[str]:
    """Return the names of the variables that the option asks to have checked."""
    if isinstance(option, bool | np.bool_):
        return set(known)
    names = [option] if isinstance(option, str) or not np.iterable(option) else list(option)
    if isinstance(option, dict) or not all(isinstance(name, str) for name in names):
        raise OptionError(
            f"check_values must be True, False or a list of variables' names, not {option!r}."
        )
    for name in names:
        if name not in known:
            hint = suggestion(name, known) or f" It has {first_few(known, 8) or 'none'}."
            raise OptionError(
                f"check_values names {name!r}, which is no numeric variable of the model.{hint}"
            )
    return set(names)


def _among_all(suspect: Suspect, checked: Rows) -> Suspect:
    """Translate a suspect's rows from the `_checked_rows` to the user's."""
    rows, firsts = np.unique(checked[suspect.rows], return_index=True)
    return replace(suspect, rows=rows, values=suspect.values[firsts])


def _without(design: Design, found: Findings) -> Design:
    """Return the design that leaves out the suspects, but for the rows that the model needs."""
    suspects, needed = list(found.suspects), list(found.needed)
    while suspects:
        checked = replace(design, suspects=tuple(suspects), level_fit=None)
        kept = ~checked.suspect_rows
        absorbed = rank(effects_of(design.absorbed), kept) if design.absorbed else 0
        least = design.exog.shape[1] + design.endog.shape[1] - 1 + absorbed + _SPARE_ROWS
        lacking = ~kept
        if np.sum(kept * design.counts) >= least:
            with suppress(DataError):
                _ = checked.robust_problem
                return _with_warning(checked, needed) if needed else checked
            _ = design.raw_problem  # the terms may be collinear in all the rows
            lacking = _lacking(design, kept)
        # The value that costs most of the rows which are lacking gives them back.
        worst = max(range(len(suspects)), key=lambda at: lacking[suspects[at].rows].sum())
        suspect, back = suspects[worst], lacking[suspects[worst].rows]
        needed.append(suspect.among(back))
        suspects[worst : worst + 1] = [] if back.all() else [suspect.among(~back)]
    return _with_warning(design, needed) if needed else design


def _lacking(design: Design, kept: Mask) -> Mask:
    """Mark the other rows that alone determine some coefficient, as all those of one level do."""
    rows = np.zeros(len(kept), dtype=bool)
    for column, combination in dependencies(design.exog[kept]).items():
        size = np.abs(design.exog) @ np.abs(combination) + np.abs(design.exog[:, column])
        rows |= np.abs(design.exog[:, column] - design.exog @ combination) > _ROUNDING * size
    return rows & ~kept if (rows & ~kept).any() else ~kept


def _with_warning(design: Design, needed: list[Suspect]) -> Design:
    """Return the design with a warning of the suspect values that it keeps."""
    named = first_few([each.with_count() for each in needed], _MOST_NAMED)
    message = (
        f"{_KEPT} {named}. Without those rows some coefficient would have no data, as when they "
        "are a whole level. If such a value is wrong, so are the coefficients that rest "
        "on it."
    )
    return replace(design, warnings=(*design.warnings, FitWarning(message)))
