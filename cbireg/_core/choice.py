"""The choice among the candidates for the start, and the fits that nearly won."""

from dataclasses import dataclass

import numpy as np

from cbireg._core import constants
from cbireg._core.evidence import scores
from cbireg._core.group_tests import GroupTest, GroupTester
from cbireg._core.irls import Fits
from cbireg._core.moves import differ
from cbireg._core.problem import Problem
from cbireg._core.types import Mask


@dataclass(frozen=True)
class Choice:
    """A fit, with the tests of the influential groups that it keeps."""

    fit: Fits
    barred: Mask  # the groups left out on a lowered threshold, which activation would let back in
    regained: Mask  # rows that came back once a group was left out
    tests: list[GroupTest]

    @property
    def strength(self) -> float:
        """The strongest evidence against one of its groups."""
        return max((test.strength for test in self.tests), default=0.0)


def choose(
    problem: Problem, candidates: Fits, tester: GroupTester, margins: tuple[float, float]
) -> tuple[Choice, list[Choice]]:
    """Take the candidate of lowest score, and leave out the groups that other rows contradict.

    Also return the runners-up: fits that differ, and lost by less than the ``margins``, which are
    for the score and for the evidence against a group.
    """
    score_margin, evidence_margin = margins
    first, *close = _best_distinct(problem, candidates, score_margin)
    *earlier, best = _drop_contradicted(tester, first)
    # A runner-up keeps a group that was only just contradicted, or had nearly the best score.
    others = [choice for choice in reversed(earlier) if choice.strength <= evidence_margin]
    others += [_drop_contradicted(tester, fit)[-1] for fit in close]
    return best, [other for other in others if differ(problem, best.fit, other.fit)]


def _best_distinct(problem: Problem, candidates: Fits, margin: float) -> list[Fits]:
    """Return the best candidate, then those within ``margin`` sqrt(n) of it that are new fits."""
    scored = scores(problem, candidates)
    best, *others = np.argsort(scored, kind="stable")
    distinct = [candidates.take(best)]
    for place in others:
        if scored[place] <= scored[best] + margin * np.sqrt(problem.n):
            fit = candidates.take(place)
            if all(differ(problem, better, fit) for better in distinct):
                distinct.append(fit)
    return distinct


def _drop_contradicted(tester: GroupTester, fit: Fits) -> list[Choice]:
    """Drop the most contradicted group while there is one; return every stage."""
    barred = np.zeros(fit.weights.shape[1], dtype=bool)
    stages = [Choice(fit, barred, barred, tester.test(fit, barred))]
    # Two groups that exclude each other could take turns for ever.
    while stages[-1].strength > 1 and len(stages) <= constants.MOST_GROUPS:
        worst = max(stages[-1].tests, key=lambda test: test.strength)
        barred = barred | worst.to_bar
        regained = (worst.without.weights[0] > 0) & (fit.weights[0] == 0)
        stages.append(Choice(worst.without, barred, regained, tester.test(worst.without, barred)))
    return stages
