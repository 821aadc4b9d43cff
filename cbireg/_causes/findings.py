"""What a diagnosis finds, and how it is put in words."""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._causes.expected import RowModel
from cbireg._causes.repairs import Slip
from cbireg._core.types import Array, Mask, Rows
from cbireg._text import as_typed, figure

CODE, UNKNOWN = -2, -1


@dataclass(frozen=True)
class Slipped:
    """The rows that share one slip."""

    slip: Slip
    names: list[str]  # of the one or two variables that it spoils
    rows: Rows
    values: Array  # of the first of those, in each row
    mended: Array

    def with_rows(self, model: RowModel, rows: Rows) -> "Slipped":
        """Return the same slip in other rows."""
        values, j = model.equation.values(rows), self.slip.variable
        return replace(self, rows=rows, values=values[j], mended=self.slip.mended(values)[j])

    def words(self) -> str:
        """Say what is wrong, as in "height about 2.54 times too large"."""
        slip, name = self.slip, self.names[0]
        if slip.cause == "swap":
            return f"{name} and {self.names[1]} look swapped"
        if slip.digit is not None:
            return f"{name} with two digits exchanged"
        if slip.factor == -1:
            return f"{name} with the wrong sign"
        if slip.offset:
            return f"{name} in another unit, perhaps {slip.guess}"
        size = max(slip.factor, 1 / slip.factor)
        times = f"{size:,.0f}" if size > 99.5 else figure(size)
        guess = f", perhaps {slip.guess}" if slip.guess else ""
        return f"{name} about {times} times too {'large' if slip.factor > 1 else 'small'}{guess}"

    def repair(self, at: int) -> str:
        """Say what one of the values probably was, as in "Wing = 37.2 is probably 372"."""
        value, mended = self.values[at], self.mended[at]
        if self.slip.cause == "swap":
            first, second = self.names
            return f"{first} = {as_typed(value)} and {second} = {as_typed(mended)} look swapped"
        text = as_typed(mended) if self.slip.cause == "typo" else figure(mended)
        return f"{self.names[0]} = {as_typed(value)} is probably {text}"


@dataclass(frozen=True)
class Diagnosis:
    """Wrong values, in order of their rows and then of their variables."""

    names: list[str]  # of the model's variables
    slips: list[Slip]
    rows: Rows
    variables: Rows
    causes: Rows  # the position of each value's slip, or `CODE` or `UNKNOWN`
    values: Array
    expected: Array
    mended: Array

    def among(self, lines: Mask, origins: Rows) -> "Diagnosis":
        """Return some of the values, with each row's number replaced by that in ``origins``."""
        parts = (self.variables, self.causes, self.values, self.expected, self.mended)
        rows = origins[self.rows[lines]]
        return Diagnosis(self.names, self.slips, rows, *(part[lines] for part in parts))

    def slipped(self) -> list[Slipped]:
        """Return the rows of each slip, the commonest first."""
        found = []
        for kind in np.unique(self.causes[self.causes >= 0]):
            slip = self.slips[kind]
            own = (self.causes == kind) & (self.variables == slip.variable)
            names = [self.names[j] for j in slip.variables]
            found.append(Slipped(slip, names, self.rows[own], self.values[own], self.mended[own]))
        return sorted(found, key=lambda each: -len(each.rows))
