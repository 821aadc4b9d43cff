"""From the code of a formula's factor to its numbers or levels."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from cbireg._design.expression import Expression
from cbireg._design.functions import is_factor
from cbireg._design.missing import Value
from cbireg._design.names import Inputs  # noqa: F401 - where the pickles of 0.1.0 look for it
from cbireg._design.syntax import advice
from cbireg._design.table import DataTable
from cbireg._design.text import check_text, level_warnings
from cbireg._design.values import Levels, Numbers, as_levels, as_numbers, classify, example
from cbireg.exceptions import CBIRegError, DataError


def evaluate(factor: Expression, kind: str) -> Numbers | Levels:
    """Return a factor's values. ``kind`` is "response", "numbers", "levels" or "any"."""
    code, names = factor.code, factor.names
    if code in names.table.names or code.isidentifier():
        data, missing = names.find(code, False, code)[0], None
        if np.ndim(data) == 0:
            raise DataError(names.table.no_column(code))
    else:
        data, missing = _run(factor)[:2]
    values = _interpret(factor, data, kind)
    if len(values.values) != len(names.index):
        raise DataError(f"{code!r} has {len(values.values)} rows, not {len(names.index)}.")
    return values.without(missing) if missing is not None and missing.any() else values


def _run(factor: Expression) -> Value:
    code = factor.code
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        quote = ' Write a column name that has spaces or symbols in it as Q("the name").'
        raise DataError(f"Cannot read {code!r} in the formula.{advice(code) or quote}") from None
    try:
        with np.errstate(all="ignore"):
            return factor.run(tree.body)
    except CBIRegError:
        raise
    except Exception as error:  # the user's own code can raise anything
        hint = advice(code) or _text_among(factor)
        raise DataError(f"Cannot evaluate {code!r}: {str(error).rstrip('.')}.{hint}") from error


def _text_among(factor: Expression) -> str:
    for name in factor.columns:
        column = factor.names.inputs.columns[name]
        if np.ndim(column) == 1 and pd.api.types.infer_dtype(column).startswith(("str", "mixed")):
            return f" {name!r} is text, with {example(column)}."
    return ""


def _interpret(factor: Expression, raw: Any, kind: str) -> Numbers | Levels:
    code, index, warnings = factor.code, factor.names.index, factor.names.warnings
    marked = is_factor(raw)
    data = raw.data if marked else raw
    if isinstance(data, pd.Series | pd.DataFrame) and len(data) == len(index):
        data = DataTable(None, [], index).align(code, data, warnings, computed=True)
    if kind in ("response", "numbers"):
        role = "The response" if kind == "response" else "The column"
        if marked:
            raise DataError(f"{role} {code!r} must be numeric, but is categorical.")
        return as_numbers(code, data, role)
    if kind == "levels":
        return as_levels(code, data)
    values = as_levels(code, data, raw.contrast) if marked else classify(code, data)
    if isinstance(values, Levels):
        if marked and raw.levels is not None:
            return values.recode(code, pd.Index(list(raw.levels)), index)
        if not marked and getattr(data, "dtype", None) != "category":
            warnings += check_text(code, values, index)
        warnings += level_warnings(code, values, data)
    return values
