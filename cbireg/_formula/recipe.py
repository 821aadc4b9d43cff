"""Build a fitted formula's columns from new data."""

import re
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array, Rows
from cbireg._design.table import DataTable
from cbireg._design.values import FLOAT, Levels, Numbers, check_finite
from cbireg._formula.coding import Block, Coding, Values, multiply_out
from cbireg._formula.expression import Expression, evaluate
from cbireg._formula.missing import is_nan
from cbireg._formula.names import Inputs, Names, has_meaningful_type, take
from cbireg.exceptions import DataError


@dataclass(frozen=True)
class Example:
    """One fitted row, kept to check that a factor gives a row the same value in any company.

    A factor such as ``x - x.mean()`` does not, so predictions from it would be wrong.
    """

    code: str
    inputs: Inputs
    value: Any


@dataclass(frozen=True)
class Recipe:
    """How to build the same model columns from a new frame."""

    blocks: list[Block]
    levels: dict[str, pd.Index | None]  # of each factor; None for a numeric one
    training: Inputs  # what transforms such as bs() learn from, and the user's functions
    width: int
    transformed: tuple[str, ...] = ()  # the factors that have such a transform
    examples: list[Example] = field(default_factory=list)
    # The columns of ordered categories or of dates that code computes with, without their rows.
    typed: dict[Any, pd.Series] = field(default_factory=dict)
    # What the transforms learnt, by factor. patsy does not let it be stored; see `_transforms`.
    learnt: dict[str, dict[int, Any]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls,
        coding: Coding,
        values: Values,
        factors: dict[str, Expression],
        inputs: Inputs,
        rows: Rows,
    ) -> "Recipe":
        """Record a fit's factors, whose ``values`` are for those ``rows`` of the inputs."""
        transformed = tuple(code for code, factor in factors.items() if factor.transforms)
        training = {
            name: _named_part(inputs.columns[name], " ".join(transformed))
            for code in transformed
            for name in factors[code].columns
        }
        examples = [
            example
            for code, factor in factors.items()
            if factor.foreign
            for example in _examples(factor, values[code], rows)
        ]
        typed = {
            name: inputs.columns[name].iloc[:0].reset_index(drop=True).copy()
            for factor in factors.values()
            for name in factor.columns
            if has_meaningful_type(inputs.columns[name])
        }
        return cls(
            coding.blocks,
            {code: getattr(factor, "levels", None) for code, factor in values.items()},
            Inputs(training, inputs.others, inputs.index if training else inputs.index[:0]),
            len(coding.names),
            transformed,
            examples,
            typed,
            {code: factors[code].transforms for code in transformed},
        )

    def __call__(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the model columns, NaN in rows with a missing value, and the labels."""
        table = DataTable.of(data)
        return self._columns(table, self.blocks, list(self.levels), self.width), table.index

    def block_columns(self, block: Block, data: Any) -> Array:
        """Return the columns of one block, for data that need have only its variables."""
        return self._columns(DataTable.of(data), [block], [code for code, _ in block], None)

    def trial_columns(self, table: DataTable, known: Values) -> Array:
        """Return the model columns at values that are only being tried, and so refuse no row.

        The ``known`` factors are not evaluated. A row in which another has no value gets NaN.
        """
        tried = {code: self.trial_values(table, code) for code in self.levels if code not in known}
        columns = multiply_out(self.blocks, known | tried, len(table.index), self.width)
        for factor in tried.values():
            columns[factor.missing] = np.nan
        return columns

    def trial_values(self, table: DataTable, code: str) -> Numbers | Levels:
        """Evaluate one factor. A level that the fit has not seen is missing."""
        factor = self._evaluate(table, code, self._transforms().get(code, {}))
        levels = self.levels[code]
        return factor if levels is None else Levels(levels.get_indexer(factor.cells()), levels)

    def _columns(
        self, table: DataTable, blocks: list[Block], codes: list[str], width: int | None
    ) -> Array:
        """Return the (n, width) columns of some blocks, whose factors have the given ``codes``."""
        n, learnt = len(table.index), self._transforms()
        values = {c: self._evaluate(table, c, learnt.get(c, {})) for c in codes} if n else {}
        kept = ~np.any([np.zeros(n, dtype=bool), *(v.missing for v in values.values())], axis=0)
        index = table.index[kept]
        for code, factor in values.items():
            if isinstance(factor, Levels):
                values[code] = factor.take(kept).recode(code, self.levels[code], index)
            else:
                values[code] = factor.take(kept)
                check_finite(values[code].values, [code] * factor.values.shape[1], index)
        if width is None:
            parts = (values[c].values if matrix is None else matrix for c, matrix in blocks[0])
            width = prod(part.shape[1] for part in parts)
        exog = np.full((n, width), np.nan)
        exog[kept] = multiply_out(blocks, values, len(index), width)
        return exog

    def _evaluate(self, data: DataTable | Inputs, code: str, transforms: dict[int, Any]) -> Any:
        if isinstance(data, Inputs):
            data = DataTable(data.columns, list(data.columns), data.index)
        names = Names(data, self.training.others, fitting=False, fitted=self.typed)
        factor = Expression(code, names, transforms)
        return evaluate(factor, "numbers" if self.levels[code] is None else "levels")

    def _transforms(self) -> dict[str, dict[int, Any]]:
        """Return what the transforms learnt. In a loaded fit, they first learn it again."""
        for code in self.transformed:
            if code not in self.learnt:
                transforms: dict[int, Any] = {}
                self._evaluate(self.training, code, transforms)
                self.learnt[code] = transforms
        return self.learnt

    def unlearn(self, name: str, values: Array) -> "Recipe":
        """Return the recipe whose transforms take some values of a variable to be missing."""
        column = self.training.columns.get(name, 0)
        if np.ndim(column) != 1 or not (wrong := pd.Series(column).isin(values)).any():
            return self
        columns = self.training.columns | {name: pd.Series(column).astype(FLOAT).mask(wrong)}
        return replace(self, training=replace(self.training, columns=columns), learnt={})

    def unstable(self) -> list[str]:
        """Return the factors whose value in a row depends on the other rows, or has since changed.

        Each is run on its `Example` rows, one at a time, and must give the value that it had in the
        fit.
        """
        return list(dict.fromkeys(each.code for each in self.examples if not self._repeats(each)))

    def _repeats(self, example: Example) -> bool:
        try:
            learnt = self._transforms().get(example.code, {})
            cells = self._evaluate(example.inputs, example.code, learnt).cells()
        except DataError:
            return False
        if cells.dtype == object or cells.shape != example.value.shape:
            return np.array_equal(cells, example.value)
        return np.allclose(cells, example.value, rtol=1e-9, atol=0)

    def __deepcopy__(self, memo: Any) -> "Recipe":
        return self  # it never changes, and may hold a module, which cannot be copied


def _examples(factor: Expression, values: Numbers | Levels, rows: Rows) -> list[Example]:
    """Choose the rows on which to check a factor later; see `Example`.

    They are the rows of its least and its greatest value, and for each of its inputs a row in which
    that input is missing, if one was used.
    """
    inputs = factor.names.inputs
    columns = {name: inputs.columns[name] for name in factor.columns}
    if any(isinstance(column, pd.DataFrame) for column in columns.values()):
        return []  # a row of the user's frame would hold more than the model's data
    first = values.values.reshape(len(rows), -1)[:, 0]
    filled = [int(is_nan(column, len(column))[rows].argmax()) for column in columns.values()]
    examples = []
    for row in {int(first.argmin()), int(first.argmax()), *filled}:
        at = rows[[row]]
        alone = Inputs({name: take(c, at) for name, c in columns.items()}, {}, inputs.index[at])
        examples.append(Example(factor.code, alone, values.take(np.array([row])).cells()))
    return examples


def _named_part(column: Any, code: str) -> Any:
    """Return a copy of an input to a transform, for the recipe to keep.

    If the input is a whole frame, only the columns that the code names are kept, so that a saved
    fit does not carry the user's other data.
    """
    if not isinstance(column, pd.DataFrame):
        return column.copy()
    named = [name for name in column if re.search(rf"""[.'"]{re.escape(str(name))}(?!\w)""", code)]
    return column[named].copy() if named else column.copy()
