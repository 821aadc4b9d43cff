"""The values that the columns alone give reason to doubt."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbireg._core import constants
from cbireg._core.types import Array, Mask, Rows
from cbireg._values.column import Column
from cbireg._values.suspects import Suspect, Variable
from cbireg._values.tail import Tail, find_tails


@dataclass(frozen=True, eq=False)
class Proposal:
    """The values at one end of a variable that may be wrong, from that end inward."""

    variable: Variable
    tail: Tail
    column: Column
    odds: Array  # the log odds that each is wrong, by the column alone

    @property
    def counts(self) -> Rows:
        """The number of rows that have each of those values."""
        return self.tail.counts[: self.tail.proposed]

    @cached_property
    def rows(self) -> Rows:
        """The rows that have one of those values."""
        values, last = self.variable.values, self.tail.values[self.tail.proposed - 1]
        return np.flatnonzero(values <= last if self._way > 0 else values >= last)

    @cached_property
    def places(self) -> Rows:
        """Which of the values each of those rows has."""
        values = self.tail.values[: self.tail.proposed]
        return np.searchsorted(self._way * values, self._way * self.variable.values[self.rows])

    @property
    def _way(self) -> int:
        """1 at the lower end of the variable, and -1 at the upper."""
        return 1 if self.tail.values[0] == self.variable.ranked[0] else -1

    def suspects(self, wrong: Mask) -> list[Suspect]:
        """Return one `Suspect` for each code among the ``wrong`` values, and one for the strays."""
        if not wrong.any():
            return []
        is_code, found = self.column.is_code, []
        codes = [np.arange(len(wrong)) == place for place in np.flatnonzero(wrong & is_code)]
        for chosen in (*codes, wrong & ~is_code):
            if len(rows := self.rows[chosen[self.places]]):
                values = self.variable.values[rows]
                found.append(Suspect(self.variable.name, rows, values, bool(is_code[chosen][0])))
        return found


def propose(variable: Variable) -> Iterator[Proposal]:
    """Yield those of a variable's two ends on which the response is worth hearing.

    A response is checked only for codes. The fit sees any other wrong response in its residual.
    """
    is_regressor = variable.response is None
    for tail in find_tails(variable.ranked, strays=is_regressor):
        if not (tail.chances or tail.counts[0] > 1 or _can_pull(tail, variable.ranked)):
            continue
        column = Column(tail)
        least = constants.LEAST_CODE_ODDS if is_regressor else constants.LEAST_RESPONSE_ODDS
        odds = column.log_odds()
        if (odds > np.where(column.is_code, least, constants.LEAST_STRAY_ODDS)).any():
            yield Proposal(variable, tail, column, odds)


def _can_pull(tail: Tail, ranked: Array) -> bool:
    """Tell whether a tail's proposed values are far enough, or many enough, to matter."""
    if tail.excess[0] > constants.FAR_EXCESS:
        return True
    median = ranked[len(ranked) // 2]
    own = np.square(tail.values[: tail.proposed] - median) @ tail.counts[: tail.proposed]
    centred = ranked - median
    return bool(own > constants.LEAST_PULL * (centred @ centred))


@np.errstate(all="ignore")  # wild values overflow harmlessly
def possible_codes(values: Array, least_odds: float = constants.DOUBTED_ODDS) -> list[float]:
    """Return those of a column's finite values that the column alone suggests are codes."""
    found = []
    for tail in find_tails(np.sort(values[np.isfinite(values)]), strays=True):
        column = Column(tail)
        if column.is_code.any():
            likely = column.is_code & (column.log_odds() > least_odds)
            # Without the digits of a code, a heap that is not far out may be a floor or a ceiling.
            likely[len(tail.chances) :] &= tail.excess[0] > constants.FAR_EXCESS
            found += tail.values[: tail.proposed][likely].tolist()
    return found
