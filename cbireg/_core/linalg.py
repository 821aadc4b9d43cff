"""Weighted least squares and whitening that survive singular subsets."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cbireg._core.types import Array, Mask

# Added to a unit diagonal. A direction that the weighted rows leave open then keeps its
# previous value, so a subset that misses a factor level can still be fitted.
RIDGE = 1e-13
_TINY = 1e-200
_CACHE_CELLS = 1 << 17
_OUTER_CELLS = 1 << 22
_SPARSE_COLUMNS, _SPARSE_SHARE = 128, 0.08
# Up to this many columns, the calls cost more than the arithmetic. Beyond it, operations are saved.
# Only such small matrices go to SciPy's LAPACK, whose threads would compete with those of NumPy.
_SMALL = 32
# Fits share a factorization beyond this many columns, if that share of their weight is common.
_WIDE, _ALIKE = 64, 0.8
_SOLVED = 1e-12  # Conjugate gradients stop at this relative error.
_SINGULAR = 1e-10  # A matrix with a unit diagonal is singular if it has an eigenvalue below this.


def blocks(count: int, width: int, cells: int = _CACHE_CELLS) -> Iterator[slice]:
    """Split ``count`` items of ``width`` cells each into slices of about ``cells`` cells."""
    size = max(1, cells // max(1, width))
    return (slice(first, first + size) for first in range(0, count, size))


def _if_sparse(x: Array) -> Any:
    """Return a sparse copy of columns that are mostly dummies, or else None."""
    n, p = x.shape
    if p < _SPARSE_COLUMNS or np.mean(x[:: n // 10 + 1] != 0) > _SPARSE_SHARE:
        return None
    columns, rows = np.divmod(np.flatnonzero(x.T != 0), n)
    return sparse.csr_array((x[rows, columns], (rows, columns)), (n, p))


def gram(x: Array, weights: Array) -> Array:
    """Return X'WX."""
    n, p = x.shape
    if (thin := _if_sparse(x)) is not None:
        return ((thin.T * weights) @ thin).toarray()
    if p <= _SMALL and n * p <= _CACHE_CELLS:
        return (x.T * weights).dot(x)
    total = np.zeros((p, p))
    if p > _SMALL and (weights >= 0).all():
        used = np.flatnonzero(weights)
        for part in blocks(len(used), min(p, 64)):
            rooted = x[used[part]].astype(float, copy=False)
            rooted *= np.sqrt(weights[used[part], None], dtype=float)
            total += rooted.T @ rooted  # NumPy computes only one triangle of such a product.
        return total
    for rows in blocks(n, min(p, 64)):
        total += (x[rows].T * weights[rows]) @ x[rows]
    return total


def grams(x: Array, weights: Array) -> Array:
    """Return X'WX for each row of (s, n) ``weights``, as an (s, p, p) stack."""
    n, p = x.shape
    if len(weights) == 1:
        return gram(x, weights[0])[None]
    if len(weights) > 2 * p and n * p * p <= _OUTER_CELLS:
        outer = (x.T[:, None, :] * x.T[None, :, :]).reshape(p * p, n)
        return (weights @ outer.T).reshape(-1, p, p)
    if len(weights) * n * p <= _CACHE_CELLS:
        return times(x.T * weights[:, None, :], x)
    return np.stack([gram(x, w) for w in weights])


def equilibrate(matrices: Array) -> tuple[Array, Array]:
    """Scale cross-product matrices M to a unit diagonal, and add the `RIDGE`.

    Return F M F and the diagonal of F, which is diag(M)^-1/2.
    """
    factors = 1 / np.sqrt(matrices.diagonal(0, -2, -1) + _TINY)
    p = factors.shape[-1]
    unit = np.multiply(matrices, factors[..., :, None], order="C")
    unit *= factors[..., None, :]
    unit.reshape(*unit.shape[:-2], p * p)[..., :: p + 1] = 1 + RIDGE * p
    return unit, factors


def _small_inverse_root(matrices: Array) -> Array | None:
    """Return the `inverse_root` of one small matrix, or None for any other stack.

    Cholesky's factor needs no `equilibrate`. That, and calling LAPACK without NumPy's checks, take
    4% off a fit to 100 rows.
    """
    p = matrices.shape[-1]
    if matrices.size != p * p or not 0 < p <= _SMALL:
        return None
    ridged = matrices.flatten()
    ridged[:: p + 1] = ridged[:: p + 1] * (1 + RIDGE * p) + _TINY
    upper, failed = lapack.dpotrf(ridged.reshape(p, p))
    return None if failed else lapack.dtrtri(upper)[0].reshape(matrices.shape)


