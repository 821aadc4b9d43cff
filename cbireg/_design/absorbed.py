"""Absorbed factors in a design: what they leave of the regressors, and their fitted effects."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cbireg._core.absorb.effects import Effects
from cbireg._core.absorb.leverage import rank
from cbireg._core.absorb.solver import NormalEquations
from cbireg._core.linalg import gram, tame_weights
from cbireg._core.search import spread_rows
from cbireg._core.types import Array
from cbireg._design.aliases import describe
from cbireg._design.values import Levels
from cbireg.exceptions import DataError

_ABSORBED = 1e-6  # of a column's spread; the cross products hold no smaller share
_SPREAD_ROWS = 2000


@dataclass(frozen=True)
class LevelFit:
    """The effects of a fit, by factor, with the slopes and robustness weights that go with them."""

    params: Array
    weights: Array
    effects: dict[str, Array]


def effects_of(absorbed: Mapping[str, Levels]) -> Effects | None:
    """Return the factors as the core wants them."""
    if not absorbed:
        return None
    codes = tuple(factor.values.astype(np.intp, copy=False) for factor in absorbed.values())
    return Effects(codes, tuple(len(factor.levels) for factor in absorbed.values()))


def absorbed_columns(
    exog: Array, names: list[str], absorbed: Mapping[str, Levels], *, drop: bool
) -> dict[int, Array]:
    """Find the columns that the effects and earlier columns give, each with its coefficients.

    They are refused unless ``drop`` is set, as is a model that has no rows to spare.
    """
    (n, p), factors = exog.shape, list(absorbed)
    effects = effects_of(absorbed)
    if not p or effects is None:
        raise DataError(
            "absorb needs at least one regressor. To fit the levels alone, write them in the "
            f"formula, as C({factors[0]})."
        )
    if n < sum(effects.sizes) + p + 2:
        _require_rows(n, p, rank(effects, np.ones(n, dtype=bool)), factors)
    sample = exog[spread_rows(n, _SPREAD_ROWS)]
    centre = np.median(sample, axis=0)
    spread = np.median(np.abs(sample - centre), axis=0)
    spread = np.where(spread > 0, spread, np.maximum(np.abs(sample - centre).min(axis=0), 1))
    columns = np.clip((exog - centre) / spread, -1e60, 1e60).T
    weights = np.maximum(tame_weights(columns.T), 1e-30)
    cross = gram(NormalEquations(effects, weights).project(columns)[1].T, weights)
    totals = np.square(columns) @ weights
    kept: list[int] = []
    found = {}
    for column in range(p):
        coefs = np.linalg.solve(cross[np.ix_(kept, kept)], cross[kept, column])
        if cross[column, column] - coefs @ cross[kept, column] > _ABSORBED**2 * totals[column]:
            kept.append(column)
            continue
        matters = np.square(coefs) * np.diag(cross)[kept] > _ABSORBED**2 * totals[column]
        found[column] = np.zeros(p)
        found[column][kept] = coefs * matters * spread[column] / spread[kept]
        if not drop:
            raise DataError(
                f"The terms are collinear: {describe(names[column], found[column], names, factors)}"
                ', so its coefficient cannot be estimated. Remove it, or pass collinear="drop".'
            )
    return found


def _require_rows(n: int, p: int, effects: int, factors: list[str]) -> None:
    if n < effects + p + 2:
        raise DataError(
            f"Absorbing {' and '.join(factors)} takes {effects:,} of the {n:,} rows, and the "
            f"regressors need at least {p + 2} more. Most levels must have several rows."
        )
