"""CMR's screen of the regressors, which is the default CBI fit of each response alone."""

from dataclasses import dataclass

import numpy as np

from cbireg._cbi.algorithm import run_cbi
from cbireg._cbi.settings import Settings
from cbireg._core import constants
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.types import Mask, Rows
from cbireg._fit.solution import Solution
from cbireg._start.evidence import within_range
from cbireg._start.separation import separate

_DEFAULT = Settings("refined", BISQUARE_TUNING, 4.0, None)
_FEW_RESPONSES = 6  # More are screened only if there is a group to screen, as each costs a fit.


@dataclass(frozen=True)
class Screen:
    """What the fits to the single responses found. The masks are in the order of the problem."""

    barred: Mask  # the bad leverage rows of any response
    kept: Mask | None  # the rows that every response keeps, if they are enough to start from
    groups: list[Rows]  # the separated groups, as positions among the user's rows
    is_close: bool  # whether some start that bars rows had a runner-up


def screen(problem: Problem, unscreened: Solution, h: int) -> Screen:
    """Fit CBI to each response, and gather the rows that it rejects for their regressors.

    CMR judges a row by its residuals alone, so it keeps a far group that has pulled the fit.
    One response can break down where all together do not. So a fit has no say if it and the
    ``unscreened`` one would leave fewer than h rows between them. Nor has it if it would bar over a
    third of the rows, which is for all the responses together to decide.
    """
    barred, kept = np.zeros(problem.n, dtype=bool), np.ones(problem.n, dtype=bool)
    groups, is_close = list[Rows](), False
    needed = len(problem.y) <= _FEW_RESPONSES or _keeps_a_group(problem, ~unscreened.rejected)
    for response in range(len(problem.y)) if needed else ():
        trace = run_cbi(problem.response(response), _DEFAULT)
        used = trace.activation.fit.weights[0] > 0
        groups += trace.groups
        if trace.barred is None or np.sum(used & ~barred & ~unscreened.rejected) < h:
            continue
        remote = ~used & (trace.barred | ~within_range(problem.x, problem.x[used]))
        if remote.mean() > constants.MOST_SUSPECT_SHARE:
            continue
        barred, kept = barred | remote, kept & used
        is_close |= bool(remote.any() and trace.runners_up)
    return Screen(barred, kept if needed and kept.sum() >= h else None, groups, is_close)


def _keeps_a_group(problem: Problem, kept: Mask) -> bool:
    """Tell whether the rows kept have a separated group among them."""
    part = problem.take(np.flatnonzero(kept))
    sample = part.take(part.sample(constants.MOST_JUDGING_ROWS))
    return bool(separate(sample, sample.h)[1].any())
