"""Decide whether a column is numbers or levels, and refuse what is neither."""

import re
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cbireg._core.types import Array, Mask, Rows
from cbireg._options import suggestion
from cbireg._text import first_few
from cbireg.exceptions import DataError

_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
# Given a type in place of a dtype, pandas swaps the warning filters, which threads share.
FLOAT, OBJECT = np.dtype(float), np.dtype(object)
EXACT_INTEGERS = 2.0**53  # A float holds every whole number below this exactly.


@dataclass(frozen=True)
class Numbers:
    """An (n, k) block of floats, NaN where missing."""

    values: Array

    @property
    def missing(self) -> Mask:
        """The rows with a missing value."""
        return np.asarray(np.isnan(self.values).any(axis=1))

    def take(self, rows: Rows | Mask) -> "Numbers":
        """Return some of the rows."""
        return Numbers(self.values[rows])

    def without(self, rows: Mask) -> "Numbers":
        """Return the values with some rows missing."""
        return Numbers(np.where(rows[:, None], np.nan, self.values))

    def cells(self) -> Any:
        """Return the values as the user would see them."""
        return self.values


@dataclass(frozen=True)
class Levels:
    """Positions in a list of levels, -1 where missing."""

    values: Rows
    levels: pd.Index
    contrast: Any = None

    @property
    def missing(self) -> Mask:
        """The rows with a missing value."""
        return self.values < 0

    @property
    def used(self) -> Mask:
        """The levels that some row has."""
        return np.bincount(self.values + 1, minlength=len(self.levels) + 1)[1:] > 0

    def take(self, rows: Rows | Mask) -> "Levels":
        """Return some of the rows."""
        return Levels(self.values[rows], self.levels, self.contrast)

    def without(self, rows: Mask) -> "Levels":
        """Return the values with some rows missing."""
        return Levels(np.where(rows, -1, self.values), self.levels, self.contrast)

    def cells(self) -> Any:
        """Return the values as the user would see them."""
        return np.append(self.levels.to_numpy(OBJECT), [None])[self.values]

    def labels(self, name: str | None) -> pd.Index:
        """Return the levels as an index, with a level of its own for each interacted factor."""
        names = interacted_names(name or "")
        if len(names) > 1 and all(isinstance(level, tuple) for level in self.levels):
            return pd.MultiIndex.from_tuples(list(self.levels), names=names)
        return self.levels.infer_objects().rename(name)

    def without_unused(self) -> "Levels":
        """Drop the contrast, and the levels that no row has. No value may be missing."""
        used = self.used
        return Levels((np.cumsum(used) - 1)[self.values], self.levels[used])

    def recode(self, name: str, levels: pd.Index, index: pd.Index) -> "Levels":
        """Express the values in other levels, which must include them all."""
        position = {level: code for code, level in enumerate(levels)}
        lookup = np.array([*(position.get(level, -1) for level in self.levels), -1])
        codes = lookup[self.values]
        unknown = (codes < 0) & ~self.missing
        if unknown.any():
            row = int(unknown.argmax())
            known = first_few([repr(level) for level in levels.tolist()], 10)
            level = item(self.levels, self.values[row])
            hint = suggestion(level, levels[:1000]) if isinstance(level, str) else ""
            raise DataError(
                f"{name!r} has the unknown level {level!r} in row {item(index, row)!r}. "
                f"Its levels are {known}.{hint}"
            )
        return Levels(codes, levels, self.contrast)


UNLABEL = (
    "If it came from pandas.read_stata or read_spss, pass convert_categoricals=False to keep the "
    "numbers, and then check that a labelled one is no code for a missing value."
)


def holds_numbers(column: Any) -> bool:
    """Tell whether a column is a categorical, most of whose levels are numbers.

    That is how pandas reads a column of Stata or SPSS in which a few of the values have labels,
    even if no row has those values.
    """
    dtype = getattr(column, "dtype", None)
    if not isinstance(dtype, pd.CategoricalDtype) or dtype.categories.dtype.kind == "b":
        return False
    levels = dtype.categories.tolist()
    return 2 * sum(isinstance(level, Number) for level in levels) > len(levels)


def interacted_names(name: str) -> list[str]:
    """Return the a and b of "a:b", or of fixest's "a^b"."""
    return [part.strip() for part in re.split("[:^]", name)]


def item(index: pd.Index, position: int) -> Any:
    """Return one label as a plain Python value, which prints without its NumPy type."""
    return index[[position]].tolist()[0]


def check_finite(values: Array, names: list[str], index: pd.Index) -> None:
    """Refuse infinite values."""
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise DataError(
            f"{names[column]!r} is infinite in row {item(index, row)!r}. Correct the value, or "
            "replace it with NaN to have the row dropped."
        )


def is_single(column: Any) -> bool:
    """Tell whether a column is stored as 32-bit floats."""
    dtype = getattr(native(column), "dtype", FLOAT)
    return dtype is not FLOAT and str(dtype).lower() in ("float32", "float[pyarrow]")


