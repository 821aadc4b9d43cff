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


def reach(moves: Array | float, errors: Array | float) -> Array:
    """Return how far from a fit a refit's 95% intervals end: its moves plus two of its errors."""
    return np.asarray(moves + 2 * errors)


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
    narrowing: float  # the other rows' root mean square residual after the move, over that before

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
        farthest = reach(float(np.linalg.norm(self.shift)), self.inflation)
        return bool(farthest > constants.INFLUENTIAL_REACH)


class Moves:
    """Computes the `Move` of one fit for any set of its rows."""

    def __init__(self, problem: Problem, fit: Fits) -> None:
        self._problem, self._fit, self._weights = problem, fit, fit.weights[0] * problem.cases
        self._root = inverse_root(gram(problem.x, self._weights))
        self._total = self._weights.sum()
        self._squares = self._weights @ np.square(np.where(self._weights > 0, fit.scaled[0], 0))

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
        before = self._squares - lost[-1, -1]
        narrowing = np.sqrt(max(1 + shift @ lost[:-1, -1] / max(before, _LEAST_LEFT), 0))
        inflation = left[0] ** -0.5
        return Move(shift, cov, float(inflation), float(share), bool(unchecked), float(narrowing))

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

    def of_contrasts(self, move: Move, contrasts: Array) -> Array:
        """Return the absolute moves of (k, p) contrasts, and then their new standard errors.

        They are contrasts of the user's coefficients. Each figure is over the old standard error.
        """
        axes = self._problem.user_directions(self._root.T) @ contrasts.T
        axes /= np.maximum(np.linalg.norm(axes, axis=0), 1e-300)
        return np.array([np.abs(move.shift @ axes), np.sqrt(np.vecdot(axes.T, axes.T @ move.cov))])

    def lies_beyond_a_gap(self, rows: Rows, move: Move) -> bool:
        """Tell whether some rows stand apart in the regressors, or just continue the others.

        They are projected on the direction that depends most on them. Those beyond the other rows
        continue them if neither of the first two steps is longer than every later one, as with the
        larger values of a count or the top doses of an experiment. So one stray row may lie in a
        gap. Rows that are not remote stand apart in the response, if at all, and always pass.
        """
        if not move.remote:
            return True
        direction = self._root @ np.linalg.eigh(move.cov)[1][:, -1]
        places, others = self._problem.x @ direction, self._weights > 0
        others[rows] = False
        places = np.abs(places - np.median(places[others]))
        edge = places[others].max()
        steps = np.diff(np.sort(places[rows][places[rows] > edge]), prepend=edge)
        return len(steps) < 3 or bool(steps[:2].max() > 1.001 * steps[2:].max())


def differ(problem: Problem, fit: Fits, other: Fits) -> bool:
    """Tell whether two fits differ by over three standard errors in some linear combination.

    That is sum(w d²) > 9 sigma², where w and sigma are the first fit's weights and scale, and d is
    the difference in fitted values.
    """
    kept = fit.weights[0] > 0
    change = problem.x[kept] @ (other.coefs - fit.coefs)[0, 0] / fit.scale[0, 0]
    return bool(fit.weights[0, kept] @ np.square(change) > constants.RIVAL_MOVE**2)
