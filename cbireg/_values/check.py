"""Weigh the evidence on each proposed value, and decide which rows to leave out."""

import numpy as np

from cbireg._core import constants
from cbireg._core.effects import level_medians
from cbireg._core.types import Array, Mask, Rows
from cbireg._values.batches import find_batches
from cbireg._values.codes import is_nines
from cbireg._values.proposals import Proposal, propose
from cbireg._values.response import Pilot, Regression
from cbireg._values.suspects import Findings, Suspect, Variable
from cbireg._values.tail import Tail

_WITHIN_REACH = -2.0  # Below these log odds, what the other variables say changes no verdict.


@np.errstate(all="ignore")  # wild values overflow harmlessly
def check_values(regression: Regression, variables: list[Variable], checked: set[str]) -> Findings:
    """Find the wrong values in the ``checked`` ones among a model's variables."""
    proposals = [each for v in variables if v.name in checked for each in propose(v)]
    found = _judged(regression, proposals, variables) if proposals else Findings()
    batches = find_batches(regression, variables, checked, list(found.suspects))
    suspects = sorted([*found.suspects, *batches], key=lambda suspect: -len(suspect.rows))
    return found._replace(suspects=tuple(suspects))


def _judged(
    regression: Regression, proposals: list[Proposal], variables: list[Variable]
) -> Findings:
    suspects, doubts = list[Suspect](), list[Suspect]()
    judge = _Judge(regression, proposals, variables)
    verdicts = judge.log_odds()
    needed = judge.spare_kinds_of_row(verdicts)
    for proposal in proposals:
        odds = verdicts[proposal]
        suspects += proposal.suspects(odds > 0)
        if proposal.variable.response is None:
            repeated = proposal.column.is_code & (proposal.counts > 1)
            doubts += proposal.suspects(repeated & (odds <= 0) & (odds > constants.RIVAL_ODDS))
    return Findings(tuple(suspects), tuple(doubts), tuple(needed))