def inverse(matrices: Array) -> Array:
    """Invert cross-product matrices, singular ones included."""
    if (root := _small_inverse_root(matrices)) is not None:
        return root @ root.mT
    if matrices.shape[-1] > _SMALL:
        with suppress(np.linalg.LinAlgError):  # Negative weights may leave no Cholesky factor.
            root = inverse_root(matrices)
            return root @ root.mT
    unit, factors = equilibrate(matrices)
    return np.linalg.inv(unit) * factors[..., :, None] * factors[..., None, :]


def times(stack: Array, matrix: Array) -> Array:
    """Return ``stack @ matrix`` as one product; NumPy would loop over the stack."""
    return stack.reshape(-1, stack.shape[-1]).dot(matrix).reshape(*stack.shape[:-1], -1)


def stack_solver(x: Array, weights: Array) -> Callable[[Array], Array]:
    """Return the map from (s, q, p) scores to (X'WX)^-1 times them, for (s, n) ``weights``.

    Each X'WX costs n p² operations, and activation makes hundreds of trials in a wide table. Their
    weights are nearly the same, so one inverse lets all be solved in a few steps of n p each.
    """
    if (shared := _shared_inverse(x, weights)) is None:
        return inverse(grams(x, weights)).__rmatmul__
    own = cache(lambda: inverse(grams(x, weights)))

    def solve(scores: Array) -> Array:
        found = _conjugate_gradients(x, weights, shared, scores)
        return scores @ own() if found is None else found

    return solve


def _shared_inverse(x: Array, weights: Array) -> Array | None:
    """Return (X'WX)^-1 for each row's least weight, if wide fits have most weight in common."""
    if x.shape[1] <= _WIDE or len(weights) <= 2:
        return None
    least = weights.min(axis=0)
    return inverse(gram(x, least)) if least.sum() > _ALIKE * weights.sum(axis=1).max() else None


@np.errstate(all="ignore")
def _conjugate_gradients(x: Array, weights: Array, shared: Array, scores: Array) -> Array | None:
    """Solve each X'WX b = score to rounding, or return None once forming X'WX would be quicker.

    The preconditioner P is the `_shared_inverse`, which is at least each fit's own. So for a
    residual r of the equations, r'Pr bounds the squared error e'X'WX e.
    """

    def product(coefs: Array) -> Array:
        return times(times(coefs, x.T) * weights[:, None, :], x)

    found, resid, direction = np.zeros_like(scores), scores, times(scores, shared)
    error = np.vecdot(resid, direction)
    for _ in range(x.shape[1] // 4):
        moved = product(direction)
        length = (error / (np.vecdot(direction, moved) + _TINY))[..., None]
        found, resid = found + length * direction, resid - length * moved
        guess = times(resid, shared)
        last, error = error, np.vecdot(resid, guess)
        allowed = _SOLVED**2 * np.vecdot(found, scores)
        if (error <= allowed).all():
            # The updated residual hides the digits that a far row or a singular X'WX has cost.
            resid = scores - product(found)
            return found if (np.vecdot(resid, times(resid, shared)) <= 4 * allowed).all() else None
        direction = guess + (error / (last + _TINY))[..., None] * direction
    return None


def wls_stack(x: Array, y: Array, weights: Array) -> Array:
    """Return the (s, q, p) weighted least squares coefficients for each row of (s, n) weights."""
    if len(y) == 1 and len(weights) > x.shape[1]:
        score = (weights @ (x * y.T))[:, None, :]
    else:
        score = times(weights[:, None, :] * y, x)
    if (shared := _shared_inverse(x, weights)) is not None:
        found = _conjugate_gradients(x, weights, shared, score)
        if found is not None:
            return found
    cross = grams(x, weights)
    if (root := _small_inverse_root(cross)) is not None:
        return score @ root @ root.mT
    unit, factors = equilibrate(cross)
    factors = factors[:, None, :]
    return np.linalg.solve(unit, (score * factors).swapaxes(1, 2)).swapaxes(1, 2) * factors


def wls(x: Array, y: Array, weights: Array, start: Array | None = None) -> Array:
    """Return the coefficients (X'WX)^-1 X'Wy to full precision, with a row for each row of ``y``.

    If the rows with weight do not determine some combination of the coefficients, it keeps its
    value from ``start``.
    """
    solver = inverse(gram(x, weights))
    coefs = np.zeros((*y.shape[:-1], x.shape[1])) if start is None else start
    for _ in range(2):  # the second step removes the error of the normal equations
        coefs = coefs + (((y - coefs @ x.T) * weights) @ x) @ solver
    return coefs


def bounded_weights(x: Array) -> Array:
    """Return the weights 1 / (p + |x|²), under which no row of ``x`` can dominate X'WX."""
    return 1 / (x.shape[1] + np.einsum("ij,ij->i", x, x))


def whitener(matrix: Array, rank_tol: float = 1e-11) -> Array:
    """Return a (p, rank) matrix R with R'MR = I, without the directions in which M is singular."""
    spread = np.sqrt(matrix.diagonal())
    spread = np.where(spread > 0, spread, np.inf)
    values, vectors = np.linalg.eigh(matrix / spread / spread[:, None])
    kept = values > rank_tol
    return vectors[:, kept] / np.sqrt(values[kept]) / spread[:, None]


def square_norms(x: Array, root: Array, centre: Array | None = None) -> Array:
    """Return the squared length of each row of ``(x - centre) @ root``."""
    norms, thin = np.empty(len(x)), _if_sparse(x) if centre is None else None
    for rows in blocks(len(x), min(x.shape[1], 64)):
        if thin is None:
            mapped = root.T @ (x[rows] if centre is None else x[rows] - centre).T
        else:
            mapped = (thin[rows] @ root).T
        norms[rows] = np.einsum("ij,ij->j", mapped, mapped)
    return norms


def triangle(matrix: Array) -> Array:
    """Return the R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def leverages(x: Array, weights: Array, rows: Array | None = None) -> Array:
    """Return x'(X'WX)^-1 x for each row of ``x``, or for each of the other ``rows``.

    That is the variance of a fitted value, in sigma². Times a row's weight, it is the hat value. It
    is huge for a row whose fitted value the weighted rows do not determine.
    """
    return square_norms(x if rows is None else rows, inverse_root(gram(x, weights)))


def inverse_root(matrices: Array) -> Array:
    """Return the upper triangular R for which RR' is the inverse of each matrix."""
    if (root := _small_inverse_root(matrices)) is not None:
        return root
    unit, factors = equilibrate(matrices)
    return _invert_upper(np.linalg.cholesky(unit).mT) * factors[..., :, None]


