"""The search for a rival: another fit that the data support, and that differs materially.

It is the fit without an influential group that was kept, or one from a start that nearly won.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from cbireg._absorb.columns import is_estimable
from cbireg._cbi.history import Trace
from cbireg._cbi.results import CBIResults
from cbireg._cbi.settings import Settings
from cbireg._core import constants
from cbireg._core.standardize import CollinearColumnsError
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._fit.fit import Fit
from cbireg._start.evidence import is_tight
from cbireg._start.moves import Moves
from cbireg._start.separation import MissingCode, find_missing_codes
from cbireg._summary.rival import Rivalry
from cbireg.exceptions import DataError


@dataclass(frozen=True)
class _Proposal:
    """The settings of a fit that may be a rival."""

    settings: Settings
    suspect: bool = False  # whether the group is a far code, is tight, or cannot be checked
    remote: bool = False  # whether it is far from the other rows in the regressors

    def changed(self, moves: Array, errors: Array) -> Mask:
        """Mark the coefficients that differ, given their moves and the rival's standard errors.

        Both are in units of the fit's standard errors. A coefficient differs if it moves by over 3.
        Without a suspect group, it is enough that its interval reaches over 4 from the fit.
        """
        if self.suspect:
            return _reach(moves, errors) > constants.INFLUENTIAL_REACH
        return moves > constants.RIVAL_MOVE

    def matters(self, moves: Array, errors: Array) -> bool:
        """Tell whether the change is worth reporting as a rival.

        Leaving out a sound remote group moves a coefficient too, but by no more than the wider
        standard error allows. So unless the group is suspect, the move must be large beside that
        error.
        """
        changed = self.changed(moves, errors)
        if self.settings.without is not None and not self.suspect:
            changed &= moves > constants.RIVAL_OWN_MOVE * errors
        return bool(changed.any())


def _reach(moves: Array, errors: Array) -> Array:
    """Return how far from the fit a rival's 95% intervals end, in the fit's standard errors."""
    return moves + constants.HALF_WIDTH * errors


def find_rival(
    fit: Fit, trace: Trace, settings: Settings, run: Callable[[Settings], CBIResults]
) -> tuple[CBIResults, Rivalry] | None:
    """Return the first proposal that differs once it is fitted, and how it differs."""
    design, problem = fit.design, fit.design.problem
    codes = _codes(design)
    for proposal in islice(_proposals(fit, trace, settings, codes), constants.MOST_RIVAL_FITS):
        try:
            results = run(proposal.settings)
        except (DataError, CollinearColumnsError):  # the other rows cannot fit the model
            continue
        rival = results._fit
        shares = [problem.share(one.rejected[problem.order]) for one in (fit, rival)]
        if shares[0] <= constants.NEAR_BREAKDOWN < shares[1]:
            continue
        unit = _default_errors(fit)
        moves = np.abs(rival.params - fit.params)[0] / unit
        errors = _default_errors(rival) / unit
        if proposal.matters(moves, errors):
            changed = np.flatnonzero(proposal.changed(moves, errors))
            changed = changed[np.argsort(-_reach(moves, errors)[changed], kind="stable")]
            left_out, remote = proposal.settings.without, proposal.remote
            return results, Rivalry(fit, rival, changed, moves, errors, left_out, remote, codes)
    return None


def _codes(design: Design) -> list[MissingCode]:
    """Return the missing-value codes in the user's rows, except in the columns of a factor.

    The many zeros of an interaction with a dummy are no code.
    """
    n = len(design.index)
    rows = design.raw_problem.order if design.nobs > n else slice(None)  # a count repeats a value
    codes = []
    for column, marked in find_missing_codes(design.exog[rows], design.endog[rows, 0]):
        if not design.categorical[column]:
            codes.append(MissingCode(column, np.bincount(np.arange(n)[rows], marked, n) > 0))
    return codes


def _default_errors(fit: Fit) -> Array:
    """Return the default standard errors, so that ``cov_type`` has no say in the rival."""
    choice = fit.choose_covariance(None, None)
    estimate = (fit if fit.cov_type == choice.name else fit.with_covariance(choice)).estimate
    return np.linalg.norm(estimate.error_root) * np.linalg.norm(estimate.root, axis=1)


def _proposals(
    fit: Fit, trace: Trace, settings: Settings, codes: list[MissingCode]
) -> Iterator[_Proposal]:
    """Yield the fits to try: without a code, from each runner-up, and without another group."""
    yield from _without_each(fit, trace, settings, [np.flatnonzero(c.rows) for c in codes], True)
    for which in range(min(trace.runners_up, constants.MOST_RIVAL_FITS // 2)):
        yield _Proposal(replace(settings, runner_up=which))
    yield from _without_each(fit, trace, settings, trace.groups, False)


def _without_each(
    fit: Fit, trace: Trace, settings: Settings, groups: list[Rows], coded: bool
) -> list[_Proposal]:
    """Propose to leave out each of the groups on which the fit seems to depend, the most first.

    `Moves` screens them, by one step of least squares that assumes one error variance. The refit is
    later judged by the default covariance. ``coded`` says that the groups are missing-value codes.
    """
    problem, final = fit.design.problem, trace.activation.fit
    kept = problem.user_means(final.weights[0]) > 0
    distinct = {np.unique(rows[kept[rows]]).tobytes(): rows for rows in groups if kept[rows].any()}
    if not distinct:
        return []
    moves = Moves(problem, final)
    found = []
    for rows in distinct.values():
        members = np.flatnonzero(np.isin(problem.order, rows[kept[rows]], kind="table"))
        move = moves.without(members)
        code_or_tight = (coded and move.remote) or is_tight(final.scaled[0, members])
        proposal = _Proposal(
            replace(settings, without=rows), code_or_tight or move.unchecked, move.remote
        )
        shifts, errors = moves.by_coefficient(move)
        if not proposal.matters(constants.LINEAR_SHORTFALL * shifts, errors):
            continue
        # Only in place of such a group may rejected rows come to determine a coefficient.
        others = ~proposal.settings.left_out(problem) & (code_or_tight | (final.weights[0] > 0))
        if others.sum() >= problem.parameters + 2 and is_estimable(problem, others):
            found.append((_reach(shifts, errors).max(), proposal))
    return [proposal for _, proposal in sorted(found, key=lambda pair: -pair[0])]
