"""Propose the groups of rows that the start may have to test.

Nothing here looks at a fit. `evidence.GroupTester` judges the groups.
"""

from cbireg._core import constants
from cbireg._core.linalg import missing_rank
from cbireg._core.problem import Problem
from cbireg._core.types import Mask


def propose_groups(problem: Problem, core: Mask, separated: Mask) -> list[Mask]:
    """Return the groups to test.

    They are the few ``separated`` groups that pull least squares hardest, and all the rows outside
    the ``core`` as one group.
    """
    found = [*separated[: constants.MOST_GROUPS], ~core]
    # The rows that alone determine some coefficient have nothing to be tested against.
    return [rows & ~missing_rank(problem.x, ~rows) for rows in found if rows.any()]
