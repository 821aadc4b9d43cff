"""Any kind of data frame, as named columns and an index of row labels."""

import re
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Rows
from cbireg._design.values import EXACT_INTEGERS, FLOAT, native, whole_series
from cbireg._design.zeros import with_sas_zeros
from cbireg._options import suggestion
from cbireg._text import advice, first_few
from cbireg.exceptions import DataError, OptionError


@dataclass(frozen=True)
class DataTable:
    """Columns are read on demand, so that those a formula does not use cannot fail."""

    source: Any
    names: list[Any]
    index: pd.Index
    labelled: bool = True  # False if the index only counts the rows

    def __getstate__(self) -> dict[str, Any]:
        # A stored fit must not carry the columns that it does not use.
        return {**vars(self), "source": None, "names": []}

    def __deepcopy__(self, memo: Any) -> "DataTable":
        return self

    @classmethod
    def of(cls, data: Any) -> "DataTable":
        """Wrap a pandas or polars frame, an Arrow table, a dict or a structured array."""
        if isinstance(data, Mapping):
            return cls._of_mapping(data)
        if isinstance(data, pd.DataFrame):  # first, as a column may have any attribute's name
            data = native(data)
            return cls(data, data.columns.tolist(), data.index)
        if isinstance(data, pd.Series):
            return cls.of(native(data).to_frame().T.infer_objects())
        if isinstance(data, np.ndarray) and data.dtype.names:
            return cls._of_mapping({name: data[name] for name in data.dtype.names})
        if _is_polars(data) and type(data).__name__.endswith("Frame"):
            data = data.lazy().collect()
            return cls(data, list(data.columns), pd.RangeIndex(len(data)), labelled=False)
        if hasattr(data, "to_pandas"):
            table = cls.of(_to_pandas(data))
            return replace(table, labelled=not table.index.equals(pd.RangeIndex(len(table.index))))
        kind = type(data).__name__
        raise DataError(f"data must be a data frame or a dict of columns, not a {kind}.")

    @classmethod
    def _of_mapping(cls, data: Mapping[Any, Any]) -> "DataTable":
        columns = {k: _flat(v) if pd.api.types.is_list_like(v) else [v] for k, v in data.items()}
        labelled = [column.index for column in columns.values() if isinstance(column, pd.Series)]
        lengths = [len(column) for column in columns.values() if len(column) != 1]
        length = max(lengths, key=lengths.count, default=min(len(columns), 1))
        index = labelled[0] if labelled else pd.RangeIndex(length)
        return cls(columns, list(columns), index, bool(labelled))

    def snapshot(self) -> "DataTable":
        """Return a table that later edits to the user's data do not reach."""
        if isinstance(self.source, pd.DataFrame):
            lazily = int(pd.__version__.split(".")[0]) >= 3  # pandas then copies on write
            return replace(self, source=self.source.copy(deep=not lazily))
        if isinstance(self.source, dict):
            return replace(self, source={name: copy(v) for name, v in self.source.items()})
        return replace(self, source=copy(self.source))

    def has(self, name: Any) -> bool:
        """Tell whether a column or a level of the index has this name."""
        return name in self.names or (name is not None and name in self.index.names)

    def no_column(self, name: Any) -> str:
        """Say that a column is absent, and what may have been meant."""
        some = first_few([repr(column)[:30] for column in self.names], 8) or "none"
        hint = suggestion(name, self.names) or f" They have {some}."
        if len(self.names) == 1 and (mark := re.search(r"[;,\t|]", str(self.names[0]))):
            hint = f" Their only column is {self.names[0]!r}: read the file with sep={mark[0]!r}."
        if name in self.index.names:
            hint = " It is the index: call reset_index() first."
        return f"The data have no column {name!r}.{hint}"

    def per_row(self, value: Any, option: str, rows: Rows) -> pd.Series:
        """Read an option that names a column, or has a value for all rows or for ``rows``."""
        index = self.index[rows]
        if not pd.api.types.is_list_like(value):
            value = self._named(value, option)
        value = _flat(_from_polars(value) if _is_polars(value) else value)
        if np.ndim(value) != 1:
            raise OptionError(f"{option} must be a column's name, or have one value per row.")
        series = whole_series(value)
        if isinstance(value, pd.Series) and self.labelled and not series.index.equals(self.index):
            if series.index.equals(index):
                return series.copy()
            # With another length, only the labels can be meant.
            by_label = len(series) not in (len(self.index), len(index)) and series.index.is_unique
            if by_label and self.index.is_unique and index.isin(series.index).all():
                return series.reindex(index)
            if len(series) in (len(self.index), len(index)):
                expected = self.index if len(series) == len(self.index) else index
                pairs = zip(series.index.tolist(), expected.tolist(), strict=True)
                theirs, ours = next((pair for pair in pairs if pair[0] != pair[1]), ("?", "?"))
                raise DataError(
                    f"{option} is not aligned with the data: it has row {theirs!r} where they "
                    f"have row {ours!r}. Use .reindex(data.index) to match the rows by label, or "
                    ".to_numpy() to match them by position."
                )
        if len(series) == len(self.index):
            return series.iloc[rows].set_axis(index)
        if len(series) == len(index):
            return series.copy().set_axis(index)
        used = f", of which {len(index)} are used" if len(index) != len(self.index) else ""
        raise DataError(f"{option} has {len(series)} values for {len(self.index)} rows{used}.")

    def _named(self, name: Any, option: str) -> Any:
        if name in self.names:
            return self.column(name)
        if name is not None and name in self.index.names:
            return pd.Series(self.index.get_level_values(name), self.index)
        if not isinstance(name, str):
            raise OptionError(f"{option} must be a column's name or an array, not {name!r}.")
        if self.source is None:
            raise DataError(
                f"{option} names the column {name!r}, but a fit that was loaded, or made from "
                "arrays, has no table to read it from. Pass the values themselves."
            )
        raise DataError(f"Cannot read {option}. {self.no_column(name)}")

    def column(self, name: Any, warnings: list[str] | None = None) -> Any:
        """Return a column as a Series on the table's index, or as a matrix."""
        if self.names.count(name) > 1:
            raise DataError(f"The data have {self.names.count(name)} columns named {name!r}.")
        values = self.source[name]
        if isinstance(self.source, pd.DataFrame):
            return with_sas_zeros(values)
        if len(values) == 1 and isinstance(values, list):
            values = values * len(self.index)
        if len(values) != len(self.index):
            raise DataError(f"Column {name!r} has {len(values)} rows, not {len(self.index)}.")
        return with_sas_zeros(self.align(name, values, warnings))

    def frame(self) -> pd.DataFrame:
        """Return the whole table as a pandas frame, in which a matrix is a column of tuples."""
        if isinstance(self.source, pd.DataFrame):
            return self.source
        columns = {name: self.column(name) for name in self.names}
        for name, column in columns.items():
            if np.ndim(column) > 1:
                columns[name] = pd.Series(map(tuple, np.asarray(column).tolist()), self.index)
        return pd.DataFrame(columns)

    def align(
        self, name: Any, values: Any, warnings: list[str] | None = None, *, computed: bool = False
    ) -> Any:
        """Put one value per row on the table's index, and add to ``warnings`` if that is a guess.

        What was ``computed`` from the table's columns is in their order, unless its labels
        are theirs in another.
        """
        values = _from_polars(values) if _is_polars(values) else native(values)
        if not isinstance(values, pd.Series | pd.DataFrame):
            return values if np.ndim(values) > 1 else self._on_index(values)
        index = values.index
        if index.equals(self.index):
            return values
        counts = index.equals(pd.RangeIndex(len(index)))
        shuffled = index.is_unique and self.index.isin(index).all()
        by_label = shuffled and not (computed and counts)
        if not (by_label or counts or computed):
            raise DataError(f"{name!r} has other row labels than the data.")
        if warnings is not None and (shuffled or not computed):
            warnings.append(
                f"The row labels of {name!r} are not the data's, in the data's order. Its values "
                f"were matched by {'label' if by_label else 'position'}. "
                + advice(
                    "Use .reindex(data.index) to match them by label, or .to_numpy() to match "
                    "them by position."
                )
            )
        return values.reindex(self.index) if by_label else values.set_axis(self.index)

    def _on_index(self, values: Any) -> pd.Series:
        fits = np.ndim(values) == 1 and len(values) == len(self.index)
        return whole_series(values).set_axis(self.index) if fits else pd.Series(values, self.index)

    def select(self, subset: Any) -> Rows:
        """Return the positions that a boolean mask or a list of labels picks."""
        if isinstance(subset, slice):
            return np.arange(len(self.index))[self.index.slice_indexer(*_parts(subset))]
        if not pd.api.types.is_list_like(subset):
            raise OptionError(f"subset must be a boolean mask or row labels, not {subset!r}.")
        subset = _flat(_from_polars(subset) if _is_polars(subset) else subset)
        values = subset if isinstance(subset, pd.Series) else pd.Series(list(subset))
        if pd.api.types.infer_dtype(values) != "boolean":
            return locate(self.index, list(values), "subset")
        if len(values) != len(self.index):
            raise OptionError(f"subset has {len(values)} values for {len(self.index)} rows.")
        if isinstance(subset, pd.Series):
            values = self.align("subset", values)
        return np.flatnonzero(values.to_numpy(dtype=bool, na_value=False))


