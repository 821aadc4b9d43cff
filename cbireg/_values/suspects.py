"""What the check of values is given, and what it finds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbireg._core.types import Array, Mask, Rows
from cbireg._text import as_typed, counted


@dataclass(frozen=True)
class Variable:
    """One of the user's numeric variables, before any transform."""

    name: str
    values: Array
    columns: list[int]  # the model columns that it enters; none for a response
    response: int | None = None  # the response that it enters, if it enters no column
    handled: tuple[float, ...] = ()  # the values that the formula singles out, as by x == 999

    @cached_property
    def ranked(self) -> Array:
        """The values in order."""
        return np.sort(self.values)

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The least value and the greatest."""
        return float(self.values.min()), float(self.values.max())


@dataclass(frozen=True)
class Suspect:
    """Wrong values of one variable: the rows that share one code, or the strays at one end."""

    variable: str
    rows: Rows  # positions among the user's rows
    values: Array  # in each of those rows
    is_code: bool

    def among(self, some: Mask) -> "Suspect":
        """Return the same finding for some of its rows."""
        return replace(self, rows=self.rows[some], values=self.values[some])

    def words(self) -> str:
        """Write "age = 999" for one value, and "age 310 to 780" for several."""
        low, high = as_typed(self.values.min()), as_typed(self.values.max())
        return f"{self.variable} = {low}" if low == high else f"{self.variable} {low} to {high}"

    def with_count(self) -> str:
        """Write "age = 999 (15 rows)"."""
        return f"{self.words()} ({counted(len(self.rows), 'row')})"


class Findings(NamedTuple):
    """The outcome of the check."""

    suspects: tuple[Suspect, ...] = ()  # the commonest first
    doubts: tuple[Suspect, ...] = ()  # possible codes that were kept, and so may give a rival
    needed: tuple[Suspect, ...] = ()  # codes that were kept, as they mark a kind of row