def plain(column: Any) -> Any:
    """Return a column in the NumPy dtype that functions in a formula expect."""
    if not isinstance(column, pd.Series) or column.dtype in (FLOAT, np.dtype(np.int64)):
        return column
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or types.is_complex_dtype(dtype):
        return column
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column if column.hasnans else column.astype(np.dtype(bool))
    if kind == "integer" and dtype.kind in "iu" and not column.hasnans:
        return column if dtype == np.uint64 else column.astype(np.dtype(np.int64))
    if kind in _NUMERIC_KINDS or (dtype == OBJECT and column.isna().all()):
        return pd.Series(_floats(column), index=column.index, name=column.name)
    return column


def _floats(column: pd.Series) -> Array:
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(dtype=FLOAT, na_value=np.nan)


def as_numbers(name: str, values: Any, role: str) -> Numbers:
    """Return the values as numbers, counting True as 1."""
    if _is_float_column(values):
        return Numbers(values.to_numpy()[:, None])
    if isinstance(values, pd.DataFrame):
        columns = [as_numbers(f"{label}", column, role).values for label, column in values.items()]
        return Numbers(np.hstack(columns) if columns else np.empty((len(values), 0)))
    if np.ndim(values) == 2 and np.asarray(values).dtype.kind in "biuf":
        return Numbers(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    if np.ndim(values) == 2:
        return as_numbers(name, pd.DataFrame(values).add_prefix(f"{name} column "), role)
    column = plain(_series(name, values))
    if not _is_real(column) and column.isna().all():
        return Numbers(np.full((len(column), 1), np.nan))
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_categorical and (_is_real(column) or types.infer_dtype(column) == "boolean"):
        return Numbers(_floats(column)[:, None])
    raise DataError(
        f"{role} {name!r} must be numeric, but is {column.dtype}, with {example(column)}."
        + (f" {UNLABEL}" if holds_numbers(column) else "")
    )


def as_levels(name: str, values: Any, contrast: Any = None) -> Levels:
    """Return the values as levels: in a categorical's own order, or else sorted."""
    column = _series(name, values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Levels(column.cat.codes.to_numpy(dtype=int), column.cat.categories, contrast)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(OBJECT)
    try:
        codes, levels = _factorize(column)
    except TypeError as error:
        raise DataError(f"The values of {name!r} cannot serve as levels: {error}.") from error
    return Levels(codes, pd.Index(levels.tolist(), dtype=OBJECT, tupleize_cols=False), contrast)


def _factorize(column: pd.Series) -> tuple[Rows, pd.Index]:
    try:
        return pd.factorize(column, sort=True)
    except TypeError:  # values of several types, such as dates and numbers, have no order
        return pd.factorize(column)


def native(data: Any) -> Any:
    """Return an array, a column or a frame in this machine's byte order, which pandas needs.

    FITS and netCDF files hold the other order. The user's own object is left as it is.
    """
    if isinstance(data, pd.DataFrame):
        for place, dtype in enumerate(data.dtypes):
            if _is_swapped(dtype):
                data = data.copy(deep=False)
                data.isetitem(place, native(data.iloc[:, place]))
    elif _is_swapped(getattr(data, "dtype", None)):
        data = data.astype(data.dtype.newbyteorder("="))
    if isinstance(data, pd.Series | pd.DataFrame) and _is_swapped(data.index.dtype):
        return data.set_axis(native(data.index))
    return data


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def whole_series(values: Any) -> pd.Series:
    """Return a Series, in which a missing value has not turned long integers into floats."""
    series = pd.Series(native(values))
    if isinstance(values, pd.Series | np.ndarray) or series.dtype != FLOAT:
        return series
    if series.abs().max() >= EXACT_INTEGERS:
        cells = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
        return pd.Series(cells, dtype=OBJECT)
    return series


def classify(name: str, values: Any) -> Numbers | Levels:
    """Read a regressor that the user did not wrap in ``C()``."""
    if _is_float_column(values) or np.ndim(values) == 2:
        return as_numbers(name, values, "The regressor")
    column = plain(_series(name, values))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_levels(name, column)
    if _is_real(column):
        return Numbers(_floats(column)[:, None])
    kind = types.infer_dtype(column, skipna=True)
    if kind.startswith(("date", "time", "period", "complex")):
        raise DataError(
            f"{name!r} holds {kind} values. Convert it to real numbers, such as days since a "
            f"start date, or write C({name}) for a level per value."
        )
    return as_levels(name, column)


def _series(name: str, values: Any) -> pd.Series:
    if np.ndim(values) != 1:
        raise DataError(f"{name!r} must give one value per row, not {type(values).__name__}.")
    return native(values) if isinstance(values, pd.Series) else whole_series(values)


def _is_float_column(values: Any) -> bool:
    return isinstance(values, pd.Series) and values.dtype == FLOAT


def _is_real(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"


def example(column: pd.Series) -> str:
    """Describe the first value that is no number, or else the first value."""
    present = column.dropna()
    if present.empty:
        return "no values"
    values = present.astype(OBJECT)
    is_scalar = values.map(lambda value: isinstance(value, str | Number))
    unread = pd.to_numeric(values.where(is_scalar), errors="coerce").isna().to_numpy()
    first = int(np.argmax(unread))
    return f"{values.iloc[first]!r} in row {item(present.index, first)!r}"