def is_table(data: Any) -> bool:
    """Tell whether data have named columns."""
    fields = isinstance(data, np.ndarray) and data.dtype.names
    return bool(fields) or isinstance(data, Mapping) or hasattr(type(data), "columns")


def locate(index: pd.Index, labels: list[Any], option: str) -> Rows:
    """Return the positions of the rows that ``.loc[labels]`` would give."""
    for label in labels:
        if not pd.api.types.is_hashable(label) or label not in index:
            raise OptionError(f"{option} names the row {label!r}, which is not in the data.")
    try:
        return pd.Series(np.arange(len(index)), index).loc[labels].to_numpy()
    except (KeyError, ValueError, TypeError) as error:
        raise OptionError(f"{option} does not match the data's row labels: {error}") from None


def _flat(column: Any) -> Any:
    """Return a column in `native` byte order, and with one dimension if its shape was (n, 1)."""
    if isinstance(column, list) and all(isinstance(row, list) and len(row) == 1 for row in column):
        return [row[0] for row in column]
    if getattr(column, "shape", ())[1:] != (1,):
        return native(column)
    if isinstance(column, pd.DataFrame):
        return native(column.iloc[:, 0])
    return native(np.ravel(column) if isinstance(column, np.matrix) else column[:, 0])


def _parts(bounds: slice) -> tuple[Any, Any, Any]:
    return bounds.start, bounds.stop, bounds.step


def _to_pandas(data: Any) -> Any:
    """Convert a table. Arrow would round long integers if one of them is missing."""
    frame = data.to_pandas()
    if type(data).__module__.partition(".")[0] == "pyarrow" and frame.columns.is_unique:
        for name, column in frame.items():
            if column.dtype == FLOAT and column.abs().max() >= EXACT_INTEGERS:
                frame[name] = whole_series(data[name]).to_numpy()
    return frame


def _is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def _from_polars(column: Any) -> Any:
    """Convert a polars column or frame without pyarrow."""
    if hasattr(column, "columns"):
        return column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_numpy(), categories=list(column.dtype.categories))
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_numpy())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(
            column.to_list(), dtype="UInt64" if column.dtype.is_unsigned_integer() else "Int64"
        )
    return column.to_numpy()
