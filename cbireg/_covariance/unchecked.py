"""The variance that an interval owes to rows which decide a slope, and which nothing can check.

A far row makes a slope look precise, but the fit passes through it whether it is right or wrong, so
its residual shows nothing. The same holds for two far rows that lie together. The default
covariance therefore gives back the variance that such rows took away.
"""

import numpy as np

from cbireg._core import constants
from cbireg._core.linalg import has_three_values
from cbireg._core.types import Array, Rows
from cbireg._covariance.equations import ALONE, Equations
from cbireg._design.design import Design

_FIRST_ROWS = 16  # These are enough to show that most columns have over two values.
# Odds of 1 need a hat value of 1/2 without the partner, and so one of the two to exceed this.
_LEAST_HAT = 1 / 3
_LEAST_PARTNER = 0.02  # A row with a smaller hat value checks another too little to matter.


def slope_columns(design: Design) -> tuple[int, ...]:
    """Return the columns that hold measurements, as a constant and a factor's columns do not."""
    measured = has_three_values(design.exog[:_FIRST_ROWS])
    for column in np.flatnonzero(~measured):
        measured[column] = has_three_values(design.exog[:, column])
    for term, columns in design.terms.items():
        if term in design.factors or design.factors.keys() >= set(term.split(":")):
            measured[columns] = False
    return tuple(np.flatnonzero(measured).tolist())


def unchecked_squares(equations: Equations, slopes: tuple[int, ...]) -> tuple[Rows, Array]:
    """Return the rows that nothing can check, and what to add to their squared scores.

    Row i's partner j is the row on its side that best checks it. Without that partner, its value
    in a hat matrix H is H_ii + H_ij² / (1 - H_jj). Let that be f for the whole model, and d for
    the columns other than the ``slopes``. Its hat value for the slopes is then::

        l = (f - d) / (1 - d)

    Leaving row i out as well would add the odds o = l / (1 - l), in model-based variances, to the
    variance of the slope that it decides. The row's square is raised so as to add::

        max(o - c² / o, 0),  with c = max(1, 8 k / df) for k slopes

    So the allowance starts smoothly at the odds c, which rows that are not far seldom reach.
    """
    hat = equations.hat
    if not slopes or equations.user_directions is None or hat.max() <= _LEAST_HAT:
        return np.arange(0), np.zeros(0)
    rows = np.flatnonzero((hat > _LEAST_PARTNER) & (hat < 1 - ALONE))
    hat, counts = hat[rows], np.broadcast_to(equations.counts, hat.shape)[rows]
    weights = equations.weights[rows] / counts
    white = equations.x[rows] @ equations.whitener * np.sqrt(weights[:, None])
    axes = np.linalg.qr(equations.user_directions(equations.whitener.T)[:, list(slopes)])[0]
    points = white @ axes
    own = np.vecdot(points, points)
    rest = hat - own

    # A row is far only beside one of those that have the largest hat values.
    leading = np.flatnonzero(own / (1 - rest) > _LEAST_HAT)
    if not len(leading):
        return np.arange(0), np.zeros(0)
    by_slopes = points[leading] @ points.T
    whole = white[leading] @ white.T + _shared_effects(equations, rows[leading], rows)
    is_partner = by_slopes > 0
    is_partner[np.arange(len(leading)), leading] = counts[leading] > 1  # its copy may be
    squares = np.square([whole, whole - by_slopes]) * is_partner
    every = np.array([hat, rest])
    without = _largest(every[:, None] + squares / (1 - every[:, leading, None]), axis=0)
    without[leading] = _largest(every[:, leading, None] + squares / (1 - every[:, None]), axis=1)

    odds = without / (1 - without)
    least = max(
        constants.UNCHECKED_ODDS, constants.UNCHECKED_PER_SLOPE * len(slopes) / equations.df
    )
    far = odds > least
    added = (odds[far] - least**2 / odds[far]) / own[far]
    steadiness = equations.steady_derivatives[rows[far]] / counts[far]
    return rows[far], equations.mean_square * added * steadiness**2 / weights[far] * counts[far]


def _shared_effects(equations: Equations, some: Rows, others: Rows) -> Array | float:
    """Return the absorbed effects' part of the hat matrix, for the rows that share all levels."""
    if equations.effects is None:
        return 0.0
    roots = np.sqrt(np.asarray(equations.absorbed_hat))
    same = np.all([codes[some, None] == codes[others] for codes in equations.effects.codes], axis=0)
    return np.asarray(same * np.outer(roots[some], roots[others]))


def _largest(hats: Array, axis: int) -> Array:
    """Return the largest l, given f and d. If f is 1, two rows alone fix a coefficient."""
    whole, rest = np.where(hats[0] < 1 - ALONE, hats, 0)
    return np.asarray(((whole - rest) / (1 - rest)).max(axis=axis))
