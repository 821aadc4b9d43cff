"""Compute a fit's one response for other rows, which a `Recipe` does only for the model columns."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.search import spread_rows
from cbireg._core.types import Array
from cbireg._design.design import Design
from cbireg._design.table import DataTable
from cbireg._formula.expression import Expression, evaluate
from cbireg._formula.names import Names
from cbireg._formula.recipe import Recipe
from cbireg._formula.variables import read_variable, variables_in_code
from cbireg.exceptions import DataError

_TRIED_ROWS = 5


class Response:
    """The code of a formula's response, such as ``np.log(y)``, as a function of a table.

    ``names`` are the variables that it reads. It ``is_repeatable`` if it gives some fitted rows, on
    their own, the values that they had in the fit. ``y - y.mean()`` is not.
    """

    def __init__(self, design: Design) -> None:
        recipe = design.recipe
        assert isinstance(recipe, Recipe)
        self._recipe, self._code = recipe, design.endog_names[0]
        self._transforms: dict[int, Any] = {}
        self._line = np.array([1.0, 0.0])
        self.names, self.is_repeatable = [self._code], True
        if self._code not in design.variables:
            self.names, self.is_repeatable = variables_in_code(design, recipe, self._code), False
            with suppress(DataError), np.errstate(all="ignore"):
                self.is_repeatable = self._repeats(design)

    def __call__(self, table: DataTable) -> Array:
        """Return the response in each row of a table, or NaN where it is missing."""
        names = Names(table, self._recipe.training.others, fitting=False, fitted=self._recipe.typed)
        values = evaluate(Expression(self._code, names, self._transforms), "response").values
        return np.asarray(values[:, 0] * self._line[0] + self._line[1])

    def _repeats(self, design: Design) -> bool:
        sources, endog = design.sources, design.endog[:, 0]
        frame = pd.DataFrame(
            {n: sources[n].values if n in sources else read_variable(design, n) for n in self.names}
        )
        rows = spread_rows(len(frame), _TRIED_ROWS)
        found = self(DataTable.of(frame.iloc[rows]))
        if self._transforms:
            # A transform such as center() has only learnt from other rows, so a line corrects it.
            self._transforms.clear()
            whole = self(DataTable.of(frame))
            ends = [endog.argmin(), endog.argmax()]
            slope = np.ptp(endog) / np.diff(whole[ends])[0]
            self._line = np.array([slope, endog[ends[0]] - slope * whole[ends[0]]])
            found = self(DataTable.of(frame.iloc[rows]))
        return bool(np.allclose(found, endog[rows], rtol=1e-6, atol=1e-9 * np.abs(endog).max()))
