"""Evaluate the factors of a formula on a table, and follow missing values through them."""

import ast
import builtins
import contextlib
import copy
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cbireg._core.types import Mask, Rows
from cbireg._design.functions import FUNCTIONS, MARKERS, is_factor, poly
from cbireg._design.guards import any_of, gaps_in, has_rows, run_with_care
from cbireg._design.options import suggestion
from cbireg._design.steps import Operands, Step, run, split
from cbireg._design.syntax import advice
from cbireg._design.table import Table
from cbireg._design.text import check_text, level_doubts
from cbireg._design.values import (
    Levels,
    Numbers,
    as_levels,
    as_numbers,
    check_finite,
    classify,
    example,
    item,
    plain,
)
from cbireg.exceptions import CBIRegError, DataError

_LOST = 1e-9


@dataclass(frozen=True)
class Inputs:
    """The values of the names in a formula, for some rows."""

    columns: dict[Any, Any]  # one value per row
    others: dict[str, Any]  # the user's functions and constants
    index: pd.Index


@dataclass
class Trace:
    """What the evaluation of one factor came across."""

    columns: list[Any] = field(default_factory=list)
    transforms: dict[str, Any] = field(default_factory=dict)  # what each, such as bs(), learnt
    spline: bool = False
    foreign: bool = False  # whether it ran code that might look at other rows


