"""How far a fit moves without some of its rows, to one step of weighted least squares."""

from dataclasses import dataclass

import numpy as np

from cbireg._core import constants
from cbireg._core.irls import Fits
from cbireg._core.linalg import gram, inverse_root
from cbireg._core.problem import Problem
from cbireg._core.types import Array, Mask, Rows

_LEAST_LEFT = 1e-12  # of the information: less is lost to rounding


@dataclass(frozen=True)
class Move:
    """A change in the coefficients, in coordinates where their covariance was the identity.

    For the rows' regressors Z, weights W and scaled residuals u, ``cov`` = (I - Z'WZ)^-1 is the
    covariance without them, and ``shift`` = -cov Z'Wu.
    """

    shift: Array  # (p,)
    cov: Array  # (p, p)
    inflation: float  # the largest ratio of standard errors, over all combinations of coefficients
    share: float  # of the fit's weight that the rows hold
    unchecked: bool  # whether the other rows can predict none of these

    @property
    def remote(self) -> bool:
        """Whether the rows are far from the others: inflation² > 1 + 81 s (1 - s).

        Rows with a small share s, at d standard deviations, have inflation² = 1 + s d². So that is
        a distance of 9 for a few rows, and somewhat less for many.
        """
        return self.inflation**2 > 1 + self.share * (1 - self.share) * constants.REMOTE**2

    @property
    def influential(self) -> bool:
        """Whether some 95% interval could reach far from the fit: |shift| + 2 inflation > 4."""
        reach = np.linalg.norm(self.shift) + constants.HALF_WIDTH * self.inflation
        return bool(reach > constants.INFLUENTIAL_REACH)


class Moves:
    """The moves of one fit."""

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
        """Return the further cross products that go as the largest absorbed factor is refitted.

        That is the sum over levels of t t' / m, for the rows' weighted totals t and the weight m
        that the level has left. Without it, the rest of a level would seem to hold the leverage.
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
        """Return each user's coefficient's move and new standard error, over its old one."""
        axes = self._problem.user_directions(self._root.T)
        axes /= np.linalg.norm(axes, axis=0)
        return np.abs(move.shift @ axes), np.sqrt(np.sum(axes * (move.cov @ axes), axis=0))


def differ(problem: Problem, fit: Fits, other: Fits) -> bool:
    """Tell whether some combination of coefficients differs by three of the fit's errors.

    That is sum(w d²) > 9 sigma², for the fit's weights w and the change d in its fitted values.
    """
    kept = fit.weights[0] > 0
    change = problem.x[kept] @ (other.coefs - fit.coefs)[0, 0] / fit.scale[0, 0]
    return bool(fit.weights[0, kept] @ np.square(change) > constants.RIVAL_MOVE**2)
