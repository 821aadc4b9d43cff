"""Read the rows that ``check_rows`` is given, without refusing those that it is there to find."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbireg._caller import warn_caller
from cbireg._core.effects import Effects
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._design.table import DataTable, is_table
from cbireg._design.values import Levels, as_levels, as_numbers
from cbireg._fit.fit import Fit
from cbireg._formula.recipe import Recipe
from cbireg._formula.response import Response
from cbireg._formula.syntax import uncoded
from cbireg._postfit.new_values import NewValues, in_table
from cbireg._postfit.prediction import new_weights
from cbireg.exceptions import DataError, FitWarning, OptionError


@dataclass(frozen=True)
class NewRows:
    """New rows as the fit sees them. What is missing, or has no value in the formula, is NaN."""

    data: Any
    index: pd.Index
    exog: Array
    endog: Array
    weights: Array
    levels: Effects
    variables: list[NewValues]
    unknown: dict[str, Mask]  # the rows with a level that the fit has not seen, by its factor

    def joined_to(self, design: Design, old: Rows, rows: Mask) -> Design:
        """Return the design of some ``old`` rows, followed by some of these."""
        joined = design.take(np.append(old, np.zeros(np.count_nonzero(rows), dtype=int)))

        def ending(values: Array, new: Array) -> Array:
            return np.concatenate([values[: len(old)], new[rows]])

        def of_levels(factors: dict[str, Levels], codes: Any) -> dict[str, Levels]:
            pairs = zip(factors.items(), codes, strict=True)
            return {name: replace(f, values=ending(f.values, new)) for (name, f), new in pairs}

        codes = []
        if isinstance(design.recipe, Recipe):
            table = DataTable.of(self.data)
            codes = [design.recipe.trial_values(table, code).values for code in design.factors]
        values = {each.variable.name: each.values for each in self.variables}
        return replace(
            joined,
            exog=ending(joined.exog, self.exog),
            endog=ending(joined.endog, self.endog[:, None]),
            weights=None if joined.weights is None else ending(joined.weights, self.weights),
            factors=of_levels(joined.factors, codes),
            absorbed=of_levels(joined.absorbed, self.levels.codes),
            sources={
                name: replace(source, values=ending(source.values, np.nan_to_num(values[name])))
                for name, source in joined.sources.items()
                if name in values
            },
            case_weights=None,
            table=replace(joined.table, source=None),
        )


def read_rows(fit: Fit, data: Any, endog: Any, weights: Any, absorb: Any) -> NewRows:
    """Read new rows. The arguments are those of ``check_rows``."""
    design, variables, found, unknown = fit.design, fit.variables, {}, dict[str, Mask]()
    for variable in variables:
        if (values := in_table(design, variable, data)) is not None:
            found[variable.name] = NewValues.judged(fit, variable, values)
    if design.formula is not None:
        data, unknown = _without_unknown_levels(design, DataTable.of(data), absorb is None)
    try:
        exog, index, levels = design.new_rows(data, absorb)
    except DataError:  # a log has no value at a code of 0, nor a spline beyond its knots
        if not found:
            raise
        data = _within_range(design, data, [v for v in found.values() if v.variable.columns])
        exog, index, levels = design.new_rows(data, absorb)
    response = _response(design, data, endog, index)
    for variable in variables:
        if variable.name not in found and variable.name not in design.sources:
            values = exog[:, variable.columns[0]] if variable.columns else response
            found[variable.name] = NewValues.judged(fit, variable, values)
    precisions = np.ones(len(index))
    if weights is not None or not np.isnan(response).all():
        precisions = new_weights(fit, data, index, weights, "check_rows")
    return NewRows(data, index, exog, response, precisions, levels, list(found.values()), unknown)


def _without_unknown_levels(
    design: Design, table: DataTable, absorbed_too: bool
) -> tuple[pd.DataFrame, dict[str, Mask]]:
    """Return the frame in which new levels of the factors are missing, and where they were."""
    frame, unknown = table.frame().copy(deep=False), {}
    factors = {uncoded(code): factor for code, factor in design.factors.items()}
    factors |= {
        n: f for n, f in design.absorbed.items() if absorbed_too and n not in design.misnamed
    }
    for name in (name for name in factors if name in table.names):
        given = as_levels(name, table.column(name))
        is_new = np.append(~given.levels.isin(factors[name].levels), False)[given.values]
        # Numbers in place of text, or the reverse, are no new levels but a column of another type.
        if is_new.any() and _is_text(given.levels) == _is_text(factors[name].levels):
            frame[name], unknown[name] = frame[name].astype(object).mask(is_new), is_new
    return frame, unknown


def _is_text(levels: pd.Index) -> bool:
    return any(isinstance(level, str) for level in levels)


def _within_range(design: Design, frame: pd.DataFrame, variables: list[NewValues]) -> pd.DataFrame:
    """Return the frame in which the values that a transform may refuse are missing."""
    frame = frame.copy(deep=False)
    for each in variables:
        name, beyond = each.variable.name, np.isinf(each.values)
        if name in design.sources:
            low, high = each.variable.ends
            learns = set(design.sources[name].factors) & set(
                getattr(design.recipe, "transformed", ())
            )
            beyond |= ((each.values < low) | (each.values > high)) & (
                bool(learns) | (each.values <= 0)
            )
        if beyond.any():
            frame[name] = np.where(beyond, np.nan, each.values)
    return frame


def _response(design: Design, data: Any, endog: Any, index: pd.Index) -> Array:
    """Return the response of new rows, which is NaN if they have none."""
    name, count = design.endog_names[0], len(index)
    values = np.full(count, np.nan)
    if endog is not None:
        if design.formula is not None:
            raise OptionError("endog is for a fit to arrays. Make the response a column of data.")
        table = DataTable.of(data) if is_table(data) else DataTable({}, [], index, False)
        given = table.per_row(endog, "endog", np.arange(count))
        values = as_numbers("endog", given, "The argument").values[:, 0]
    elif design.formula is None:
        if is_table(data) and name in (table := DataTable.of(data)).names:
            values = as_numbers(name, table.column(name), "The response").values[:, 0]
    elif count and set((response := Response(design)).names) <= set(data.columns):
        values = response(DataTable.of(data))
        if not response.is_repeatable and design.sources:
            message = (
                f"The residuals may be wrong: a row's value of {name!r} depends on the other rows "
                "that come with it. Make the response a column of the data."
            )
            warn_caller(FitWarning(message))
    return values
