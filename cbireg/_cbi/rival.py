"""The search for a rival: another fit that the data support, and that differs materially.

It is the fit without an influential group or a second population that was kept, or one from a start
that nearly won. CBI and CMR share this search.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import numpy as np

from cbireg._absorb.columns import is_estimable
from cbireg._cbi.compared import Compared
from cbireg._core import constants
from cbireg._core.irls import Fits
from cbireg._core.standardize import CollinearColumnsError
from cbireg._core.types import Array, Mask, Rows
from cbireg._covariance.table import choose_covariance
from cbireg._fit.fit import Fit
from cbireg._results.clustered import ClusteredResults
from cbireg._start.evidence import is_tight, is_treatment
from cbireg._start.moves import Moves, reach
from cbireg._summary.rival import Difference, Grounds, Rivalry
from cbireg._values.suspects import Suspect
from cbireg.exceptions import DataError

_Results = TypeVar("_Results", bound=ClusteredResults)


@dataclass(frozen=True)
class Proposal:
    """A fit that may be a rival: one without some of the user's rows, or from a runner-up."""

    without: Rows | None = None
    runner_up: int | None = None
    # What is suspect about the rows whatever the other rows say of them, if anything is.
    suspect: Grounds | None = None
    remote: bool = False  # whether they are far from the other rows in the regressors
    continuing: bool = False  # whether they just continue the others, or are an experiment's arm

    def changed(self, moves: Array, errors: Array) -> Mask:
        """Mark the quantities that differ, given their moves and the rival's standard errors.

        Both are in units of the fit's standard errors. A quantity differs if it moves by over 3.
        Without a suspect group, it is enough that its interval reaches over 4 from the fit.
        """
        if self.suspect and self.suspect is not Grounds.POPULATION:
            return reach(moves, errors) > constants.INFLUENTIAL_REACH
        return moves > constants.RIVAL_MOVE

    def grounds(self, moves: Array, errors: Array) -> Grounds | None:
        """Say why the change is worth reporting as a rival, or return None if it is not.

        Leaving out a sound remote group moves a coefficient too, but by no more than the wider
        standard error allows. So the other rows disagree with a group only if the move is large
        beside that error. Rows that just continue the others matter only if it is very large.
        """
        if not self.changed(moves, errors).any():
            return None
        if self.without is None:
            return Grounds.CLOSE
        if self.continuing:
            is_sure = moves > constants.GROUP_EVIDENCE * np.maximum(errors, 1)
            return Grounds.DISAGREE if is_sure.any() else None
        if self.suspect in (Grounds.CODE, Grounds.BATCH, Grounds.POPULATION):
            return self.suspect
        return Grounds.DISAGREE if _disagree(moves, errors).any() else self.suspect


def _disagree(moves: Array, errors: Array) -> Mask:
    return moves > np.maximum(constants.RIVAL_MOVE, constants.RIVAL_OWN_MOVE * errors)


def find_rival(
    fit: Fit,
    finals: Sequence[Fits],
    codes: Sequence[Suspect],
    groups: list[Rows],
    runners_up: int,
    run: Callable[[Proposal], _Results],
) -> tuple[_Results, Rivalry] | None:
    """Return the first proposal that differs once it is fitted by ``run``, and how it differs.

    ``finals`` has the fit of each response, in the coordinates of the problem. ``codes`` are the
    possible codes that the check of values kept. ``groups`` are the separated groups, as positions
    among the user's rows.
    """
    problem = fit.design.problem
    proposals = _proposals(fit, finals, groups, runners_up, codes)
    for proposal in islice(proposals, constants.MOST_RIVAL_FITS):
        try:
            results = run(proposal)
        except (DataError, CollinearColumnsError):  # the other rows cannot fit the model
            continue
        rival = results._fit
        shares = [problem.share(one.rejected[problem.order]) for one in (fit, rival)]
        is_population = proposal.suspect is Grounds.POPULATION
        if shares[0] <= constants.NEAR_BREAKDOWN < shares[1] and not is_population:
            continue
        compared = Compared.of(fit.design, ~(fit.rejected | rival.rejected))
        if is_population:
            compared = compared.with_level(fit.design, ~rival.rejected)
        unit = _default_errors(fit, compared.contrasts)
        moves = np.abs((rival.params - fit.params) @ compared.contrasts.T) / unit
        errors = _default_errors(rival, compared.contrasts) / unit
        if grounds := proposal.grounds(moves, errors):
            changed = proposal.changed(moves, errors)
            if grounds is Grounds.DISAGREE:
                changed = _disagree(moves, errors)
            places = sorted(
                np.argwhere(changed).tolist(), key=lambda at: -reach(moves, errors)[*at]
            )
            differences = [
                Difference(
                    j, int(compared.columns[k]), compared.names[k], moves[j, k], errors[j, k]
                )
                for j, k in places
            ]
            left_out, remote = proposal.without, proposal.remote
            return results, Rivalry(fit, rival, differences, grounds, left_out, remote, codes)
    return None