class Evaluator:
    """Looks names up in a table, then in the user's scope, and keeps what it finds."""

    def __init__(
        self, table: Table, scope: Mapping[str, Any], rows: Rows | None = None, *, fitting: bool
    ) -> None:
        self.table, self.scope, self.rows, self.fitting = table, scope, rows, fitting
        self.index = table.index if rows is None else table.index[rows]
        self.inputs = Inputs({}, {}, self.index)
        self.traces: dict[str, Trace] = {}
        self.doubts: list[str] = []

    @classmethod
    def on(cls, inputs: Inputs, others: Mapping[str, Any]) -> "Evaluator":
        """Return an evaluator of stored columns."""
        return cls(Table(inputs.columns, list(inputs.columns), inputs.index), others, fitting=False)

    def evaluate(self, code: str, kind: str, learnt: Trace | None = None) -> Numbers | Levels:
        """Return a factor's values. ``kind`` is "response", "numbers", "levels" or "any"."""
        self._code, self._gaps = code, dict[str, Mask]()
        self._trace = self.traces[code] = Trace(transforms=learnt.transforms if learnt else {})
        if code in self.table.names or code.isidentifier():
            raw, unknown = self._look_up(code), None
            if not self._trace.columns and np.ndim(raw) == 0:
                raise DataError(self.table.no_column(code))
        else:
            with np.errstate(all="ignore"):
                raw, unknown = self._run_steps()
        values = self._interpret(raw, kind)
        if len(values.values) != len(self.index):
            raise DataError(f"{code!r} has {len(values.values)} rows, not {len(self.index)}.")
        return values if unknown is None or not unknown.any() else values.without(unknown)

    def _interpret(self, raw: Any, kind: str) -> Numbers | Levels:
        code, marked = self._code, is_factor(raw)
        data = raw.data if marked else raw
        if isinstance(data, pd.Series | pd.DataFrame) and len(data) == len(self.index):
            data = Table(None, [], self.index).align(code, data, self.doubts, computed=True)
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
                return values.recode(code, pd.Index(list(raw.levels)), self.index)
            if not marked and getattr(data, "dtype", None) != "category":
                self.doubts += check_text(code, values, self.index)
            self.doubts += level_doubts(code, values, data)
        return values

    def _look_up(self, name: Any, called: bool = False) -> Any:
        """Return what a name stands for. A function is not hidden by a column or a number."""
        scope, table, columns = self.scope, self.table, self.inputs.columns
        if called and name == "Q":
            return lambda name: plain(self._look_up(name))
        if called and (name in ("C", "I") or not callable(scope.get(name))):
            if name in FUNCTIONS or hasattr(builtins, name):
                return FUNCTIONS.get(name) or getattr(builtins, name)
            hint = advice(f"{name}(") or suggestion(
                name, [*FUNCTIONS, *(f"np.{n}" for n in np.__all__)]
            )
            raise DataError(f"The formula calls {name}(), which is not defined.{hint}")
        if not called and name not in table.names and name not in scope:
            if name in FUNCTIONS or hasattr(builtins, str(name)):
                return FUNCTIONS[name] if name in FUNCTIONS else getattr(builtins, name)
            # Python normalizes the names in code, so that a micro sign becomes a mu.
            alike = [n for n in table.names if unicodedata.normalize("NFKC", str(n)) == name]
            if not alike:
                raise DataError(table.no_column(name) + advice(self._code))
            name = alike[0]
        given = not called and name in table.names
        if given or (self.fitting and has_rows(scope[name], len(table.index))):
            if name not in columns:
                read = (
                    table.column(name, self.doubts)
                    if given
                    else table.align(name, scope[name], self.doubts)
                )
                columns[name] = read if self.rows is None else take(read, self.rows)
            self._trace.columns.append(name)
            return columns[name]
        if name not in self.inputs.others:
            self.inputs.others[name] = scope[name]
            with contextlib.suppress(Exception):  # a module, say, cannot be copied
                self.inputs.others[name] = (
                    copy.deepcopy(scope[name]) if self.fitting else scope[name]
                )
        return self.inputs.others[name]

    def _run_steps(self) -> tuple[Any, Mask | None]:
        """Return the value of the code, and the rows in which it is not known."""
        code = self._code
        dotted = (n for n in self.table.names if isinstance(n, str) and "." in n and n in code)
        try:
            steps = split(code, tuple(dotted))
        except SyntaxError:
            quote = ' Write a column name that has spaces or symbols in it as Q("the name").'
            raise DataError(
                f"Cannot read {code!r} in the formula.{advice(code) or quote}"
            ) from None
        top = steps[-1]
        if (
            not self.fitting
            and top.function == "C"
            and (arguments := getattr(top.node, "args", None))
        ):
            # New data need no contrast, which may be an object that could not be stored.
            first = ast.unparse(arguments[0])
            count = next((k + 1 for k, step in enumerate(steps) if step.result == first), 0)
            steps = steps[:count] or split(first)
        results: dict[str, Any] = {}
        for step in steps:
            try:
                results[step.result] = self._run_step(step, results)
            except CBIRegError:
                raise
            except Exception as error:  # the user's own code can raise anything
                cause = error.__cause__ or error
                raise DataError(
                    f"Cannot evaluate {code!r}: {str(cause).rstrip('.')}.{self._hint()}"
                ) from cause
        return results[steps[-1].result], self._gaps.get(steps[-1].result)

    def _hint(self) -> str:
        for name in self._trace.columns:
            column = plain(self.inputs.columns[name])
            if isinstance(column, pd.Series) and pd.api.types.infer_dtype(column) in (
                "string",
                "mixed",
                "mixed-integer",
            ):
                return advice(self._code) or f" {name!r} is text, with {example(column)}."
        return advice(self._code)

    def _run_step(self, step: Step, results: dict[str, Any]) -> Any:
        operands: Operands = {}
        for name in step.names:
            read = len(self._trace.columns)
            value = results[name] if name in results else self._look_up(name, name in step.called)
            if len(self._trace.columns) > read:
                self._gaps[name] = gaps_in(value)
            # A column is as the user gave it for C(), whose levels keep their type: 2, not 2.0.
            given = any(value is column for column in self.inputs.columns.values())
            operands[name] = plain(value) if given and step.function not in MARKERS else value
        gaps = {name: self._gaps[name] for name in step.names if name in self._gaps}
        function = operands.get(step.function)
        if step.function == "Q":
            result = run(step, operands | {"Q": self._look_up})
            if self._trace.columns and result is self.inputs.columns[self._trace.columns[-1]]:
                self._gaps[step.result] = gaps_in(result)
            return result
        if isinstance(function, FunctionType) and _learns(function):
            result, unknown = self._transform(step, operands, gaps), any_of(gaps)
        elif any(function is marker for marker in (FUNCTIONS["I"], *MARKERS.values())):
            result, unknown = run(step, operands), any_of(gaps)
        else:
            self._check_operator(step, operands)
            self._trace.foreign |= not step.is_elementary(operands)
            result, unknown = run_with_care(step, operands, gaps)
        if (gaps or "Q" in step.called) and has_rows(result, len(self.index)):
            self._gaps[step.result] = gaps_in(result) | unknown
        return result

    def _check_operator(self, step: Step, operands: Operands) -> None:
        """Catch the operators that do not mean in Python what they do in R."""
        node, code = step.node, self._code
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor | ast.Add):
            sides: list[Any] = [
                operands.get(getattr(side, "id", "")) for side in (node.left, node.right)
            ]
            if isinstance(node.op, ast.Add):
                if all(getattr(side, "dtype", None) == np.bool_ for side in sides):
                    self.doubts.append(
                        f'In {code!r}, the sum of True and True is True, not 2. Write "1 * a + b" '
                        'to count, or "a | b" for either.'
                    )
            elif not all(np.ndim(side) and np.isin(side, (0, 1)).all() for side in sides):
                power = code.replace(" ^ ", "**")
                raise DataError(
                    f'In {code!r}, "^" is Python\'s exclusive or. For a power, write '
                    f"{power if power.startswith('I(') else f'I({power})'}."
                )

    def _transform(self, step: Step, operands: Operands, gaps: dict[str, Mask]) -> Any:
        """Run a transform such as ``center`` on the known rows, as one NaN would spoil them all."""
        known = np.ones(len(self.index), dtype=bool) & ~any_of(gaps)
        if not known.any():
            return pd.Series(np.nan, self.index)
        index, function = self.index[known], operands[step.function]
        operands = operands | {name: take(operands[name], known) for name in gaps}
        numeric = [np.asarray(operands[name]) for name in gaps]
        numeric = [values for values in numeric if values.ndim == 1 and values.dtype.kind in "if"]
        for values in numeric:
            check_finite(values[:, None], [self._code], index)
        if new := step.result not in self._trace.transforms:
            factor, state = patsy.EvalFactor(ast.unparse(step.node)), dict[str, Any]()
            environment = patsy.EvalEnvironment([{step.function: function}])
            for turn in range(factor.memorize_passes_needed(state, environment)):
                factor.memorize_chunk(state, turn, operands)
                factor.memorize_finish(state, turn)
            self._trace.transforms[step.result] = factor, state
        factor, state = self._trace.transforms[step.result]
        result = np.asarray(factor.eval(state, operands))
        spline = result.ndim == 2 and result.shape[1] > 1 and function is not poly
        self._trace.spline |= spline
        if new and numeric and not spline and result.dtype.kind == "f":
            self._check_not_swamped(numeric[0], result.reshape(len(result), -1)[:, 0], index)
        if not known.all():
            result = result[np.cumsum(known) - 1].astype(
                float if result.dtype.kind in "biuf" else object
            )
            result[~known] = np.nan
        return pd.Series(result, self.index) if result.ndim == 1 else result

    def _check_not_swamped(self, before: Any, after: Any, index: pd.Index) -> None:
        """Refuse a transform whose mean a wild code has taken so far that the rest is lost."""
        low, high = np.quantile(after, [0.25, 0.75], method="nearest")
        if high - low < _LOST * abs(high):
            sizes = np.abs(before - np.median(before))
            if sizes.max() * _LOST > np.median(sizes) > 0:
                name, row = self._trace.columns[0], int(sizes.argmax())
                raise DataError(
                    f"{name!r} is {before[row]:g} in row {item(index, row)!r}, which swamps the "
                    f"other rows in {self._code!r}. Use {name} untransformed, or correct the value."
                )


def take(values: Any, rows: Rows | Mask) -> Any:
    """Return a copy of some rows of a column or a matrix."""
    return values.iloc[rows].copy() if hasattr(values, "iloc") else values[rows]


@lru_cache(maxsize=64)
def _learns(function: FunctionType) -> bool:
    """Tell whether a function is one of patsy's stateful transforms."""
    environment = patsy.EvalEnvironment([{"f": function}])
    return bool(patsy.EvalFactor("f()").memorize_passes_needed({}, environment))
