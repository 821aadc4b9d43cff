"""Absorbed effects in the user's units: from a fit, and for new rows."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from cbireg._core.absorb.effects import Effects
from cbireg._core.absorb.leverage import determined
from cbireg._core.absorb.solver import NormalEquations
from cbireg._core.irls import Fits
from cbireg._core.types import Array, Rows
from cbireg._design.absorbed import LevelFit, effects_of
from cbireg._design.design import Design
from cbireg._design.values import item
from cbireg.exceptions import DataError


def settle(design: Design, fit: Fits) -> tuple[Design, Fits]:
    """Move the effects of a fit into its design, which leaves a fit to a plain problem."""
    problem = design.raw_problem
    if problem.effects is None:
        return design, fit
    slopes, levels = np.split(fit.coefs[0], [problem.p], axis=1)
    params = problem.user_coefs(slopes)[0]
    first, *others = problem.effects.split(levels[0] * problem.y_map.spread)
    first += problem.y_map.centre - problem.x_map.centre @ params
    everything = np.ones(problem.n, dtype=bool)
    for factor, part in enumerate(others, start=1):
        first_sets, sets = problem.effects.connected_sets(0, factor, everything)
        means = np.bincount(sets, part) / np.maximum(np.bincount(sets), 1)
        part -= means[sets]
        first += means[first_sets]
    effects = dict(zip(design.absorbed, [first, *others], strict=True))
    solved = design.solved(LevelFit(params, problem.user_rows(fit.weights[0]), effects))
    return solved, replace(fit, coefs=slopes[None])


def new_codes(design: Design, data: object, index: pd.Index, absorb: object) -> dict[str, Rows]:
    """Return the levels of new rows, refusing a pair that the fitted rows do not connect."""
    if (effects := effects_of(design.absorbed)) is None:
        return {}
    codes = design.new_levels(data, index, absorb)
    names, everything = list(codes), np.ones(len(design.index), dtype=bool)
    for first, second in combinations(range(len(names)), 2):
        sets = effects.connected_sets(first, second, everything)
        left, right = codes[names[first]], codes[names[second]]
        apart = (sets[0][left] != sets[1][right]) & (left >= 0) & (right >= 0)
        for row in np.flatnonzero(apart)[:1]:
            raise DataError(
                f"The prediction for row {item(index, row)!r} is not estimable: no chain of fitted "
                f"rows joins its level of {names[first]} to its level of {names[second]}."
            )
    return codes


def new_rows_within(
    design: Design, exog: Array, codes: Mapping[str, Rows] | None
) -> tuple[Array, Array]:
    """Return rows less their levels' means, and the variance of their effects in sigma²."""
    effects, fit = effects_of(design.absorbed), design.level_fit
    if effects is None or fit is None:
        return exog, np.zeros(len(exog))
    weights = fit.weights if design.weights is None else fit.weights * design.weights
    new = effects if codes is None else Effects(tuple(codes.values()), effects.sizes)
    equations = NormalEquations(effects, weights)
    means = new.expand(equations.project(design.exog.T)[0])
    dummies = new.expand(np.eye(sum(effects.sizes))).T
    variances = np.vecdot(dummies, equations.solve(dummies))
    return exog - means.T, np.where(determined(effects, weights > 0, new), variances, np.inf)
