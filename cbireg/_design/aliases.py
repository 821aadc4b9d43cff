"""Columns that are combinations of others, and what can still be estimated without them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.sweep import sweep
from cbireg._core.effects import Averages, Effects
from cbireg._core.types import Array, Mask
from cbireg._text import first_few

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Aliases:
    """The columns left out, which in the data equal ``kept @ combinations``."""

    names: list[str]
    terms: list[str]
    columns: Mask  # where they stood among all the columns
    combinations: Array  # (kept, aliased)
    slack: Array | float = 0.0  # how far from that rounding may take a row
    factors: Sequence[str] = ()  # absorbed ones, whose effects are part of each combination
    effects: Array | None = None  # those effects, a row for each aliased column

    @np.errstate(all="ignore")
    def fitted_to(self, exog: Array, levels: Effects) -> "Aliases":
        """Return the aliases with their effects, and with slack for rows as inexact as these."""
        kept, aliased, aliases = exog[:, ~self.columns], exog[:, self.columns], self
        if levels.codes:
            rest = np.ascontiguousarray((aliased - kept @ self.combinations).T)
            aliases = replace(self, effects=sweep(levels, rest).parts)
        excess = aliases.excess(kept, aliased, aliases.offsets(levels))
        return replace(aliases, slack=10 * np.fmax.reduce(excess, axis=0, initial=0))

    def offsets(self, levels: Effects | Averages) -> Array | float:
        """Return what the absorbed effects add to each aliased column, in rows of these levels."""
        if self.effects is None:
            return 0.0
        return np.where(levels.complete, levels.expand(self.effects), np.nan).T

    def excess(self, kept: Array, aliased: Array, offsets: Array | float = 0.0) -> Array:
        """Return how far ``aliased`` is from what ``kept`` and ``offsets`` give, less rounding."""
        misfit, rounding = self.misfit(kept, aliased, offsets)
        with np.errstate(all="ignore"):
            return np.asarray(np.abs(misfit) - rounding)

    def misfit(self, kept: Array, aliased: Array, offsets: Array | float) -> tuple[Array, Array]:
        """Return ``aliased`` less what ``kept`` and ``offsets`` give, and its rounding error."""
        with np.errstate(all="ignore"):
            size = np.abs(aliased) + np.abs(kept) @ np.abs(self.combinations)
            if self.effects is not None and np.ndim(offsets):
                size += np.abs(self.effects).mean(axis=1)
            return aliased - (kept @ self.combinations + offsets), TOLERANCE * size

    def explain(self, which: int, kept: list[str]) -> str:
        """Say what one of the columns is in the data."""
        return describe(self.names[which], self.combinations[:, which], kept, self.factors)


def describe(name: str, combination: Array, names: list[str], factors: Sequence[str] = ()) -> str:
    """Say which columns a column is made of."""
    partners = first_few([repr(names[column]) for column in np.flatnonzero(combination)], 6)
    if factors:
        effects = f"the effects of {' and '.join(factors)}"
        if partners:
            return f"{name!r} is an exact linear combination of {partners} and {effects}"
        return f"{name!r} does not vary once {effects} are fitted"
    return f"{name!r} is " + (
        f"an exact linear combination of {partners}" if partners else "all zeros"
    )
