"""The fitted equation as a function of the data's own variables, for trying other values."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array, Rows
from cbireg._design.absorbed import effects_of
from cbireg._design.design import Design
from cbireg._design.table import DataTable
from cbireg._design.values import Numbers
from cbireg._formula.coding import Values
from cbireg._formula.recipe import Recipe
from cbireg._formula.response import Response
from cbireg._formula.variables import numeric_variables, read_variable, variables_of
from cbireg._values.suspects import Variable
from cbireg.exceptions import DataError

# Takes the (k, m) values of all the variables, and gives the response and the fit in those rows.
Sides = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class _Part:
    """The response, or the terms of the fit, as a formula computes them."""

    reads: list[int]  # the variables on which it depends
    observed: Callable[[Rows], Array]
    evaluate: Callable[[Rows, Array], Array]


class Equation:
    """Both sides of a fit to one response, at any values of its numeric ``variables``."""

    def __init__(self, design: Design, params: Array) -> None:
        self._design = design
        every = numeric_variables(design)
        self.variables = [v for v in every if v.ends[0] < v.ends[1] or v.response is not None]
        self._response = self._formula_response()
        self._places = {variable.name: j for j, variable in enumerate(self.variables)}
        self._others: dict[str, Any] = {}
        self._levels = effects_of(design.absorbed)
        # Of a response such as log(deaths / people), the first variable is the one predicted.
        responses = (j for j, variable in enumerate(self.variables) if variable.response == 0)
        self.predicted = next(responses, None)
        self._fixed, self._slopes = params.copy(), np.zeros(len(self.variables))
        self._fit = self._formula_fit()
        for j, variable in enumerate(self.variables):
            if variable.columns and variable.name not in design.sources:
                self._slopes[j], self._fixed[variable.columns] = params[variable.columns[0]], 0

    @property
    def is_plain_response(self) -> bool:
        """Whether the response is one of the variables as it stands."""
        return self._response is None

    def values(self, rows: Rows) -> Array:
        """Return the (k, m) values of the variables in some rows."""
        return np.array([v.values[rows] for v in self.variables]).reshape(len(self.variables), -1)

    def varying(self, rows: Rows, values: Array, changed: Collection[int]) -> Sides:
        """Return the sides in some rows, given ``values`` of which only the ``changed`` will vary.

        A side is NaN where the formula has no value.
        """
        design = self._design
        moves = not set(self._fit.reads).isdisjoint(changed)
        rest = np.zeros(len(rows)) if moves else self._at(self._fit, rows, values)
        if design.level_fit is not None:
            rest += design.level_fit.offsets(self._levels.take(rows))

        def sides(new: Array) -> tuple[Array, Array]:
            fit = rest + self._slopes @ new + (self._at(self._fit, rows, new) if moves else 0)
            if self._response is not None:
                return self._at(self._response, rows, new), fit
            return design.endog[rows, 0] if self.predicted is None else new[self.predicted], fit

        return sides

    def _at(self, part: _Part, rows: Rows, values: Array) -> Array:
        """Evaluate a part in the rows whose values differ from the data's."""
        found = part.observed(rows)
        differs = np.zeros(len(rows), dtype=bool)
        for j in part.reads:
            differs |= values[j] != self.variables[j].values[rows]
        if differs.any():
            found[differs] = np.nan
            with suppress(DataError):
                found[differs] = part.evaluate(rows[differs], values[:, differs])
        return np.where(np.isfinite(found), found, np.nan)

    def _table(self, names: list[str], rows: Rows, values: Array) -> DataTable:
        """Return some variables in these rows. One that cannot vary, such as text, is read once."""
        for name in set(names).difference(self._places, self._others):
            self._others[name] = read_variable(self._design, name)
        columns = {
            name: values[self._places[name]]
            if name in self._places
            else self._others[name].iloc[rows].reset_index(drop=True)
            for name in names
        }
        return DataTable(columns, list(columns), pd.RangeIndex(len(rows)))

    def _formula_response(self) -> _Part | None:
        """Return the response's formula. If that cannot be run again, it becomes a variable."""
        design, code = self._design, self._design.endog_names[0]
        if not any(code in source.factors and code != n for n, source in design.sources.items()):
            return None
        response = Response(design)
        if not response.is_repeatable:
            self.variables = [each for each in self.variables if each.response is None]
            self.variables.append(Variable(code, design.endog[:, 0], [], 0))
            return None
        order = {name: place for place, name in enumerate(response.names)}
        self.variables.sort(key=lambda variable: order.get(variable.name, -1))
        return _Part(
            [j for j, variable in enumerate(self.variables) if variable.name in order],
            lambda rows: design.endog[rows, 0],
            lambda rows, values: response(self._table(response.names, rows, values)),
        )

    def _formula_fit(self) -> _Part:
        """Return the fit, less the terms that are a variable as it stands."""
        design = self._design
        reads = [j for j, v in enumerate(self.variables) if v.columns and v.name in design.sources]

        def columns(rows: Rows, values: Array) -> Array:
            recipe = design.recipe
            assert isinstance(recipe, Recipe)
            # A factor of one column, or of levels, is evaluated only if its variables have changed.
            changed = (
                self.variables[j]
                for j in reads
                if (values[j] != self.variables[j].values[rows]).any()
            )
            computed = {code for each in changed for code in design.sources[each.name].factors}
            known: Values = {code: factor.take(rows) for code, factor in design.factors.items()}
            for column, name in enumerate(design.exog_names):
                if name in design.terms:
                    known[name] = Numbers(design.exog[rows, column, None])
            for j in reads:  # a variable as it stands needs no evaluating
                if (name := self.variables[j].name) in computed and name not in design.factors:
                    known[name] = Numbers(values[j, :, None])
                    computed.remove(name)
            known = {c: known[c] for c in recipe.levels if c in known and c not in computed}
            names = [n for c in recipe.levels if c not in known for n in variables_of(design, c)]
            try:
                built = recipe.trial_columns(self._table(names, rows, values), known)
            except DataError:  # a spline ends at its knots
                values = values.clip(self._learnt_range[:, :1], self._learnt_range[:, 1:])
                built = recipe.trial_columns(self._table(names, rows, values), known)
            return design.without_aliased(built)

        def observed(rows: Rows) -> Array:
            return design.exog[rows] @ self._fixed

        return _Part(reads, observed, lambda rows, values: columns(rows, values) @ self._fixed)

    @cached_property
    def _learnt_range(self) -> Array:
        """The least and greatest value of each variable, in (k, 2)."""
        return np.array([variable.ends for variable in self.variables])
