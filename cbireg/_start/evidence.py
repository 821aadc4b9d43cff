"""Test each separated group that a fit keeps against the other rows."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cbireg._core import constants
from cbireg._core.cases import median
from cbireg._core.irls import Fits
from cbireg._core.linalg import has_three_values, leverages, missing_rank
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING, HUBER_TUNING
from cbireg._core.scale import FLOOR, mad
from cbireg._core.types import Array, Mask
from cbireg._start.candidates import candidate_costs, refine
from cbireg._start.moves import Moves
from cbireg._start.separation import find_missing_codes


def trend_statistic(scaled: Array, change: Array, p: int) -> Array:
    """Return z for the slope of m scaled residuals on a change in fitted values (last axis).

    With c the change and q the residuals about their median clipped at 1.345, both centred, and
    e what c leaves of q::

        z = sum(q c) / sqrt((sum(q² c²) + sum(c²) sum(e²) / (m - p)) / 2)

    That is the mean of the sandwich variance and the usual one. So z stays below sqrt(2k) where
    k rows carry the change, and neither a few rows nor unequal variances can make it large.
    """
    c = change - change.mean(axis=-1, keepdims=True)
    q = np.clip(scaled - median(scaled)[..., None], -HUBER_TUNING, HUBER_TUNING)
    q -= q.mean(axis=-1, keepdims=True)
    cross = np.vecdot(q, c)
    usual = np.maximum(np.vecdot(c, c) * np.vecdot(q, q) - cross**2, 0) / max(c.shape[-1] - p, 1)
    return cross / np.sqrt((np.vecdot(q * c, q * c) + usual) / 2 + 1e-300)


def needed_evidence(threshold: float, in_favour: float, n: int, share: float) -> float:
    """Return the z that it takes to leave out a group: sqrt(threshold² + g² + n s² / 2).

    g is the `trend_statistic` of the group's own rows ``in_favour`` of the fit, if it is positive,
    and s the ``share`` of the n rows that would be lost.
    """
    for_size = constants.GROUP_COST * n * max(share, 0) ** 2
    return float(np.sqrt(threshold**2 + max(in_favour, 0) ** 2 + for_size))


def is_tight(scaled: Array) -> bool:
    """Tell whether a group's scaled residuals vary much less than errors do, and not by chance."""
    count, variance = len(scaled), float(scaled.var())
    if count < 3 or not variance < constants.TIGHT_SPREAD**2:
        return False
    return bool(special.chdtr(count - 1, count * variance) < constants.TIGHT_LEVEL)


def is_treatment(problem: Problem, rest: Mask) -> bool:
    """Tell whether a large group holds the only third value of some regressors.

    Two values fix a slope but cannot show that it goes on, so the rest cannot check such a group.
    A code in a 0/1 column looks alike, but is in few rows and one column.
    """
    share = 1 - rest.mean()
    if 2 * share <= constants.TREATMENT_SHARE:  # however many regressors it holds
        return False
    columns = np.hstack([problem.z, problem.d])
    reduced = has_three_values(columns) & ~has_three_values(columns[rest])
    return bool(share * reduced.sum() > constants.TREATMENT_SHARE)


def within_range(x: Array, known: Array) -> Mask:
    """Mark the rows of ``x`` that are no more remote than some row of the regressors ``known``."""
    everything = np.ones(len(known))
    return leverages(known, everything, x) <= leverages(known, everything).max() * (1 + 1e-9)


def credible_rows(x: Array, y: Array, ordinary: Mask) -> Mask:
    """Mark all rows but those with a code in x: a value far beyond the next, and y not so.

    Even if the other rows cannot fix the slope, a true value so far out would show in y. With e the
    last max(|x|) before a jump of 3,000 times, a row is credible if its own is at most 3,000 e r,
    where r is its |y| over the largest ordinary one, and at least 1.
    """
    lengths = np.abs(x).max(axis=1)
    tail = np.sort(lengths[lengths >= lengths[ordinary].max()])
    edges = tail[:-1][tail[1:] > constants.EXTREME * tail[:-1]]
    if not len(edges):
        return np.ones(len(x), dtype=bool)
    heights = np.abs(y).max(axis=0)
    response_ratio = np.clip(heights / max(heights[ordinary].max(), FLOOR), 1, constants.EXTREME)
    return lengths <= constants.EXTREME * edges[0] * response_ratio


@dataclass(frozen=True)
class SeparatedGroup:
    """Rows that stand apart from the others."""

    rows: Mask
    coded: bool = False  # whether they repeat a far value of one regressor


@dataclass(frozen=True)
class GroupTest:
    """The evidence against an influential group."""

    rows: Mask  # the whole group
    without: Fits  # the fit to the other rows
    strength: float  # the statistic over what is needed: above 1, the group is contradicted
    to_bar: Mask  # if the group has a lowered threshold, its rows that get no trial in activation


