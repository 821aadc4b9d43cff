"""Absorbed effects in the user's units: from a fit, and for new rows."""

from collections.abc import Mapping

import numpy as np

from cbireg._core.absorb.effects import Effects
from cbireg._core.absorb.leverage import determined
from cbireg._core.absorb.solver import NormalEquations
from cbireg._core.types import Array, Rows
from cbireg._design.absorbed import effects_of
from cbireg._design.design import Design


def new_rows_within(
    design: Design, exog: Array, codes: Mapping[str, Rows] | None
) -> tuple[Array, Array]:
    """Return rows less their levels' means, and the variance of their effects in sigma²."""
    effects, fit = effects_of(design.absorbed), design.level_fit
    if fit is None:
        return exog, np.zeros(len(exog))
    weights = fit.weights if design.weights is None else fit.weights * design.weights
    new = effects if codes is None else Effects(tuple(codes.values()), effects.sizes)
    equations = NormalEquations(effects, weights)
    means = new.expand(equations.project(design.exog.T)[0])
    dummies = new.expand(np.eye(sum(effects.sizes))).T
    variances = np.vecdot(dummies, equations.solve(dummies))
    return exog - means.T, np.where(determined(effects, weights > 0, new), variances, np.inf)
