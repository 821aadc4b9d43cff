"""From the user's arrays to a `Problem`: order the rows, scale and rotate the columns.

The estimators are equivariant, so none of this changes what they estimate. It makes the
answer independent of row order, and lets the normal equations keep their precision.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cbireg._core.cases import CaseWeights
from cbireg._core.linalg import (
    blocks,
    bounded_weights,
    equilibrate,
    gram,
    square_norms,
    triangle,
    whitener,
)
from cbireg._core.problem import Coordinates, Problem
from cbireg._core.search import spread_rows
from cbireg._core.sizes import own_sizes
from cbireg._core.types import Array, Mask, Rows

# Cells are clipped here. One beyond this is an outlier either way, and its square could overflow.
CLIP = 1e60
_MEDIAN_ROWS = 2000
_ROTATE_BELOW = 1e-4  # Columns are rotated if their scaled X'X has an eigenvalue below this.
# Columns that agree to this share of their `own_sizes` are collinear, as a total is with its parts
# if it was stored in single precision.
ALIASED = 1e-6
_FARTHEST_ZERO = 1e4  # in spreads
_TILT = 1e-3


class CollinearColumnsError(ArithmeticError):
    """Column ``column`` is a linear combination of others; `dependencies` says of which."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


def standardize(
    exog: Array,
    endog: Array,
    categorical: Mask,
    weights: Array | None = None,
    case_weights: CaseWeights | None = None,
    rows: Rows | None = None,
) -> Problem:
    """Build the problem for (n, p) regressors, (n, q) responses and positive precision weights.

    It has the given ``rows``, or all of them.
    """
    if case_weights is not None or rows is not None:

        def build(rows: Rows) -> Problem:
            precisions = None if weights is None else weights[rows]
            return standardize(exog[rows], endog[rows], categorical, precisions)

        rows = np.arange(len(exog)) if rows is None else rows
        return with_case_weights(build, rows, len(exog), case_weights)
    table, p = side_by_side(exog, endog), exog.shape[1]
    order = np.argsort(hash_rows([*table] if weights is None else [*table, weights]))
    reorder(table, order)
    constant = _find_constant(table[:p])
    centre, spread, tied = locate(table, constant)
    table -= centre[:, None]
    table /= spread[:, None]
    return build_problem(table, order, weights, centre, spread, categorical | tied[:p], constant)


def with_case_weights(
    build: Callable[[Rows], Problem], rows: Rows, n: int, case_weights: CaseWeights | None
) -> Problem:
    """Build a problem on some of the user's n rows, with their case weights written out.

    ``build`` makes a plain problem from positions of the user's rows, which may repeat.
    """
    cases = None
    if case_weights is not None:
        rows, cases = case_weights.write_out(rows)
    problem = build(rows)
    order = rows[problem.order]
    counted = case_weights is not None and case_weights.counted
    if cases is not None:
        cases = cases[order] if counted else cases[order] / cases[order].mean()
    return replace(problem, order=order, user_count=n, case_weights=cases, counted=counted)


def side_by_side(exog: Array, endog: Array) -> Array:
    """Return a new table with a row for each regressor, and then for each response."""
    n, p = exog.shape
    table = np.empty((p + endog.shape[1], n))
    for rows in blocks(n, p):
        table[:p, rows], table[p:, rows] = exog[rows].T, endog[rows].T
    return table