def _default_errors(fit: Fit, contrasts: Array) -> Array:
    """Return (q, k) standard errors by the default covariance, so that ``cov_type`` has no say.

    They take every row to be right, as the question is what doubting some would change.
    """
    choice = choose_covariance(fit.design, None, None, fit.supports.covariances)
    return fit.with_covariance(choice).estimate.errors(contrasts)


def _proposals(
    fit: Fit, finals: Sequence[Fits], groups: list[Rows], runners_up: int, codes: Sequence[Suspect]
) -> Iterator[Proposal]:
    """Yield the fits to try: without a code or a population, from a runner-up, without a group."""
    yield from _without_each(fit, finals, [code.rows for code in codes], coded=True)
    yield from _without_second_population(fit)
    for which in range(min(runners_up, constants.MOST_RIVAL_FITS // 2)):
        yield Proposal(runner_up=which)
    yield from _without_each(fit, finals, groups, coded=False)


def _without_second_population(fit: Fit) -> Iterator[Proposal]:
    """Propose the fit to the larger population, if the fit gives weight to a second one."""
    if len(fit.params) > 1 or fit.design.absorbed:
        return
    search = fit.population_search(hurried=True)
    if not search.has_room or search.looks_plain():
        return
    second = search.second_population()
    if np.average(second, weights=fit.weights * fit.design.cases) > constants.COMPROMISE:
        yield Proposal(np.flatnonzero(second), suspect=Grounds.POPULATION)


def _without_each(
    fit: Fit, finals: Sequence[Fits], groups: list[Rows], *, coded: bool
) -> list[Proposal]:
    """Propose to leave out each of the groups on which the fit seems to depend, the most first.

    `Moves` screens them, by one step of least squares that assumes one error variance. The refit is
    later judged by the default covariance. ``coded`` says that the groups are missing-value codes.
    """
    problem, weights = fit.design.problem, finals[0].weights[0]
    kept = problem.user_means(weights) > 0
    distinct = {np.unique(rows[kept[rows]]).tobytes(): rows for rows in groups if kept[rows].any()}
    if not distinct:
        return []
    by_response = [Moves(problem, final) for final in finals]
    found = []
    for rows in distinct.values():
        inside = np.isin(problem.order, rows, kind="table")
        members = np.flatnonzero(inside & (weights > 0))
        each = [moves.without(members) for moves in by_response]
        suspect = Grounds.UNCHECKED if each[0].unchecked else None
        if coded and each[0].remote:
            suspect = Grounds.CODE
        elif all(is_tight(final.scaled[0, members]) for final in finals):
            suspect = Grounds.BATCH
        is_fault = suspect in (Grounds.CODE, Grounds.BATCH)
        others = kept.copy()
        others[rows] = False
        compared = Compared.of(fit.design, others)
        is_apart = coded or by_response[0].lies_beyond_a_gap(members, each[0])
        continuing = not is_apart or is_treatment(problem, ~inside)
        if continuing and compared.columns.min() < 0:
            continue  # the columns of a curve set any end of the data apart
        continuing &= suspect is not Grounds.BATCH  # which can lie within a long tail
        proposal = Proposal(rows, None, suspect, each[0].remote, continuing)
        screened = [by_response[0].of_contrasts(move, compared.contrasts) for move in each]
        shifts, errors = np.stack(screened, axis=1)
        # In a small table the refit's scale can be much smaller, and its errors with it.
        narrowed = errors * np.array([[move.narrowing] for move in each])
        if not any(
            proposal.grounds(constants.LINEAR_SHORTFALL * shifts, e) for e in (errors, narrowed)
        ):
            continue
        # Only in place of such a group may rejected rows come to determine a coefficient.
        usable = ~inside & (is_fault | (weights > 0))
        if usable.sum() >= problem.parameters + 2 and is_estimable(problem, usable):
            found.append((reach(shifts, errors).max(), proposal))
    return [proposal for _, proposal in sorted(found, key=lambda pair: -pair[0])]
