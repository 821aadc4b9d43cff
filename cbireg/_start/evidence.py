"""Decide whether the other rows contradict a separated group that a fit keeps.

A group that lies far out in the regressors pulls the fit through itself, so its own residuals show
nothing. The other rows can show it: if the group is wrong, their residuals follow the change that
leaving it out would make. `GroupTester` tests that, and the functions before it are its statistics.
"""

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

_CLIPPED_VARIANCE = 0.7102  # of a standard normal that is clipped at Huber's 1.345


def trend_statistic(scaled: Array, change: Array, p: int) -> Array:
    """Return a z statistic for the regression of m scaled residuals on a change in fitted values.

    Both arrays have the m rows on their last axis, and p is the number of coefficients. Let c be
    the change, and q the residuals about their median, clipped at 1.345. Both are centred, and e is
    the residual of q on c. Then::

        z = sum(q c) / sqrt((sum(q² c²) + sum(c²) sum(e²) / (m - p)) / 2)

    The variance in the denominator is the mean of the sandwich estimate and the usual one. So z
    stays below sqrt(2k) where k rows carry the change, and neither a few rows nor unequal variances
    can make it large.
    """
    c, q = _centred(scaled, change)
    cross = np.vecdot(q, c)
    usual = np.maximum(np.vecdot(c, c) * np.vecdot(q, q) - cross**2, 0) / max(c.shape[-1] - p, 1)
    return cross / np.sqrt((np.vecdot(q * c, q * c) + usual) / 2 + 1e-300)


def own_evidence(scaled: Array, change: Array) -> float:
    """Return how strongly a group's own rows follow the fit that keeps them, as a z statistic.

    ``scaled`` are their residuals from the fit without them, and ``change`` is what keeping them
    adds to their fitted values. This is their `trend_statistic`, but at most the z that errors of
    the other rows' scale would give, sum(q c) / sqrt(E[q²] sum(c²)). Two rows always lie on a line,
    and would otherwise vouch for themselves however close together they are.
    """
    c, q = _centred(scaled, change)
    at_known_scale = q @ c / np.sqrt(_CLIPPED_VARIANCE * c @ c + 1e-300)
    return float(min(trend_statistic(scaled, change, 1), at_known_scale))


def _centred(scaled: Array, change: Array) -> tuple[Array, Array]:
    """Return the c and q of `trend_statistic`."""
    q = np.clip(scaled - median(scaled)[..., None], -HUBER_TUNING, HUBER_TUNING)
    return change - change.mean(axis=-1, keepdims=True), q - q.mean(axis=-1, keepdims=True)


def most_to_ask(count: int) -> float:
    """Return the highest threshold that m other rows can be asked to reach: sqrt(m) - 2, or 1.

    Their `trend_statistic` is about sqrt(m) at best. It falls short of that by chance, and further
    if one of them is an outlier.
    """
    return max(np.sqrt(count) - constants.EVIDENCE_SHORTFALL, 1)


def needed_evidence(threshold: float, in_favour: float, n: int, share: float) -> float:
    """Return the z that it takes to leave out a group: sqrt(threshold² + g² + n s² / 2).

    g is ``in_favour`` if that is positive. It is the group's `own_evidence`,
    which is large if they are strung out along the fit. s is the ``share`` of the n rows that would
    be lost, so a larger group needs more evidence.
    """
    for_size = constants.GROUP_COST * n * max(share, 0) ** 2
    return float(np.sqrt(threshold**2 + max(in_favour, 0) ** 2 + for_size))


def is_tight(scaled: Array) -> bool:
    """Tell whether a group's scaled residuals vary much less than real errors do.

    Their standard deviation must be below 0.6, and below 1 in a chi-square test at the 1% level.
    Copied or invented rows look like that.
    """
    count, variance = len(scaled), float(scaled.var())
    if count < 3 or not variance < constants.TIGHT_SPREAD**2:
        return False
    return bool(special.chdtr(count - 1, count * variance) < constants.TIGHT_LEVEL)


