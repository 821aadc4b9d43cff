"""Columns that are combinations of others, and what can still be estimated without them."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.types import Array, Mask
from cbireg._design.options import first_few

_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Aliases:
    """The columns left out, which in the data equal ``kept @ combinations``."""

    names: list[str]
    terms: list[str]
    columns: Mask  # where they stood among all the columns
    combinations: Array  # (kept, aliased)

    def inestimable(self, kept: Array, aliased: Array) -> Mask:
        """Mark the cells of ``aliased`` that do not follow from ``kept`` as they do in the data."""
        with np.errstate(all="ignore"):
            size = np.abs(aliased) + np.abs(kept) @ np.abs(self.combinations)
            return np.abs(aliased - kept @ self.combinations) > _TOLERANCE * size

    def explain(self, which: int, kept: list[str]) -> str:
        """Say what one of the columns is in the data."""
        return describe(self.names[which], self.combinations[:, which], kept)


def describe(name: str, combination: Array, names: list[str]) -> str:
    """Say which columns a column is made of."""
    partners = first_few([repr(names[column]) for column in np.flatnonzero(combination)], 6)
    return f"{name!r} is " + (
        f"an exact linear combination of {partners}" if partners else "all zeros"
    )
