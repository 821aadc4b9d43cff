"""A `Design` from ready-made ``endog`` and ``exog``, as statsmodels' classes take them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array
from cbireg._design.design import Design, check_width
from cbireg._design.selection import DataOptions, Selection
from cbireg._design.table import DataTable, is_table
from cbireg._design.values import Numbers, as_numbers, check_finite, is_single, native
from cbireg._design.zeros import without_rounding
from cbireg.exceptions import DataError, FitWarning


@dataclass(frozen=True)
class Columns:
    """Reads new rows of the same columns: by name if both have names, else by position."""

    names: list[str]
    named: bool

    def __call__(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the model columns, NaN in rows with a missing value, and the labels."""
        width = len(self.names)
        if not is_table(data) and np.ndim(data) == 1 and width > 1:
            data = data.to_frame().T if isinstance(data, pd.Series) else np.asanyarray(data)[None]
        if self.named and is_table(data):
            table = DataTable.of(data)
            given = {str(name): name for name in table.names}
            for name in self.names:
                if name not in given:
                    raise DataError(f"exog has no column {name!r}.")
            data = pd.DataFrame({name: table.column(given[name]) for name in self.names})
        exog, _, index = _read("exog", data)
        if exog.shape[1] != width:
            raise DataError(f"exog has {exog.shape[1]} columns, but the model has {width}.")
        index = pd.RangeIndex(len(exog)) if index is None else index
        complete = ~Numbers(exog).missing
        check_finite(exog[complete], self.names, index[complete])
        return np.where(complete[:, None], exog, np.nan), index

    def unstable(self) -> list[str]:
        """Return no factor, as the columns are taken as they come."""
        return []


def array_design(endog: Any, exog: Any, options: DataOptions) -> Design:
    """Validate arrays or frames. No intercept is added."""
    y, y_names, y_index = _read("endog", endog)
    x, x_names, x_index = _read("exog", exog)
    check_width(x.shape[1], "exog")
    if len(x) != len(y):
        raise DataError(f"endog has {len(y)} rows, but exog has {len(x)}.")
    if not (x.shape[1] and y.shape[1]):
        raise DataError("endog and exog each need at least one column.")
    if x_index is not None and y_index is not None and not x_index.equals(y_index):
        raise DataError("endog and exog have different row labels.")
    index = next((i for i in (y_index, x_index) if i is not None), pd.RangeIndex(len(y)))
    names = x_names or _default_names(x)
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"exog has {names.count(name)} columns named {name!r}.")
    y_names = y_names or (["y"] if y.shape[1] == 1 else [f"y{j + 1}" for j in range(y.shape[1])])
    table = DataTable(None, [], index, labelled=x_index is not None or y_index is not None)
    selection = Selection.of(table, options)
    if len(selection.weightless):
        x, y = x[selection.positions], y[selection.positions]
    absent = dict(zip(y_names, np.isnan(y).T, strict=True))
    for name, is_nan in zip(names, np.isnan(x).T, strict=True):
        absent[name] = is_nan | absent.get(name, False)
    kept = selection.complete(absent, options.missing)
    x, y, rows = without_rounding(x[kept]), without_rounding(y[kept]), selection.fields(kept)
    check_finite(y, y_names, rows["index"])
    check_finite(x, names, rows["index"])
    return Design(
        exog=x,
        endog=y,
        exog_names=names,
        endog_names=y_names,
        categorical=np.zeros(len(names), dtype=bool),
        factors={},
        recipe=Columns(names, x_names is not None),
        single_precision=is_single(endog),
        terms={name: [column] for column, name in enumerate(names)},
        warnings=tuple(map(FitWarning, selection.warnings)),
        **rows,
    ).resolve(options.collinear)


def _read(role: str, data: Any) -> tuple[Array, list[str] | None, pd.Index | None]:
    """Return the numbers, and the column names and row labels if there are any."""
    if isinstance(data, pd.Series):
        data = native(data)
        name = role if data.name is None else str(data.name)
        values = as_numbers(name, data, "The column").values
        return values, None if data.name is None else [name], data.index
    if is_table(data):
        table = DataTable.of(data)
        values = as_numbers(role, table.frame(), "The column").values
        return values, list(map(str, table.names)), table.index if table.labelled else None
    if isinstance(data, str) or data is None:
        raise DataError(f"{role} must be an array or a frame. For a formula, use from_formula().")
    return as_numbers(role, np.asanyarray(data), "The argument").values, None, None


def _default_names(x: Array) -> list[str]:
    """Name the columns as statsmodels does: const, x1, x2, ..."""
    names = [f"x{column + 1}" for column in range(x.shape[1])]
    constant = (x == x[:1]).all(axis=0)
    if constant.any():
        names.insert(int(constant.argmax()), "const")
    return names[: x.shape[1]]
