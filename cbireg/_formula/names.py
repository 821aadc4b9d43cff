"""What the names in a formula stand for: columns, then the user's variables, then built-ins."""

import builtins
import contextlib
import copy
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Mask, Rows
from cbireg._design.table import DataTable
from cbireg._design.values import as_levels, example, plain
from cbireg._formula.functions import FUNCTIONS
from cbireg._formula.missing import has_rows
from cbireg._formula.syntax import in_python
from cbireg._options import suggestion
from cbireg.exceptions import DataError

_BUILT_IN = vars(builtins) | FUNCTIONS


@dataclass(frozen=True)
class Inputs:
    """The values of the names in a formula, for some rows."""

    columns: dict[Any, Any]  # one value per row
    others: dict[str, Any]  # the user's functions and constants
    index: pd.Index


class Names:
    """Looks up the names in a formula, and keeps what it finds in ``inputs`` for the `Recipe`.

    ``scope`` holds the variables visible where the user called the package. Only the table's
    ``rows`` are used, or all of them if that is None. ``fitting`` is False for new data,
    whose columns are converted to the types of those in ``fitted``; see `as_fitted`.
    """

    def __init__(
        self,
        table: DataTable,
        scope: Mapping[str, Any],
        rows: Rows | None = None,
        *,
        fitting: bool,
        fitted: Mapping[Any, pd.Series] | None = None,
    ) -> None:
        self.fitted = fitted or {}
        self.table, self.scope, self.rows, self.fitting = table, scope, rows, fitting
        self.index = table.index if rows is None else table.index[rows]
        self.inputs = Inputs({}, {}, self.index)
        self.warnings: list[str] = []

    def find(self, name: Any, called: bool, code: str) -> tuple[Any, Any]:
        """Return a name's value, and its key in ``inputs.columns`` if it has one value per row.

        A function is not hidden by a column or a number of the same name.
        """
        if called and name == "Q":
            return lambda quoted: plain(self.find(quoted, False, code)[0]), None
        if called and (name in ("C", "I") or not callable(self.scope.get(name))):
            if name not in _BUILT_IN:
                known = [*FUNCTIONS, *(f"np.{each}" for each in np.__all__)]
                hint = in_python(code) or suggestion(name, known)
                raise DataError(f"The formula calls {name}(), which is not defined.{hint}")
            return _BUILT_IN[name], None
        if not called and name in self.table.names:
            return self._column(name), name
        if name in self.scope:
            if self.fitting and has_rows(self.scope[name], len(self.table.index)):
                return self._column(name), name
            return self._other(name), None
        if name in _BUILT_IN:
            return _BUILT_IN[name], None
        for column in self.table.names:  # Python reads a micro sign in code as a mu
            if unicodedata.normalize("NFKC", str(column)) == name:
                return self._column(column), column
        raise DataError(self.table.no_column(name) + in_python(code))

    def _column(self, name: Any) -> Any:
        """Return the rows in use of a column, or of a user's variable with a value a row."""
        table, columns = self.table, self.inputs.columns
        if name not in columns:
            if name in table.names:
                values = table.column(name, self.warnings)
            else:
                values = table.align(name, self.scope[name], self.warnings)
            if name in self.fitted:
                values = as_fitted(name, values, self.fitted[name].dtype)
            columns[name] = values if self.rows is None else take(values, self.rows)
        return columns[name]

    def _other(self, name: str) -> Any:
        """Return a user's function or constant, and keep a copy of it for predictions.

        The formula gets the object itself, so that a random generator advances as the user expects.
        The copy keeps predictions the same if the user changes the object later.
        """
        if self.fitting and name not in self.inputs.others:
            self.inputs.others[name] = self.scope[name]
            with contextlib.suppress(Exception):  # a module, say, cannot be copied
                self.inputs.others[name] = copy.deepcopy(self.scope[name])
        return self.scope[name]


def has_meaningful_type(column: Any) -> bool:
    """Tell whether a column is of ordered categories or of times, whose type is in its meaning."""
    if not isinstance(column, pd.Series):
        return False
    return bool(getattr(column.dtype, "ordered", False)) or column.dtype.kind in "mM"


def as_fitted(name: Any, column: Any, dtype: Any) -> Any:
    """Give a new column the fitted one's type, so that ``day > "Tue"`` means what it did then.

    Times get its unit and zone too, on which ``pd.to_numeric(day)`` and ``day.dt.hour`` depend.
    """
    if not isinstance(column, pd.Series):
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        codes = as_levels(name, column).recode(name, dtype.categories, column.index).values
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), column.index, name=name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind, is_date = pd.api.types.infer_dtype(column), dtype.kind == "M"
    noun, reader = ("dates", "to_datetime") if is_date else ("durations", "to_timedelta")
    if column.isna().all():
        return pd.Series(None, column.index, dtype, name)
    if not kind.startswith(("string", "date" if is_date else "timedelta")):
        return column
    options = {"format": "ISO8601"} if is_date and kind == "string" else {}
    times = getattr(pd, reader)(column, errors="coerce", **options)
    if (unread := times.isna() & column.notna()).any():
        raise DataError(
            f"{name!r} held {noun} in the fit, but here is text, "
            f"with {example(column[unread])}. Convert it with pandas.{reader}."
        )
    zone = getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)
    if is_date and (zone or times.dt.tz):  # beside a fit with no zone, the local time counts
        times = times.dt.tz_convert(zone) if zone and times.dt.tz else times.dt.tz_localize(zone)
    try:
        return times.astype(dtype)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name!r} does not fit its fitted type, {dtype}: {error}") from None


def take(values: Any, rows: Rows | Mask) -> Any:
    """Return a copy of some rows of a column or a matrix."""
    return values.iloc[rows].copy() if hasattr(values, "iloc") else values[rows]