def is_treatment(problem: Problem, rest: Mask) -> bool:
    """Tell whether the rows outside ``rest`` look like one arm of a designed experiment.

    That is so if they are many, and some regressors have only two values without them. Two values
    fix a slope but cannot show whether the line goes on, so the other rows cannot check such a
    group. A missing-value code in a 0/1 column looks similar, but it is in few rows and in one
    column.
    """
    share = 1 - rest.mean()
    if 2 * share <= constants.TREATMENT_SHARE:  # it is too small, whatever its regressors
        return False
    # A few of the other rows show that most columns have three values, which spares a large table.
    few, reduced = np.flatnonzero(rest)[: constants.SAMPLE_ROWS], 0
    for part in (problem.z, problem.d):
        columns = part[:, ~has_three_values(part[few])]
        reduced += (has_three_values(columns) & ~has_three_values(columns[rest])).sum()
    return bool(share * reduced > constants.TREATMENT_SHARE)


def within_range(x: Array, known: Array) -> Mask:
    """Mark the rows whose leverage x'(K'K)^-1 x is at most that of a row of ``known`` K."""
    everything = np.ones(len(known))
    return leverages(known, everything, x) <= leverages(known, everything).max() * (1 + 1e-9)


def credible_rows(x: Array, y: Array, ordinary: Mask) -> Mask:
    """Mark the rows whose regressors could be measurements, and are not codes such as 1e9.

    ``x`` is (n, p) and ``y`` is (q, n), both standardized. Let a row's length be its largest |x|.
    Among the lengths beyond those of the ``ordinary`` rows, let e be the last before a jump by a
    factor of 3,000. Without such a jump, every row is credible. With one, a row is credible if::

        length <= 3,000 e r

    r is the row's |y| over the largest ordinary |y|, held between 1 and 3,000. It is there because
    a true value so far out would show in the response.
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
class GroupTest:
    """The outcome of testing one group against the other rows."""

    rows: Mask  # the whole group
    without: Fits  # the fit to the other rows
    strength: float  # the statistic over what is needed: above 1, the group is contradicted
    to_bar: Mask  # the rows to bar if the group is left out, when its threshold was lowered


class GroupTester:
    """Tests the groups that were proposed for one problem, for any fit that is given to `test`.

    The ``candidates`` serve as starts for the fits without a group.
    """

    def __init__(self, problem: Problem, candidates: Fits, pools: Mask, groups: list[Mask]) -> None:
        self._problem, self._candidates, self._groups = problem, candidates, groups
        self._pools, self._core = pools, pools[-1]

    def test(self, fit: Fits, barred: Mask) -> list[GroupTest]:
        """Test each group that a fit keeps and depends on. No refit may use the ``barred`` rows."""
        usable = self._pools[0] & ~barred
        return [
            self._test(fit, self._refit(fit, usable & ~group), group, remote)
            for group, remote in self._influential(fit)
        ]

    def _influential(self, fit: Fits) -> list[tuple[Mask, bool]]:
        """Return the groups that the fit keeps and depends on, each with whether it is remote.

        `Move.influential` and `Move.remote` define those. Groups whose kept rows are the same count
        once.
        """
        kept, distinct = fit.weights[0] > 0, dict[bytes, Mask]()
        for group in self._groups:
            if (kept & group).any() and np.sum(kept & ~group) > self._problem.p + 1:
                distinct.setdefault((kept & group).tobytes(), group)
        if not distinct:
            return []
        moves = Moves(self._problem, fit)
        found = [(group, moves.without(kept & group)) for group in distinct.values()]
        return [(group, move.remote) for group, move in found if move.influential]

    def _refit(self, fit: Fits, pool: Mask) -> Fits:
        """Fit a pool of rows from two starts, and return the fit of lower cost.

        The starts are the given fit, and the candidate whose cost on that pool is lowest.
        """
        problem, candidates = self._problem, self._candidates
        best = candidates.take(int(candidate_costs(problem, candidates, pool).argmin()))
        if (self._pools == pool).all(axis=1).any() and not best.weights[0, ~pool].any():
            return best  # the candidates have searched this pool already
        coefs, scales = np.vstack([fit.coefs, best.coefs]), np.vstack([fit.scale, best.scale])
        refits = refine(problem, coefs, scales, pool[None])
        return refits.take(int(candidate_costs(problem, refits, pool).argmin()))

    def _test(self, fit: Fits, without: Fits, group: Mask, remote: bool) -> GroupTest:
        """Weigh the evidence against a group, given the ``fit`` with it and the fit ``without`` it.

        If the group pulls the fit away from the other rows, their residuals follow the change in
        fitted values between the two fits. Their `trend_statistic` measures that, and the strength
        of the test is its ratio to the `needed_evidence`. That statistic cannot be large for few
        rows, so the threshold is at most `most_to_ask`.
        """
        problem = self._problem
        kept, kept_without = fit.weights[0] > 0, without.weights[0] > 0
        members, others = kept & group, kept & ~group
        to_bar = np.zeros(problem.n, dtype=bool)
        if self._is_exempt(members, without, remote):
            return GroupTest(group, without, 0.0, to_bar)
        threshold = constants.GROUP_EVIDENCE
        if self._is_suspect(fit, without, group):
            threshold = constants.TIGHT_EVIDENCE
            to_bar = group & _alike(without, members)
            # Ordinary rows that the fit rejects for such a group's sake are evidence too.
            others |= kept_without & self._core & ~group
        others &= _has_residual(problem, fit) & _has_residual(problem, without)
        threshold = min(threshold, most_to_ask(int(others.sum())))
        change = problem.x @ (without.coefs - fit.coefs)[0, 0]
        against = trend_statistic(fit.scaled[0, others], change[others], problem.p)
        in_favour = own_evidence(without.scaled[0, members], -change[members])
        needed = needed_evidence(threshold, in_favour, problem.n, kept.mean() - kept_without.mean())
        return GroupTest(group, without, float(against / needed), to_bar)

    def _is_exempt(self, members: Mask, without: Fits, remote: bool) -> bool:
        """Tell whether a group is kept without a test.

        It is kept if it is neither remote nor far from the other rows' fit, if it looks like one
        arm of an experiment, or if some coefficient cannot be estimated without it.
        """
        outlying = median(np.abs(without.scaled[0, members])) > BISQUARE_TUNING
        if not (outlying or remote) or is_treatment(self._problem, ~members):
            return True
        return bool((missing_rank(self._problem.x, without.weights[0] > 0) & members).any())

    def _is_suspect(self, fit: Fits, without: Fits, group: Mask) -> bool:
        """Tell whether less evidence than usual is enough to leave a group out, and to bar it.

        Most separated groups in real tables are sound. One is suspect if it is tight, or if it
        makes the fit reject another group. A group of over a third of the rows is never suspect.
        """
        kept = fit.weights[0] > 0
        members = kept & group
        if members.mean() > constants.MOST_SUSPECT_SHARE:
            return False
        if self._excludes_another(members, kept & ~members, (without.weights[0] > 0) & ~kept):
            return True
        return any(
            is_tight((f.scaled * f.scale / without.scale)[0, members]) for f in (fit, without)
        )

    def _excludes_another(self, members: Mask, others: Mask, regained: Mask) -> bool:
        """Tell whether a group makes the fit reject another, which lies still farther out.

        ``regained`` are the rows that get weight once the group's ``members`` are left out. At
        least two of them must be separated, and all of those must have more leverage than any
        member.
        """
        regained = regained & ~self._core
        if np.count_nonzero(regained) < 2:
            return False
        remoteness = leverages(self._problem.x, others)
        return bool(remoteness[regained].min() > remoteness[members].max())


def _has_residual(problem: Problem, fit: Fits) -> Mask:
    """Mark the rows whose hat value in a fit is below 0.95.

    A row that fixes a coefficient almost alone has no residual to speak of. Its fitted value
    changes so much in a refit that it would swamp the other rows in the `trend_statistic`.
    """
    return fit.weights[0] * leverages(problem.x, fit.weights[0]) < constants.MOST_HAT_VALUE


def _alike(without: Fits, members: Mask) -> Mask:
    """Mark the rows whose residuals from a fit are like those of most of a group's ``members``.

    A sound row may lie beyond the same gap as a bad group, and must not be barred with it.
    """
    scaled = without.scaled[0]
    spread = max(float(mad(scaled[members])), 1)
    return np.abs(scaled - median(scaled[members])) <= BISQUARE_TUNING * spread
