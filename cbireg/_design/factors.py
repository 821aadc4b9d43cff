"""Evaluate the pieces of a formula on a table, once each."""

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from cbireg._core.types import Mask, Rows
from cbireg._design.options import suggestion
from cbireg._design.table import Table
from cbireg._design.values import Levels, Numbers, as_levels, as_numbers, classify, item, plain
from cbireg.exceptions import CBIRegError, DataError

_FORMULA_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_FORMULA_NAMES |= {"np": np, "pd": pd}
_IMPUTING = {
    "fillna", "ffill", "bfill", "interpolate", "nan_to_num",
    "isna", "isnull", "isnan", "notna", "notnull",
}  # fmt: skip
_LOST = 1e-9
_CATEGORICAL = type(patsy.builtins.C([]))


@dataclass(frozen=True)
class Source:
    """What the code of one factor refers to."""

    names: frozenset[str]
    called: frozenset[str]  # names used as functions
    compares: bool
    imputes: bool  # whether it deals with missing values itself


@lru_cache(maxsize=1024)
def read_source(code: str) -> Source:
    """List the names in a factor's code, including those quoted in ``Q()``."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        raise DataError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or "
            'symbols in it as Q("the name").'
        ) from None
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    names -= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    names -= {node.arg for node in nodes if isinstance(node, ast.arg)}
    calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    called = {ast.unparse(call.func) for call in calls}
    for call in calls:
        if ast.unparse(call.func) == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            names.add(call.args[0].value)  # type: ignore[arg-type]
    compares = any(isinstance(node, ast.Compare) for node in nodes)
    used = called | {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    return Source(frozenset(names), frozenset(called), compares, bool(used & _IMPUTING))


@dataclass(frozen=True)
class Inputs:
    """The values of the names in a formula, for some rows of a table."""

    columns: dict[str, Any]  # one value per row
    others: dict[str, Any]  # the user's functions and constants
    index: pd.Index

    @classmethod
    def gather(
        cls, codes: list[str], table: Table, scope: Mapping[str, Any], *, fitting: bool = True
    ) -> "Inputs":
        """Look each name up in the data, then in the scope, which has columns only in a fit."""
        columns, others = {}, {}
        for source in map(read_source, codes):
            for name in sorted(source.names, key=str):
                if name in source.called and (name in scope or name in _FORMULA_NAMES):
                    # As in patsy, C() and Q() are not shadowed by a variable of that name.
                    if callable(scope.get(name)) and name not in ("C", "Q", "I"):
                        others[name] = scope[name]
                elif name in table.names:
                    columns[name] = table.column(name)
                elif fitting and name in scope and _is_per_row(scope[name], len(table.index)):
                    columns[name] = table.align(name, scope[name])
                elif name in scope:
                    others[name] = scope[name]
                elif name in source.called and not hasattr(builtins, name):
                    hint = suggestion(name, [*_FORMULA_NAMES, *(f"np.{n}" for n in np.__all__)])
                    raise DataError(f"The formula calls {name}(), which is not defined.{hint}")
                elif name not in _FORMULA_NAMES and not hasattr(builtins, str(name)):
                    raise DataError(table.no_column(name))
        for code in codes:
            if code.isidentifier() and code not in columns and np.ndim(others.get(code, 0)) == 0:
                raise DataError(table.no_column(code))
        return cls(columns, others, table.index)

    def take(self, rows: Rows | Mask) -> "Inputs":
        """Return the inputs on some of the rows."""
        columns = {
            name: values.iloc[rows] if hasattr(values, "iloc") else np.asarray(values)[rows]
            for name, values in self.columns.items()
        }
        return Inputs(columns, self.others, self.index[rows])

    def missing(self, code: str) -> Mask:
        """Mark the rows that lack an input of a factor, unless it deals with that itself."""
        source, missing = read_source(code), np.zeros(len(self.index), dtype=bool)
        for name in () if source.imputes else source.names & self.columns.keys():
            if not isinstance(self.columns[name], pd.DataFrame):
                gaps = np.asarray(pd.isna(self.columns[name]))
                missing |= gaps.any(axis=tuple(range(1, gaps.ndim)))
        return missing

    def learns(self, code: str) -> bool:
        """Tell whether a factor learns from the data, as ``center`` and ``bs`` do."""
        functions = (self.others.get(n, _FORMULA_NAMES.get(n)) for n in read_source(code).called)
        return any(hasattr(function, "__patsy_stateful_transform__") for function in functions)

    def evaluate(self, code: str, kind: str, training: "Inputs | None" = None) -> Numbers | Levels:
        """Return a factor's values. ``kind`` is "response", "numbers", "levels" or "any"."""
        if not self.learns(code):
            values = self._read(code, kind, self)
            # A comparison with a missing value is missing, not False.
            known = ~self.missing(code) if read_source(code).compares else None
            return values if known is None else values.take(known).scatter(known)
        # One missing value would turn everything that center() or bs() learns into NaN.
        known = ~self.missing(code)
        if not known.any():
            return Numbers(np.full((len(known), 1), np.nan))
        complete = self.take(known)
        learnt = complete if training is None else training.take(~training.missing(code))
        values = complete._read(code, kind, learnt)
        if training is None and isinstance(values, Numbers):
            complete._check_not_swamped(code, values)
        return values.scatter(known)

    def _check_not_swamped(self, code: str, values: Numbers) -> None:
        """Refuse a transform whose mean a wild code has taken so far that the rest is lost."""
        low, high = np.quantile(values.values[:, 0], [0.25, 0.75], method="nearest")
        if values.values.shape[1] > 1 or not high - low < _LOST * abs(high):
            return
        for name in read_source(code).names & self.columns.keys():
            column = plain(self.columns[name])
            if isinstance(column, pd.Series) and column.dtype.kind in "if":
                sizes = (column - column.median()).abs()
                if sizes.max() * _LOST > sizes.median() > 0:
                    row = int(sizes.argmax())
                    raise DataError(
                        f"{name!r} is {column.iloc[row]:g} in row {item(self.index, row)!r}, "
                        f"which swamps the other rows in {code!r}. Use {name} untransformed, or "
                        "correct the value."
                    )

    def _read(self, code: str, kind: str, training: "Inputs") -> Numbers | Levels:
        raw = self.columns[code] if code in self.columns else self._run(code, training)
        if isinstance(raw, _CATEGORICAL) and kind != "response":
            values: Numbers | Levels = as_levels(code, raw.data, raw.contrast)
            if raw.levels is not None and isinstance(values, Levels):
                values = values.recode(code, pd.Index(list(raw.levels)), self.index)
        elif kind == "levels":
            values = as_levels(code, raw)
        elif kind == "any":
            values = classify(code, raw)
        elif isinstance(raw, _CATEGORICAL):
            raise DataError(f"The response {code!r} must be numeric, but is categorical.")
        else:
            values = as_numbers(code, raw, "The response" if kind == "response" else "The column")
        if len(values.values) != len(self.index):
            raise DataError(f"{code!r} has {len(values.values)} rows, not {len(self.index)}.")
        return values

    def _run(self, code: str, training: "Inputs") -> Any:
        factor = patsy.EvalFactor(code)
        state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([self.others, _FORMULA_NAMES])
        try:
            with np.errstate(all="ignore"):
                for step in range(factor.memorize_passes_needed(state, environment)):
                    factor.memorize_chunk(state, step, training._namespace(code)[0])
                    factor.memorize_finish(state, step)
                namespace, originals = self._namespace(code)
                raw = factor.eval(state, namespace)
        except CBIRegError:
            raise
        except Exception as error:  # the user's own code can raise anything
            cause = error.__cause__ or error
            raise DataError(f"Cannot evaluate {code!r}: {cause}") from cause
        if isinstance(raw, _CATEGORICAL):  # levels keep their own type: 2, not 2.0
            raw.data = originals.get(id(raw.data), raw.data)
        return raw

    def _namespace(self, code: str) -> tuple[dict[str, Any], dict[int, Any]]:
        source = read_source(code)
        names = (source.names - source.called) & self.columns.keys()
        # Copies, since the user's function may write to its argument.
        namespace = {name: plain(self.columns[name]).copy() for name in names}
        originals = {id(namespace[name]): self.columns[name] for name in names}
        return {**namespace, "Q": {**self.others, **namespace}.__getitem__}, originals


def _is_per_row(value: Any, n: int) -> bool:
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Categorical) and (
        value.shape[:1] == (n,)
    )