class _Judge:
    """Adds what the rest of their rows say to the odds of the proposed values."""

    def __init__(
        self, regression: Regression, proposals: list[Proposal], variables: list[Variable]
    ) -> None:
        self._proposals, self._variables = proposals, variables
        self._factors, (self._n, p) = regression.factors, regression.exog.shape
        self._levels = (*self._factors, *(regression.effects.codes if regression.effects else ()))
        asked, ordinary = np.zeros(self._n, dtype=bool), np.ones(self._n, dtype=bool)
        for each in proposals:
            is_odd = each.tail.excess[: len(each.odds)] > constants.STRAY_EXCESS
            is_odd |= each.column.is_code | (each.odds > constants.LEAST_STRAY_ODDS)
            asked[each.rows] = True
            ordinary[each.rows] &= ~is_odd[each.places]
        # If few rows are ordinary, the pilot takes the least doubtful of the others too.
        if np.count_nonzero(ordinary) < (fewest := min(max(self._n // 4, 2 * p + 2), self._n)):
            worst = np.full(self._n, -np.inf)
            for each in proposals:
                worst[each.rows] = np.maximum(worst[each.rows], each.odds[each.places])
            ordinary = worst <= np.sort(worst)[fewest - 1]
        self._asked = np.flatnonzero(asked)
        self._pilot = Pilot(regression, ordinary, self._asked)

    def log_odds(self) -> dict[Proposal, Array]:
        """Return the log odds that each value is wrong, less those at which it is left out."""
        found, has_response = {}, np.ones(self._n, dtype=bool)
        for each in self._proposals:
            if each.variable.response is not None:
                places = self._asked.searchsorted(each.rows)
                evidence = self._pilot.judge_response(places, each.places, each.variable.response)
                found[each] = np.where(each.column.is_code, each.column.log_odds(evidence), -np.inf)
                has_response[each.rows] &= found[each][each.places] <= 0
        for each in self._proposals:
            if each not in found:
                found[each] = self._of_regressor(each, has_response)
        for each, odds in found.items():
            for value in each.variable.handled:
                odds[each.tail.values[: len(odds)] == value] = -np.inf
            self._spare_far_levels(each, odds)
        return found

    def _of_regressor(self, proposal: Proposal, has_response: Mask) -> Array:
        column, size = proposal.column, len(proposal.odds)
        evidence, cost = np.zeros(size), np.zeros(size)
        heard = has_response[proposal.rows]
        if len(rows := proposal.rows[heard]):
            values, numbers = np.unique(proposal.places[heard], return_inverse=True)
            others = [
                (other.variable.columns, shared)
                for other in self._proposals
                if other.variable is not proposal.variable
                and (shared := _among(rows, other.rows)).any()
            ]
            places = self._asked.searchsorted(rows)
            verdict = self._pilot.judge(places, numbers, proposal.variable.columns, others)
            evidence[values], cost[values] = verdict.evidence, verdict.cost
        strays = ~column.is_code
        cost = np.where(strays, cost + constants.STRAY_MARGIN, constants.CODE_COST * cost)
        # A regressor with a long tail nearly always needs a log, so a response that fails to keep
        # up with it says less there, except of a value that is written like a code.
        length = max(proposal.tail.widening / constants.LONG_TAIL, 1)
        unmarked = slice(len(proposal.tail.chances), None)
        evidence[unmarked] = np.minimum(evidence[unmarked], evidence[unmarked] / length)
        cost[unmarked] += np.log(length)
        odds = column.log_odds(evidence) - cost
        if (odds[strays] > _WITHIN_REACH).any():
            odds = column.log_odds(evidence - self._corroboration(proposal) * strays) - cost
            odds = _in_order(
                odds, proposal.tail.excess, strays, confirmed=evidence < constants.CONFIRMED
            )
        for place in range(1, len(proposal.tail.chances)):  # 7, 8 and 9 are codes together
            is_next = abs(proposal.tail.values[place] - proposal.tail.values[place - 1]) == 1
            if is_next and evidence[place] > constants.CONFIRMED:
                odds[place] = max(odds[place - 1 : place + 1])
        return np.where((odds <= 0) & (evidence < constants.RIVAL_EVIDENCE), -np.inf, odds)

    def _spare_far_levels(self, proposal: Proposal, odds: Array) -> None:
        """Keep the values that are far out only as their level is, unless they are nines."""
        if not (self._levels and (odds > 0).any()):
            return
        wrong = odds[proposal.places] > 0
        rows, places = proposal.rows[wrong], proposal.places[wrong]
        values, near = proposal.variable.values, np.zeros(len(rows), dtype=bool)
        reach = constants.WITHIN_LEVEL * np.abs(
            values[rows] - proposal.variable.ranked[self._n // 2]
        )
        for levels in self._levels:
            some = np.isin(levels, levels[rows], kind="table")
            medians = level_medians(values[some], levels[some], int(levels.max()) + 1)
            near |= np.abs(values[rows] - medians[levels[rows]]) < reach
        for place in np.flatnonzero(2 * np.bincount(places, near, len(odds)) > proposal.counts):
            if not is_nines(proposal.tail.values[place]):
                odds[place] = -np.inf

    def _corroboration(self, proposal: Proposal) -> Array:
        """Return the log likelihood ratio for each value's being true, from its row's other values.

        A city with the most people has the most schools too, while a typo falls on any row. Let a
        share a of the rows lie as far out as the value, and a share t as far out as the row's value
        of another variable. Beside a typo, t is uniform. Beside a true value it is so half of the
        time, and otherwise has the density a (1 + a) / (t + a)² in one of the variables, or
        if that is likelier in each of them.
        """
        others = (each for each in self._variables if each is not proposal.variable)
        shares = np.array([self._share_beyond(other, proposal.rows) for other in others])
        own = (np.cumsum(proposal.counts) / self._n)[proposal.places]
        densities = own * (1 + own) / np.square(shares + own)
        in_one, in_each = np.log(0.5 + 0.5 * densities.mean(axis=0)), np.log(0.5 + 0.5 * densities)
        logs = np.maximum(in_one, in_each.sum(axis=0))
        return np.asarray(np.bincount(proposal.places, logs) / proposal.counts)

    def _share_beyond(self, variable: Variable, rows: Rows) -> Array:
        """Return the share of a variable's values that lie as far out as each row's, either way."""
        values = variable.values[rows]
        below = variable.ranked.searchsorted(values, "right")
        above = self._n - variable.ranked.searchsorted(values)
        share = np.minimum(2 * np.minimum(below, above) / self._n, 1)
        for each in self._proposals:
            if each.variable is variable and each.column.is_code.any():  # a code is not far out
                share[np.isin(values, each.tail.values[: len(each.odds)][each.column.is_code])] = 1
        return np.asarray(share)

    def spare_kinds_of_row(self, verdicts: dict[Proposal, Array]) -> list[Suspect]:
        """Keep the values that mark a kind of row, however far off the trend those rows lie.

        A zero in many rows does so, as does the top bracket of an income, and both are left for the
        rival to doubt. So does a value that just one level of a factor has, like the dose in one
        arm of a trial. The ``verdicts`` are changed in place.
        Return the values so kept that are written like codes.
        """
        coded: list[Suspect] = []
        repeated = [
            (each, place)
            for each, odds in verdicts.items()
            for place in np.flatnonzero((odds > 0) & (each.counts > 2))
        ]
        if not repeated:
            return coded
        doubted = {each.name: np.zeros(self._n, dtype=bool) for each in self._variables}
        for each, odds in verdicts.items():
            doubted[each.variable.name][each.rows] |= odds[each.places] > constants.DOUBTED_ODDS
        for each, place in repeated:
            rows = each.rows[each.places == place]
            if len(rows) > _most_share(each.tail, int(place)) * self._n:
                verdicts[each][place] = 0
            elif each.variable.columns and self._is_a_level(each.variable, rows, doubted):
                verdicts[each][place] = -np.inf
                if is_nines(each.tail.values[place]):
                    coded += each.suspects(np.arange(len(each.odds)) == place)
        return coded

    def _is_a_level(self, variable: Variable, rows: Rows, doubted: dict[str, Mask]) -> bool:
        """Tell whether some rows are just those of one level, or of another regressor's true value.

        Rows with a ``doubted`` value may be exceptions, and so may a few at the variable's ends.
        """
        others = [v for v in self._variables if v.columns and v is not variable]
        pairs = [(other.values, rows[~doubted[other.name][rows]]) for other in others]
        for values, sure in (*pairs, *((levels, rows) for levels in self._factors)):
            if 2 * len(sure) > len(rows) and (values[sure] == values[sure[0]]).all():
                rest = variable.values[(values == values[sure[0]]) & ~doubted[variable.name]]
                if 10 * len(rest) < len(rows) and np.isin(rest, variable.ranked[[0, -1]]).all():
                    return True
        return False


def _most_share(tail: Tail, place: int) -> float:
    """Return the share of the rows above which one of a tail's values marks a kind of row."""
    value = tail.values[place]
    if value == 0:
        return constants.COMMON_ZERO
    # A dose is a round number, and has about as many rows as the other doses.
    is_dose = float(f"{value:.2g}") == value and tail.counts[place] <= 2 * tail.usual_count
    if place >= len(tail.chances) and (is_dose or tail.excess[place] < constants.FAR_EXCESS):
        return constants.COMMON_BRACKET
    return 1.0


def _in_order(odds: Array, excess: Array, strays: Mask, confirmed: Mask) -> Array:
    """Make the verdicts on a tail's strays agree with how far out they lie.

    A value just beyond a wrong one is wrong too, unless the response has ``confirmed`` it. But a
    value is not far out if a third of the values up to it are true, or if a true one is as far.
    """
    size, places = len(odds), np.arange(len(odds))
    decided = np.where(confirmed | ~strays | (odds > 0), places, size - 1)
    inner = np.minimum.accumulate(decided[::-1])[::-1]
    odds = np.where(strays[inner], np.maximum(odds, odds[inner]), odds)
    odds[strays & (3 * np.cumsum(odds <= 0) > places)] = -np.inf
    kept = np.append(excess[:size][odds <= 0], excess[size : size + 1].sum())
    next_kept = kept[np.cumsum(odds <= 0) - (odds <= 0)]
    return np.where(strays & (excess[:size] < constants.STRAY_LEAD * next_kept), -np.inf, odds)


def _among(rows: Rows, others: Rows) -> Mask:
    """Mark the rows that are among some others, which are in order."""
    return np.asarray(others[np.minimum(others.searchsorted(rows), len(others) - 1)] == rows)
