"""Identifiers such as firms and years: the one path for ``absorb``, ``groups`` and ``time``."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Rows
from cbireg._design.table import DataTable, is_table
from cbireg._design.text import level_warnings
from cbireg._design.values import OBJECT, Levels, as_levels, interacted_names
from cbireg.exceptions import OptionError


@dataclass(frozen=True)
class Ids:
    """One factor that an option gives."""

    name: str | None
    levels: Levels
    warnings: list[str]
    columns: list[Any]  # those of the table that it is made of
    ordered: bool = False  # whether it came as an ordered categorical
    misnamed: bool = False  # whether it has the name of a column, but other values


def read_ids(table: DataTable, value: Any, option: str, rows: Rows) -> list[Ids]:
    """Read one factor, a list or dict of them, a frame, or a MultiIndex with a factor per level."""
    return [
        read_factor(table, factor, option, rows, name)
        for name, factor in _each_factor(table, value, len(rows))
    ]


def read_factor(table: DataTable, value: Any, option: str, rows: Rows, name: Any = None) -> Ids:
    """Read a value per row, the name of a column or an index level, or names as in "a:b"."""
    if not pd.api.types.is_list_like(value):
        columns = _split(table, value, option)
        parts = [_read(str(column), table.per_row(column, option, rows)) for column in columns]
        name = str(value if name is None else name)
        if len(parts) == 1:
            return replace(parts[0], name=name, columns=columns)
        levels = _interacted([part.levels for part in parts])
        return Ids(name, levels, [warning for part in parts for warning in part.warnings], columns)
    name = getattr(value, "name", None) if name is None else name
    values = table.per_row(value, option, rows)
    if name is None or name == "":  # polars calls a nameless column ""
        return replace(_read(option, values), name=None)
    ids = _read(str(name), values)
    if not table.has(name):
        return ids
    namesake = as_levels(name, table.per_row(name, option, rows))
    return replace(ids, columns=[name], misnamed=not _same(ids.levels, namesake))


def _read(name: str, values: pd.Series) -> Ids:
    levels = as_levels(name, values)
    ordered = bool(getattr(values.dtype, "ordered", False))
    return Ids(name, levels, level_warnings(name, levels, values), [], ordered)


def _same(first: Levels, second: Levels) -> bool:
    """Tell whether two factors have the same value in every row."""
    places = {level: code for code, level in enumerate(second.levels)}
    codes = np.array([*(places.get(level, -2) for level in first.levels), -1])
    return bool((codes[first.values] == second.values).all())


def _split(table: DataTable, name: Any, option: str) -> list[Any]:
    """Return the columns that a name stands for."""
    if not isinstance(name, str) or table.has(name):
        return [name]
    names = [part.strip() for part in name.split("+")]
    if len(names) > 1 and all(_is_name(table, part) for part in names):
        raise OptionError(f"{option} takes several factors as a list: write {names}.")
    names = [part.strip() for part in re.split(r"[*\[\]]+", name) if part]
    if len(names) == 2 and all(map(table.has, names)):
        raise OptionError(
            f"{option} cannot read {name!r}. For a level per combination, write "
            f"{':'.join(names)!r}. A slope per level belongs in the formula, as "
            f"C({names[0]}):{names[1]}."
        )
    return interacted_names(name)


def _is_name(table: DataTable, text: Any) -> bool:
    return isinstance(text, str) and (
        table.has(text) or all(map(table.has, interacted_names(text)))
    )


def _interacted(parts: list[Levels]) -> Levels:
    """Return a level, as a tuple, for each combination that some row has."""
    known = ~np.any([part.missing for part in parts], axis=0)
    cells = np.zeros(np.count_nonzero(known), dtype=np.int64)
    for part in parts:
        combined = cells * len(part.levels) + part.values[known]
        _, firsts, cells = np.unique(combined, return_index=True, return_inverse=True)
    labels = zip(*(part.levels[part.values[known][firsts]].tolist() for part in parts), strict=True)
    codes = np.full(len(known), -1)
    codes[known] = cells
    return Levels(codes, pd.Index(list(labels), dtype=OBJECT, tupleize_cols=False))


def _each_factor(table: DataTable, value: Any, n: int) -> list[tuple[Any, Any]]:
    """Return each factor, with its name if the container gives it one."""
    if isinstance(value, pd.MultiIndex):
        return [(name, value.get_level_values(k)) for k, name in enumerate(value.names)]
    if is_table(value):
        return [(name, value[name]) for name in DataTable.of(value).names]
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return [(None, column) for column in value.T]
    if not isinstance(value, list | tuple):
        return [(None, value)]
    # A list as long as the data holds one factor's values, unless they all name columns.
    holds_values = len(value) >= n and np.ndim(value[:1]) == 1
    if holds_values and not all(_is_name(table, text) for text in value):
        return [(None, value)]
    return [(None, factor) for factor in value]
