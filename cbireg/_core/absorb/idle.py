"""Levels that say nothing of the slopes, which the robust methods set aside.

Their residuals, often exactly 0, would otherwise count toward the scale that judges the other rows.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cbireg._core.absorb.effects import is_constant
from cbireg._core.absorb.leverage import rank
from cbireg._core.absorb.panel import Panel, RedundantColumnsError, absorbed_problem
from cbireg._core.problem import Problem
from cbireg._core.types import Mask

_SCALE_DF = 30  # with fewer, the scale needs the residuals of idle levels too
_FEWEST_DF = 2


@dataclass(frozen=True)
class Idle:
    """The rows of the idle levels."""

    rows: Mask
    dormant: Mask  # those that are idle only because y never changes, as the other effects do


def idle_levels(panel: Panel, *, noisy: bool) -> Idle:
    """Find the levels in which x is constant, and y is too, as in a level of one row.

    If ``noisy``, y may vary where the level's rows share their other levels as well. Setting one
    level aside can leave another idle, so the search is repeated.
    """
    codes, n = panel.effects.codes, len(panel.exog)
    idle, dormant = np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
    while True:
        count = idle.sum()
        for levels in codes:
            rows = np.flatnonzero(~idle)
            for column in panel.exog.T:
                rows = rows[is_constant(column[rows], levels[rows])]
            same_y = is_constant(panel.endog[rows, 0], levels[rows])
            one_cell = np.all([is_constant(other[rows], levels[rows]) for other in codes], axis=0)
            idle[rows[same_y | (one_cell & noisy)]] = True
            dormant[rows[same_y & ~one_cell]] = True
        if idle.sum() == count:
            return Idle(idle, dormant)


def informative_problem(panel: Panel) -> tuple[Problem, Idle] | None:
    """Return the problem without the idle levels, if there are some and the rest can be fitted."""
    for noisy, least in ((True, _SCALE_DF), (False, _FEWEST_DF)):
        idle = idle_levels(panel, noisy=noisy)
        rows = np.flatnonzero(~idle.rows)
        if len(rows) == len(idle.rows):
            break
        nobs = len(rows) if panel.case_weights is None else panel.case_weights.take(rows).nobs
        if len(rows) and nobs - rank(panel.effects, ~idle.rows) - panel.exog.shape[1] >= least:
            with suppress(RedundantColumnsError):
                return absorbed_problem(panel, rows), idle
    return None
