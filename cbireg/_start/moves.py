"""How far a fit would move without some of its rows, to one step of weighted least squares.

This is far cheaper than a refit, so it screens the groups that are worth testing.
"""

from dataclasses import dataclass

import numpy as np

from cbireg._core import constants
from cbireg._core.irls import Fits
from cbireg._core.linalg import gram, inverse_root
from cbireg._core.problem import Problem
from cbireg._core.types import Array, Mask, Rows

_LEAST_LEFT = 1e-12  # A smaller share of the information is rounding error.


@dataclass(frozen=True)
class Move:
    """What leaving out some rows does to the coefficients and to their covariance.

    The coordinates are those in which the whole fit's covariance is the identity, so a length of 1
    is one standard error. For the rows' regressors Z (m, p) in those coordinates, their weights W
    and their scaled residuals u, the deletion formulas of least squares give::

        cov = (I - Z'WZ)^-1,    shift = -cov Z'Wu
    """

    shift: Array  # (p,)
    cov: Array  # (p, p)
    inflation: float  # the largest ratio of standard errors, over all combinations of coefficients
    share: float  # of the fit's weight that the rows hold
    unchecked: bool  # whether the other rows predict each of these too vaguely to check it

    @property
    def remote(self) -> bool:
        """Whether the rows' regressors are far from the others': inflation² > 1 + 81 s (1 - s).

        Rows that hold a small share s of the weight, at d standard deviations from the others, have
        inflation² = 1 + s d². So the rule asks for a distance of 9 from a few rows, and for
        somewhat less from many.
        """
        return self.inflation**2 > 1 + self.share * (1 - self.share) * constants.REMOTE**2

    @property
    def influential(self) -> bool:
        """Whether the fit depends on the rows: |shift| + 2 inflation > 4.

        Without them, some 95% interval could then end over four standard errors from the fit.
        """
        reach = np.linalg.norm(self.shift) + constants.HALF_WIDTH * self.inflation
        return bool(reach > constants.INFLUENTIAL_REACH)


class Moves:
    """Computes the `Move` of one fit for any set of its rows."""

    def __init__(self, problem: Problem, fit: Fits) -> None:
        self._problem, self._fit, self._weights = problem, fit, fit.weights[0] * problem.cases
        self._root = inverse_root(gram(problem.x, self._weights))
        self._total = self._weights.sum()

    def without(self, rows: Mask | Rows) -> Move:
        """Return the move that leaving out some rows would make."""
        problem, weights = self._problem, self._weights[rows]
        white = problem.x[rows] @ self._root
        columns = np.column_stack([white, self._fit.scaled[0, rows]])
        lost = (columns.T * weights) @ columns + self._lost_with_effects(rows, columns)
        left, axes = np.linalg.eigh(np.eye(problem.p) - lost[:-1, :-1])
        left = np.maximum(left, _LEAST_LEFT)
        cov = axes / left @ axes.T
        unchecked = np.vecdot(white @ cov, white).min() > constants.UNCHECKED
        shift, share = -cov @ lost[:-1, -1], weights.sum() / self._total
        return Move(shift, cov, float(left[0] ** -0.5), float(share), bool(unchecked))

    def _lost_with_effects(self, rows: Mask | Rows, columns: Array) -> Array | float:
        """Return the information that is lost, beyond the rows' own, beside an absorbed factor.

        ``columns`` are the m rows' whitened regressors and scaled residuals, of shape (m, p + 1).
        Once the rows are gone, the effects of the largest factor are fitted again, which takes a
        further::

            sum over levels of t t' / w

        from the cross products. t is the weighted total of the columns over the level's rows that
        go, and w is the weight that the level has left.
        """
        if (effects := self._problem.effects) is None:
            return 0.0
        weights = self._weights
        others, part = weights.copy(), effects.take(rows)
        others[rows] = 0
        masses = effects.split(effects.masses(others))[effects.largest]
        totals = np.array([part.totals(weights[rows] * column) for column in columns.T])
        totals = effects.split(totals)[effects.largest][:, masses > 0]
        return totals / masses[masses > 0] @ totals.T

    def by_coefficient(self, move: Move) -> tuple[Array, Array]:
        """Return each coefficient's absolute move and new standard error, over its old error."""
        axes = self._problem.user_directions(self._root.T)
        axes /= np.linalg.norm(axes, axis=0)
        return np.abs(move.shift @ axes), np.sqrt(np.sum(axes * (move.cov @ axes), axis=0))


def differ(problem: Problem, fit: Fits, other: Fits) -> bool:
    """Tell whether two fits differ by over three standard errors in some linear combination.

    That is sum(w d²) > 9 sigma², where w and sigma are the first fit's weights and scale, and d is
    the difference in fitted values.
    """
    kept = fit.weights[0] > 0
    change = problem.x[kept] @ (other.coefs - fit.coefs)[0, 0] / fit.scale[0, 0]
    return bool(fit.weights[0, kept] @ np.square(change) > constants.RIVAL_MOVE**2)
