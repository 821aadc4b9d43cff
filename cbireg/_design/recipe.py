"""Build a fitted formula's columns from new data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array, Rows
from cbireg._design.coding import Block, Coding, Values, multiply_out
from cbireg._design.factors import Evaluator, Inputs, Trace, take
from cbireg._design.guards import gaps_in, same
from cbireg._design.table import Table
from cbireg._design.values import Levels, check_finite
from cbireg.exceptions import DataError


@dataclass(frozen=True)
class Example:
    """One fitted row: a factor's inputs, and the value that it had among all the rows."""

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

    @classmethod
    def of(cls, coding: Coding, values: Values, evaluator: Evaluator, rows: Rows) -> "Recipe":
        """Record a fit's factors, whose ``values`` are for those ``rows`` of the evaluator."""
        traces, inputs = evaluator.traces, evaluator.inputs
        transformed = tuple(code for code in values if traces[code].transforms)
        learnt = {n: inputs.columns[n].copy() for c in transformed for n in traces[c].columns}
        examples = []
        for code in (code for code in values if traces[code].foreign):
            columns = {name: inputs.columns[name] for name in traces[code].columns}
            first = values[code].values.reshape(len(rows), -1)[:, 0]
            filled = [int(gaps_in(column)[rows].argmax()) for column in columns.values()]
            for row in {int(first.argmin()), int(first.argmax()), *filled}:
                at = rows[[row]]
                alone = Inputs({n: take(c, at) for n, c in columns.items()}, {}, inputs.index[at])
                examples.append(Example(code, alone, values[code].take(np.array([row])).cells()))
        return cls(
            coding.blocks,
            {code: getattr(factor, "levels", None) for code, factor in values.items()},
            Inputs(learnt, inputs.others, inputs.index if learnt else inputs.index[:0]),
            len(coding.names),
            transformed,
            examples,
        )

    def __call__(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the model columns, NaN in rows with a missing value, and the labels."""
        table = Table.of(data)
        evaluator = Evaluator(table, self.training.others, fitting=False)
        n = len(table.index)
        values = {code: self._evaluate(evaluator, code) for code in self.levels} if n else {}
        kept = ~np.any([np.zeros(n, dtype=bool), *(v.missing for v in values.values())], axis=0)
        index = table.index[kept]
        for code, factor in values.items():
            if isinstance(factor, Levels):
                values[code] = factor.take(kept).recode(code, self.levels[code], index)
            else:
                values[code] = factor.take(kept)
                check_finite(values[code].values, [code] * factor.values.shape[1], index)
        exog = np.full((n, self.width), np.nan)
        exog[kept] = multiply_out(self.blocks, values, len(index), self.width)
        return exog, table.index

    def _evaluate(
        self, evaluator: Evaluator, code: str, learnt: dict[str, Trace] | None = None
    ) -> Any:
        kind = "numbers" if self.levels[code] is None else "levels"
        return evaluator.evaluate(
            code, kind, (self._learnt if learnt is None else learnt).get(code)
        )

    @cached_property
    def _learnt(self) -> dict[str, Trace]:
        """What the transforms learnt, which patsy does not let be stored."""
        evaluator = Evaluator.on(self.training, self.training.others)
        for code in self.transformed:
            self._evaluate(evaluator, code, {})
        return evaluator.traces

    def unstable(self) -> list[str]:
        """Return the factors that do not give a fitted row, by itself, its fitted value."""
        found = []
        for example in self.examples:
            try:
                evaluator = Evaluator.on(example.inputs, self.training.others)
                agrees = same(example.value, self._evaluate(evaluator, example.code).cells()).all()
            except DataError:
                agrees = np.False_
            found += [example.code] * (not agrees and example.code not in found)
        return found

    def __deepcopy__(self, memo: Any) -> "Recipe":
        return self  # it never changes, and may hold a module, which cannot be copied