def _invert_upper(upper: Array) -> Array:
    """Invert upper triangular matrices by halves, since NumPy's inverse makes no use of the zeros.

    The inverse of [[A, B], [0, C]] is [[A^-1, -A^-1 B C^-1], [0, C^-1]].
    """
    if upper.shape[-1] <= _SMALL:
        # No row of an upper triangle is swapped, so the diagonal keeps all its digits.
        return np.linalg.inv(upper)
    half, inverted = upper.shape[-1] // 2, np.zeros_like(upper)
    first = inverted[..., :half, :half] = _invert_upper(upper[..., :half, :half])
    last = inverted[..., half:, half:] = _invert_upper(upper[..., half:, half:])
    inverted[..., :half, half:] = -first @ upper[..., :half, half:] @ last
    return inverted


def log_determinant(roots: Array) -> Array:
    """Return the log determinant of each matrix, given its `inverse_root`."""
    return -2 * np.log(roots.diagonal(0, -2, -1)).sum(axis=-1)


def moments(points: Array, rows: Mask) -> tuple[Array, Array]:
    """Return the mean and covariance of the chosen rows."""
    count = int(np.count_nonzero(rows))
    mean = rows @ points / count
    total = np.zeros((len(mean), len(mean)))
    for block in blocks(len(points), min(len(mean), 64)):
        centred = (points[block] - mean).T * rows[block]
        total += centred @ centred.T
    return mean, total / max(count - 1, 1)


def square_distances(points: Array, rows: Mask) -> Array:
    """Return squared Mahalanobis distances from the chosen rows' mean and covariance."""
    mean, cov = moments(points, rows)
    return square_norms(points, whitener(cov), mean)


def missing_rank(x: Array, rows: Mask) -> Mask:
    """Mark the other rows that would help to determine a coefficient that ``x[rows]`` cannot."""
    unit, factors = equilibrate(gram(x, rows))
    values, vectors = np.linalg.eigh(unit)
    absent = factors > 1e90
    if values[0] >= _SINGULAR and not absent.any():
        return np.zeros(len(x), dtype=bool)
    factors[absent] = 1.0
    undetermined = vectors[:, (values < _SINGULAR) | (np.abs(vectors[absent]).sum(axis=0) > 1e-8)]
    reach = square_norms(x, undetermined * factors[:, None])
    return ~rows & (reach > 1e-8 * np.square(x) @ np.square(factors))


def make_estimable(x: Array, rows: Mask, cost: Array) -> Mask:
    """Add rows to a mask, those of least ``cost`` first, until they determine every coefficient."""
    rows = rows.copy()
    for _ in range(x.shape[1]):
        useful = np.flatnonzero(missing_rank(x, rows))
        if not len(useful):
            break
        rows[useful[np.argmin(cost[useful])]] = True
    return rows


def has_three_values(columns: Array) -> Mask:
    """Mark the columns that take more than two values."""
    return ((columns > columns.min(axis=0)) & (columns < columns.max(axis=0))).any(axis=0)