class GroupTester:
    """Tests the groups of one problem. The ``candidates`` are starts for the fits without them.

    The groups are each code, the separated groups that pull hardest, and all of those as one. The
    core is the smallest pool: the rows in no separated group.
    """

    def __init__(self, problem: Problem, candidates: Fits, pools: Mask, separated: Mask) -> None:
        self._problem, self._candidates = problem, candidates
        self._pools, self._core = pools, pools[-1]
        codes = find_missing_codes(problem.regressors, problem.unweigh(problem.y[0]))
        found = [SeparatedGroup(code.rows, coded=True) for code in codes]
        found += map(SeparatedGroup, [*separated[: constants.MOST_GROUPS], ~self._core])
        # The rows that alone determine some coefficient have nothing to be tested against.
        self.groups = [
            SeparatedGroup(group.rows & ~missing_rank(problem.x, ~group.rows), group.coded)
            for group in found
            if group.rows.any()
        ]

    def test(self, fit: Fits, barred: Mask) -> list[GroupTest]:
        """Test each influential group that the fit keeps. No fit may use the ``barred`` rows."""
        usable = self._pools[0] & ~barred
        return [
            self._test(fit, self._refit(fit, usable & ~group.rows), group, remote)
            for group, remote in self._influential(fit)
        ]

    def _influential(self, fit: Fits) -> list[tuple[SeparatedGroup, bool]]:
        """Return each influential group that the fit keeps, once, and whether it is remote."""
        kept, distinct = fit.weights[0] > 0, dict[bytes, SeparatedGroup]()
        for group in self.groups:
            if (kept & group.rows).any() and np.sum(kept & ~group.rows) > self._problem.p + 1:
                distinct.setdefault((kept & group.rows).tobytes(), group)
        if not distinct:
            return []
        moves = Moves(self._problem, fit)
        found = [(group, moves.without(kept & group.rows)) for group in distinct.values()]
        return [(group, move.remote) for group, move in found if move.influential]

    def _refit(self, fit: Fits, pool: Mask) -> Fits:
        """Fit a pool from the fit and from the best candidate there, and keep the better."""
        problem, candidates = self._problem, self._candidates
        best = candidates.take(int(candidate_costs(problem, candidates, pool).argmin()))
        if (self._pools == pool).all(axis=1).any() and not best.weights[0, ~pool].any():
            return best  # the candidates have searched this pool already
        coefs, scales = np.vstack([fit.coefs, best.coefs]), np.vstack([fit.scale, best.scale])
        refits = refine(problem, coefs, scales, pool[None])
        return refits.take(int(candidate_costs(problem, refits, pool).argmin()))

    def _test(self, fit: Fits, without: Fits, group: SeparatedGroup, remote: bool) -> GroupTest:
        """Ask whether the other rows' residuals follow the change that dropping the group makes.

        If they do, the group was pulling the fit away from them. Their `trend_statistic` must
        exceed the `needed_evidence`.
        """
        problem = self._problem
        kept, kept_without = fit.weights[0] > 0, without.weights[0] > 0
        members, others = kept & group.rows, kept & ~group.rows
        to_bar = np.zeros(problem.n, dtype=bool)
        if self._is_exempt(members, without, remote):
            return GroupTest(group.rows, without, 0.0, to_bar)
        threshold = self._threshold(fit, without, group)
        if threshold < constants.GROUP_EVIDENCE:
            to_bar = group.rows if group.coded else group.rows & _alike(without, members)
            # Ordinary rows that the fit rejects for such a group's sake are evidence too.
            others |= kept_without & self._core & ~group.rows
        others &= _has_residual(problem, fit) & _has_residual(problem, without)
        threshold = min(threshold, constants.SURE_CORRELATION * np.sqrt(others.sum()))
        change = problem.x @ (without.coefs - fit.coefs)[0, 0]
        against = trend_statistic(fit.scaled[0, others], change[others], problem.p)
        in_favour = 0.0  # a code hides a regressor, so its rows follow the slopes by accident
        if not group.coded:
            in_favour = float(trend_statistic(without.scaled[0, members], -change[members], 1))
        needed = needed_evidence(threshold, in_favour, problem.n, kept.mean() - kept_without.mean())
        return GroupTest(group.rows, without, float(against / needed), to_bar)

    def _is_exempt(self, members: Mask, without: Fits, remote: bool) -> bool:
        """Tell whether a group is near the others' fit, a treatment, or needed by a coefficient."""
        outlying = median(np.abs(without.scaled[0, members])) > BISQUARE_TUNING
        if not (outlying or remote) or is_treatment(self._problem, ~members):
            return True
        return bool((missing_rank(self._problem.x, without.weights[0] > 0) & members).any())

    def _threshold(self, fit: Fits, without: Fits, group: SeparatedGroup) -> float:
        """Return how many standard errors of evidence it takes to leave out this kind of group."""
        kept = fit.weights[0] > 0
        members = kept & group.rows
        if members.mean() > constants.MOST_SUSPECT_SHARE:
            return constants.GROUP_EVIDENCE
        if self._excludes_another(members, kept & ~members, (without.weights[0] > 0) & ~kept):
            return constants.TIGHT_EVIDENCE
        if group.coded:
            return constants.CODE_EVIDENCE
        if any(is_tight((f.scaled * f.scale / without.scale)[0, members]) for f in (fit, without)):
            return constants.TIGHT_EVIDENCE
        return constants.GROUP_EVIDENCE

    def _excludes_another(self, members: Mask, others: Mask, regained: Mask) -> bool:
        """Tell whether dropping a group brings back several separated rows, all farther out."""
        regained = regained & ~self._core
        if np.count_nonzero(regained) < 2:
            return False
        remoteness = leverages(self._problem.x, others)
        return bool(remoteness[regained].min() > remoteness[members].max())


def _has_residual(problem: Problem, fit: Fits) -> Mask:
    """Mark all rows but those that alone fix a coefficient, whose change would swamp the rest."""
    return fit.weights[0] * leverages(problem.x, fit.weights[0]) < constants.MOST_HAT_VALUE


def _alike(without: Fits, members: Mask) -> Mask:
    """Mark the rows as far off a fit as most members are. A sound row may share their gap."""
    scaled = without.scaled[0]
    spread = max(float(mad(scaled[members])), 1)
    return np.abs(scaled - median(scaled[members])) <= BISQUARE_TUNING * spread