def build_problem(
    table: Array,
    order: Rows,
    weights: Array | None,
    centre: Array,
    spread: Array,
    discrete: Mask,
    constant: int | None = None,
    *,
    paired: bool = False,
) -> Problem:
    """Make a `Problem` from a table that has been centred and scaled.

    ``table`` has a row for each regressor and then for each response, and its columns are the
    user's rows ``order``. Nearly collinear regressors are rotated, and the rows are sorted by
    outlyingness.

    Beside absorbed factors, the two rows of a level are mirror images and so equally outlying. With
    ``paired``, the sign of y breaks that tie, which rounding would otherwise do.
    """
    p = len(discrete)
    clipped = bool(max(table.max(), -table.min()) > CLIP)
    if clipped:
        np.clip(table, -CLIP, CLIP, out=table)

    unit = 1.0 if weights is None else float(np.median(weights))
    roots = None if weights is None else np.sqrt(weights[order] / unit)
    x_rotation = _rotation(table[:p].T, np.abs(centre / spread)[:p])
    outlyingness = _outlyingness(table if roots is None else table * roots, x_rotation)
    if paired:
        outlyingness *= 1 + _TILT * np.tanh(table[p])
    by_position = np.argsort(outlyingness)
    reorder(table, by_position)
    roots = None if roots is None else roots[by_position]
    weighted = table if roots is None else table * roots

    continuous = ~discrete
    z, z_centre, z_rotation = _columns(table, continuous), centre[:p][continuous], None
    if x_rotation is not None:
        if constant is not None:
            # About their medians, a combination of the columns can be all but a constant, which no
            # rotation would stretch. About their means it cannot.
            means = np.average(z, axis=0, weights=bounded_weights(z))
            z, z_centre = z - means, z_centre + means * spread[:p][continuous]
        z_rotation = _rotation(z, np.zeros(z.shape[1]))
    return Problem(
        x=_rotate(weighted[:p].T, x_rotation),
        y=weighted[p:],
        order=order[by_position],
        z=_rotate(z, z_rotation),
        d=_columns(table, ~continuous),
        continuous=continuous,
        constant=constant,
        x_map=_coordinates(centre[:p], spread[:p], x_rotation),
        z_map=_coordinates(z_centre, spread[:p][continuous], z_rotation),
        y_map=_coordinates(centre[p:], spread[p:], None),
        clipped=clipped,
        root_weights=roots,
        unit_weight=unit,
    )


def dependencies(exog: Array, tolerance: float = 0.0) -> dict[int, Array]:
    """Return the coefficients that give each redundant column from the others before it.

    A column is redundant if they leave of it only rounding error, or the share ``tolerance``.
    """
    table = np.array(exog.T, order="C")
    constant = _find_constant(table)
    centre, spread, _ = locate(table, constant)
    centre[:constant] = 0  # or the constant would count as coming first
    x = ((table - centre[:, None]) / spread[:, None]).T
    return redundant_columns(x, exog, centre, spread, tolerance, constant)


def redundant_columns(
    x: Array,
    exog: Array,
    centre: Array,
    spread: Array,
    tolerance: float,
    constant: int | None = None,
) -> dict[int, Array]:
    """Return the `dependencies` of ``exog``, from its centred and scaled columns ``x``.

    Without a ``constant``, the ``centre`` only says how much rounding to expect.
    """
    if (factored := _triangle_if_collinear(np.clip(x, -CLIP, CLIP))) is None:
        return {}
    upper, factors, total = factored
    units, offsets, found = factors / spread, centre / spread, {}
    uncentred, margins = upper, np.zeros(len(spread))
    if constant is not None:
        uncentred = upper + np.outer(upper[:, constant] / factors[constant], offsets * factors)
    if tolerance:  # A column of the triangle has length 1, of which only a part may be its own.
        margins = tolerance * np.fmin(own_sizes(exog) * units * np.sqrt(total), 1)
    for column, kept, noise in _dependent_columns(upper, np.abs(offsets), margins):
        coefs = _combination(uncentred[:, kept], uncentred[:, column], noise)
        found[column] = np.zeros(len(spread))
        found[column][kept] = coefs * units[kept] / units[column]
    return found


