"""Make the robust start: choose among the candidate fits, and leave out contradicted groups."""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._core import constants
from cbireg._core.irls import Fits
from cbireg._core.linalg import make_estimable, wls
from cbireg._core.problem import Problem, per_problem
from cbireg._core.types import Array, Mask, Rows
from cbireg._start.candidates import candidate_costs, candidate_fits
from cbireg._start.evidence import GroupTest, GroupTester, credible_rows
from cbireg._start.groups import propose_groups
from cbireg._start.moves import differ
from cbireg._start.separation import separate


@dataclass(frozen=True)
class Choice:
    """One possible outcome of the start: a fit, with the tests of the groups that it keeps."""

    fit: Fits
    barred: Mask  # the rows left out on a lowered threshold; activation must not offer them back
    regained: Mask  # the rows that the candidate rejected, but that this fit keeps
    tests: list[GroupTest]

    @property
    def strength(self) -> float:
        """The strongest evidence against one of its groups. Above 1, that group is left out."""
        return max((test.strength for test in self.tests), default=0.0)


def choose(
    problem: Problem, candidates: Fits, tester: GroupTester, margins: tuple[float, float]
) -> tuple[Choice, list[Choice]]:
    """Take the candidate of lowest cost, and leave out the groups that the other rows contradict.

    Also return the runners-up, which are different fits that lost narrowly. ``margins`` says what
    is narrow. Its first number is a difference in cost, in units of sqrt(n). Its second is the
    evidence against a group, as a multiple of what is needed to leave that group out.
    """
    cost_margin, evidence_margin = margins
    first, *close = _best_distinct(problem, candidates, cost_margin)
    *earlier, best = _drop_contradicted(tester, first)
    # A runner-up keeps a group that was only just contradicted, or had nearly the lowest cost.
    others = [choice for choice in reversed(earlier) if choice.strength <= evidence_margin]
    others += [_drop_contradicted(tester, fit)[-1] for fit in close]
    others += _without_usurpers(best)
    return best, [other for other in others if differ(problem, best.fit, other.fit)]


def _without_usurpers(best: Choice) -> list[Choice]:
    """Return the fit without each group that displaces at least as many rows as it has."""
    kept, found = best.fit.weights[0] > 0, []
    for test in best.tests:
        regained = (test.without.weights[0] > 0) & ~kept
        if regained.sum() >= np.sum(kept & test.rows):
            found.append(Choice(test.without, best.barred | test.rows, regained, []))
    return found


def _best_distinct(problem: Problem, candidates: Fits, margin: float) -> list[Fits]:
    """Return the candidate of lowest cost, and then the others that are close and yet distinct.

    A candidate is close if its cost is within ``margin`` sqrt(n), or 3, of the lowest. Several
    starts often lead to the same fit, so it is listed only if it differs from every better one.
    """
    costs = candidate_costs(problem, candidates)
    best, *others = np.argsort(costs, kind="stable")
    distinct = [candidates.take(best)]
    for place in others:
        if costs[place] <= costs[best] + max(margin * np.sqrt(problem.n), constants.CLOSE_COST):
            fit = candidates.take(place)
            if all(differ(problem, better, fit) for better in distinct):
                distinct.append(fit)
    return distinct


def _drop_contradicted(tester: GroupTester, fit: Fits) -> list[Choice]:
    """Leave out the most contradicted group and refit, until no group is contradicted.

    Return the fit at each stage, so that the last is the result.
    """
    barred = np.zeros(fit.weights.shape[1], dtype=bool)
    stages = [Choice(fit, barred, barred, tester.test(fit, barred))]
    # Two groups that exclude each other could take turns for ever.
    while stages[-1].strength > 1 and len(stages) <= constants.MOST_GROUPS:
        worst = max(stages[-1].tests, key=lambda test: test.strength)
        barred = barred | worst.to_bar
        regained = (worst.without.weights[0] > 0) & (fit.weights[0] == 0)
        stages.append(Choice(worst.without, barred, regained, tester.test(worst.without, barred)))
    return stages


@dataclass(frozen=True)
class Start:
    """The robust start. Its masks refer to ``rows``, which are all the rows unless n is large."""

    rows: Rows  # positions in the problem
    coefs: Array  # (1, p)
    scale: float  # of the rows near the fit
    trusted: Mask  # the rows that the fit rests on
    barred: Mask  # the rows that activation may not let in
    groups: list[Mask]  # every separated group
    influential: list[Mask]  # the groups that are kept, and on which the fit depends
    runners_up: tuple["Start", ...] = ()  # other starts that nearly won

    def within(self, rows: Rows) -> "Start":
        """Renumber a start that was made on some ``rows`` of a problem, to refer to all of it."""
        runners_up = tuple(other.within(rows) for other in self.runners_up)
        return replace(self, rows=rows[self.rows], runners_up=runners_up)


def sample_size(p: int) -> int:
    """Return how many rows of a large table the start searches first, and CBI clusters."""
    return max(constants.SAMPLE_ROWS, constants.ROWS_PER_COLUMN * p)


@per_problem
def robust_start(problem: Problem) -> Start:
    """Return the robust start of a problem with one response.

    A large table is searched on a sample. If the sample leaves the choice in doubt, because there
    is a runner-up or a group that decides a coefficient, the search is repeated on a larger one.
    """
    count = sample_size(problem.p)
    most = min(constants.MOST_SAMPLE_ROWS, constants.MOST_SAMPLE_CELLS // problem.p)
    while 2 * count < problem.n and count < most:
        start = _start_on(problem, problem.sample(count), constants.CLOSE_ON_SAMPLE)
        if not (start.runners_up or start.influential):
            return start
        count = min(count * constants.SAMPLE_GROWTH, most)
    # A sample of over half the rows would save little, and add its own noise.
    rows = problem.sample(count if 2 * count < problem.n else problem.n)
    return _start_on(problem, rows, constants.CLOSE_CALL)


def _start_on(problem: Problem, rows: Rows, margins: tuple[float, float]) -> Start:
    """Make the start on some rows of a problem. ``margins`` are as in `choose`."""
    sample = problem.take(rows).without_case_weights()
    pools, apart = separate(sample, sample.h)
    separated = ~pools[-1]
    pools &= credible_rows(sample.x, sample.y, ~separated)
    candidates = candidate_fits(sample, pools)
    groups = propose_groups(sample, pools[-1], apart)
    tester = GroupTester(sample, candidates, pools, groups)

    def as_start(choice: Choice) -> Start:
        fit = choice.fit
        coefs, weights, abs_scaled = fit.coefs[0], fit.weights[0], np.abs(fit.scaled[0])
        # A separated group that came back has passed no test yet, so activation gives it one.
        sure = (weights > 0) & ~(choice.regained & separated)
        trusted = make_estimable(sample.x, sure, abs_scaled + separated * abs_scaled.max())
        if (trusted & (weights == 0)).any():
            coefs = wls(sample.x, sample.y, np.where(weights > 0, weights, trusted), coefs)
        return Start(
            rows,
            coefs,
            float(fit.scale[0, 0]),
            trusted,
            choice.barred & ~trusted,
            groups,
            [test.rows for test in choice.tests],
        )

    best, runners_up = choose(sample, candidates, tester, margins)
    return replace(as_start(best), runners_up=tuple(map(as_start, runners_up)))
