"""Find the values in new rows that a fit would have left out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbireg._caller import warn_caller
from cbireg._core.types import Array, Mask
from cbireg._design.design import Design
from cbireg._design.table import DataTable
from cbireg._design.values import as_numbers, item
from cbireg._fit.fit import Fit
from cbireg._text import as_typed, counted, label
from cbireg._values.suspects import Suspect, Variable
from cbireg._values.unseen import judge_new_values
from cbireg.exceptions import FitWarning

_MOST_NAMED = 3


@dataclass(frozen=True)
class NewValues:
    """One variable in new rows."""

    variable: Variable
    values: Array
    codes: Mask
    strays: Mask

    @classmethod
    def judged(cls, fit: Fit, variable: Variable, values: Array) -> "NewValues":
        """Judge the values, if the fit checked that variable's own."""
        if not fit.checks(variable.name):
            return cls(variable, values, *np.zeros((2, len(values)), dtype=bool))
        return cls(variable, values, *judge_new_values(variable, fit.design.suspects, values))

    @property
    def wrong(self) -> Mask:
        """The rows that have a code or a stray."""
        return self.codes | self.strays


def in_table(design: Design, variable: Variable, data: Any) -> Array | None:
    """Return a variable's values in new data, if it is one of their columns."""
    if design.formula is None or variable.name not in (table := DataTable.of(data)).names:
        return None
    return as_numbers(variable.name, table.column(variable.name), "The column").values[:, 0]


def warn_of_new_values(fit: Fit, data: Any, exog: Array, index: pd.Index) -> None:
    """Warn once of all the regressors' values that the fit would have left out."""
    design, named, lost = fit.design, [], np.zeros(len(index), dtype=bool)
    if design.is_own(exog):  # the fitted rows are no news
        return
    for variable in fit.variables:
        if not (variable.columns and fit.checks(variable.name)):
            continue
        values: Array | None = exog[:, variable.columns[0]]
        if variable.name in design.sources:
            values = in_table(design, variable, data)
        if values is None or not (wrong := NewValues.judged(fit, variable, values).wrong).any():
            continue
        lost, some, kept = lost | wrong, np.flatnonzero(wrong), variable.values[~fit.rejected]
        where = counted(len(some), "row") if len(some) > 1 else f"row {label(item(index, some[0]))}"
        named.append(
            f"{Suspect(variable.name, some, values[some], False).words()} in {where}, where the "
            f"rows kept run from {as_typed(kept.min())} to {as_typed(kept.max())}"
        )
    if named:
        count, more = int(lost.sum()), len(named) - _MOST_NAMED
        listed = "; ".join(
            named[:_MOST_NAMED] + [f"and {counted(more, 'more variable')}"] * (more > 0)
        )
        message = (
            f"{counted(count, 'new row')} {'have' if count > 1 else 'has'} a value that the fit "
            f"would have left out, and so no sound prediction: {listed}. Call check_rows(data) for "
            "a verdict on each row."
        )
        warn_caller(FitWarning(message))