def _combination(columns: Array, target: Array, noise: float) -> Array:
    """Regress ``target`` on those of some independent columns that bring it within ``noise``.

    Small coefficients cannot just be set to 0. Beside a far origin, one that is mere noise can be
    large, and the others then make up for it.
    """
    coefs = np.zeros(columns.shape[1])
    if not target.any():
        return coefs
    upper = triangle(np.column_stack([columns, target]))
    inverse = np.linalg.inv(upper[:-1, :-1])
    # This is how much more is left of the target without each column.
    needed = np.abs(inverse @ upper[:-1, -1]) / np.linalg.norm(inverse, axis=1) > noise
    while True:
        k = np.count_nonzero(needed)
        upper = triangle(np.column_stack([columns[:, needed], columns[:, ~needed], target]))
        others, left = upper[k:, k:-1], upper[k:, -1]
        if needed.all() or np.linalg.norm(left) <= 3 * noise:
            coefs[needed] = np.linalg.solve(upper[:k, :k], upper[:k, -1])
            return coefs
        # Columns that are nearly alike stood in for each other, so take the best of them.
        gains = np.abs(left @ others) / np.linalg.norm(others, axis=0)
        needed[np.flatnonzero(~needed)[gains.argmax()]] = True


def _find_constant(table: Array) -> int | None:
    constants = np.flatnonzero((table.min(axis=1) == table.max(axis=1)) & (table[:, 0] != 0))
    return int(constants[0]) if len(constants) else None


def hash_rows(table: list[Any]) -> Rows:
    """Return a scrambled number for each row, which depends on its values alone.

    Sorting by it gives an order of the rows that does not depend on how they were given.
    """
    hashes = np.zeros(len(table[0]), dtype=np.uint64)
    for column in table:
        hashes ^= column.view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
    return hashes


def hashed_share(table: list[Any], share: float) -> Mask:
    """Mark about a ``share``, under 1, of the rows. The choice depends on their values alone."""
    return hash_rows(table) < np.uint64(share * 2**64)


def reorder(table: Array, order: Rows) -> None:
    """Put the entries of each row of a table in the given order, in place."""
    spare = np.empty(len(order))
    for column in table:
        spare[:] = column  # which also brings the column into the cache
        spare.take(order, out=column, mode="clip")


