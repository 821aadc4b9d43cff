"""Columns that are combinations of others, and what can still be estimated without them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.sweep import sweep
from cbireg._core.effects import Averages, Effects
from cbireg._core.linalg import bounded_weights, triangle
from cbireg._core.sizes import own_sizes
from cbireg._core.standardize import ALIASED, CLIP, locate
from cbireg._core.types import Array, Mask
from cbireg._text import first_few

_ROUNDING = 1e-13  # of a sum, as a share of its terms


@dataclass(frozen=True)
class Aliases:
    """The columns left out, which in the data equal ``kept @ combinations``."""

    names: list[str]
    terms: list[str]
    columns: Mask  # where they stood among all the columns
    combinations: Array  # (kept, aliased)
    slack: Array | float = 0.0  # how far from that a row like the data's may lie
    factors: Sequence[str] = ()  # absorbed ones, whose effects are part of each combination
    effects: Array | None = None  # those effects, a row for each aliased column
    # How inexact the combinations are at such a row. Earlier releases did not measure that.
    error: Array | float = np.inf

    @classmethod
    def of(cls, redundant: dict[int, Array], names: list[str], terms: dict[int, str]) -> "Aliases":
        """Collect columns, each given with its coefficients on all the columns ``names``."""
        order = sorted(redundant)
        out = np.isin(np.arange(len(names)), order)
        combinations = np.array([redundant[column][~out] for column in order]).T
        return cls([names[c] for c in order], [terms.get(c, "") for c in order], out, combinations)

    @np.errstate(all="ignore")
    def fitted_to(self, exog: Array, levels: Effects) -> "Aliases":
        """Return the aliases with their effects, and with slack for rows as inexact as these."""
        kept, aliased, aliases = exog[:, ~self.columns], exog[:, self.columns], self
        if levels.codes:
            rest = np.ascontiguousarray((aliased - kept @ self.combinations).T)
            aliases = replace(self, effects=sweep(levels, rest).parts)
        misfit, terms = aliases._misfit(kept, aliased, aliases.offsets(levels))
        typical = np.array([np.median(each[each > 0]) if each.any() else 0 for each in terms.T])
        # A wild row may be inexact in proportion to its size, which is no reason to excuse others.
        worst = np.fmax.reduce(np.abs(misfit) / np.fmax(terms / typical, 1), axis=0, initial=0)
        sizes = own_sizes(exog)
        parts = np.vstack([sizes[self.columns], sizes[~self.columns, None] * self.combinations])
        least = np.min(np.abs(parts), axis=0, where=parts != 0, initial=sizes.max())
        slack = ALIASED * least * aliased.any(axis=0) + 10 * worst + _ROUNDING * typical
        return replace(aliases, slack=slack, error=slack)

    def offsets(self, levels: Effects | Averages) -> Array | float:
        """Return what the absorbed effects add to each aliased column, in rows of these levels."""
        if self.effects is None:
            return 0.0
        return np.where(levels.complete, levels.expand(self.effects), np.nan).T

    @np.errstate(all="ignore")
    def misfit(
        self, fitted: Array, kept: Array, aliased: Array, offsets: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return ``aliased`` less what ``kept`` and ``offsets`` give, and how far off that may be.

        The combinations are inexact, which counts for more the farther ``kept`` lies from the
        ``fitted`` rows, wherever the origin is. A row of data may be off by the `slack` as well.
        """
        misfit, terms = self._misfit(kept, aliased, offsets)
        used = self.combinations.any(axis=1)
        fitted, kept = fitted[:, used], kept[..., used]
        if self.factors:  # A constant stands in for the effects, in which slopes have no part.
            fitted = np.insert(fitted, 0, 1, axis=-1)
            kept = np.insert(kept, 0, np.ndim(offsets) > 0, axis=-1)
        inexact = self.error * _remoteness(fitted, kept)[..., None]
        return misfit, _ROUNDING * terms + np.fmin(inexact, ALIASED * terms)

    def _misfit(self, kept: Array, aliased: Array, offsets: Array | float) -> tuple[Array, Array]:
        """Return the misfit, and the sum of the magnitudes of its terms."""
        terms = np.abs(aliased) + np.abs(kept) @ np.abs(self.combinations)
        if self.effects is not None and np.ndim(offsets):
            terms += np.abs(self.effects).mean(axis=1)
        return aliased - (kept @ self.combinations + offsets), terms

    def explain(self, which: int, kept: list[str]) -> str:
        """Say what one of the columns is in the data."""
        return describe(self.names[which], self.combinations[:, which], kept, self.factors)


def _remoteness(exog: Array, rows: Array) -> Array:
    """Return sqrt(n l'(X'X)^-1 l) for each l in ``rows``, where X is independent columns ``exog``.

    An error of e in each row of a regression on X moves l'b by at most e times this. Wild rows of X
    count no more than others.
    """
    if not exog.size:
        return np.zeros(rows.shape[:-1])
    spread = locate(exog.T, None)[1]
    x = np.clip(exog / spread, -CLIP, CLIP)
    shrink = bounded_weights(x)
    upper = triangle(x * np.sqrt(shrink / shrink.sum())[:, None])
    return np.asarray(np.linalg.norm(rows / spread @ np.linalg.inv(upper), axis=-1))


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