def locate(
    table: Array, constant: int | None, *, centred: bool = False
) -> tuple[Array, Array, Mask]:
    """Return a robust centre and spread for each row of a table, and whether it is mostly ties.

    The centre is the median, or 0 if the model has no constant and ``centred`` is False. The spread
    is twice the lower quartile of the nonzero absolute deviations. Both come from a sample.
    """
    sample = np.sort(table[:, spread_rows(table.shape[1], _MEDIAN_ROWS)], axis=1)
    count = sample.shape[1]
    # A half sample that shares one value has a singular covariance.
    reach = (count - 1) // 2
    tied = (sample[:, reach:] == sample[:, : count - reach]).any(axis=1)
    centre = np.zeros(len(table))
    if centred or constant is not None:
        centre = sample[:, count // 2].copy()
    if constant is not None:
        centre[constant] = 0
    abs_deviations = np.sort(np.abs(sample - centre[:, None]), axis=1)
    rounding = 1e-14 * abs_deviations[:, reach] + 1e-15 * np.abs(centre)
    zeros = (abs_deviations <= rounding[:, None]).sum(axis=1)
    # The lower quartile of the nonzero deviations is not moved by a few wild codes.
    spread = (
        2
        * abs_deviations[np.arange(len(table)), np.minimum(zeros + (count - zeros) // 4, count - 1)]
    )
    for column in np.flatnonzero(zeros == count):
        deviations = np.abs(table[column] - centre[column])
        spread[column] = np.median(deviations[deviations > 0]) if deviations.any() else 1.0
    if constant is not None:
        spread[constant] = table[constant, 0]
    return centre, reaching_zero(spread, centre, table), tied


def reaching_zero(spread: Array, centre: Array, table: Array) -> Array:
    """Widen the spreads of the table's rows that reach to 0 from a far centre.

    A dummy times a time stamp does. Its zeros would be so wild that `bounded_weights` left nothing
    of their rows, which alone tell it from the stamp.
    """
    spread, least = spread.copy(), np.abs(centre) / _FARTHEST_ZERO
    for column in np.flatnonzero(spread < least):
        if table[column].min() <= 0 <= table[column].max():
            spread[column] = least[column]
    return spread


def _rotation(x: Array, offsets: Array) -> Array | None:
    """Return a matrix that makes nearly collinear columns orthogonal, or None if none are."""
    if not x.shape[1] or (factored := _triangle_if_collinear(x)) is None:
        return None
    upper, factors, total = factored
    if dependent := next(_dependent_columns(upper, offsets, np.zeros(len(offsets))), None):
        raise CollinearColumnsError(dependent[0])
    return factors[:, None] * np.linalg.inv(upper) * np.sqrt(total)


def _triangle_if_collinear(x: Array) -> tuple[Array, Array, float] | None:
    """Factorize (n, p) columns by QR if they are nearly collinear, and otherwise return None.

    The rows get `bounded_weights`, and the columns are scaled to length 1. The result is the
    triangle R, the factors that scaled the columns, and the sum of those weights.
    """
    p = x.shape[1]
    shrink = bounded_weights(x)
    cross = gram(x, shrink)
    unit, factors = equilibrate(cross)
    if np.diag(cross).all() and np.linalg.eigvalsh(unit)[0] > _ROTATE_BELOW:
        return None
    factors[np.diag(cross) == 0] = 1.0
    upper = np.zeros((p, p))
    for rows in blocks(len(x), min(p, 16)):
        scaled = x[rows] * np.sqrt(shrink[rows, None]) * factors
        upper = triangle(np.concatenate([upper, scaled]))
    return upper, factors, float(shrink.sum())


def _dependent_columns(
    upper: Array, offsets: Array, margins: Array
) -> Iterator[tuple[int, list[int], float]]:
    """Yield each column that is a combination of the independent columns before it.

    ``upper`` is the triangle of the columns' QR, and ``offsets`` are their centres in units of
    their spreads, which set how much rounding to expect. Beyond that, a combination may miss by the
    least of the ``margins`` of the columns that take part in it. With the column come the
    independent ones, and how far its combination misses, rounding included.
    """
    kept: list[int] = []
    for column in range(len(offsets)):
        rank = len(kept)
        before, target = upper[: rank + 1, :rank], upper[: rank + 1, rank]
        coefs = np.abs(np.linalg.solve(before[:rank], target[:rank]))
        rounding = 1e-15 * (offsets[column] + coefs @ offsets[kept]) + 1e-12 * (1 + coefs.sum())
        left, margin = abs(target[rank]), margins[column]
        if rounding < left <= margin:
            partners = _combination(before, target, left) != 0
            margin = np.min(margins[kept][partners], initial=margin)
        if left > max(rounding, margin):
            kept.append(column)
        else:
            yield column, kept.copy(), left + rounding
            upper = np.delete(upper, rank, axis=1)
            if upper.shape[1] > rank:
                rest = triangle(upper[rank:, rank:])
                upper[rank : rank + len(rest), rank:] = rest
                upper = upper[:-1]


def _outlyingness(table: Array, rotation: Array | None) -> Array:
    """Return each row's hat value in [X, y], which no change of coordinates alters."""
    points = table.T
    if rotation is not None:
        p = len(rotation)
        points = np.concatenate([rotation.T @ table[:p], table[p:]]).T
    return square_norms(points, whitener(gram(points, np.ones(len(points)))))


def _columns(table: Array, which: Mask) -> Array:
    """Return some columns of the design, as a view when they are adjacent."""
    chosen = np.flatnonzero(which)
    if len(chosen) and chosen[-1] - chosen[0] == len(chosen) - 1:
        return table[chosen[0] : chosen[-1] + 1].T
    return table[chosen].T


def _rotate(x: Array, rotation: Array | None) -> Array:
    return x if rotation is None else (rotation.T @ x.T).T


def _coordinates(centre: Array, spread: Array, rotation: Array | None) -> Coordinates:
    return Coordinates(centre, spread, np.eye(len(centre)) if rotation is None else rotation)
