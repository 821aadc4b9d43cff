"""The subset search behind LTS, S, MCD, MVE and their multivariate forms.

All of them regress y on x, where x is a column of ones if only a scatter matrix is wanted. They
minimize a robust measure of the residual distances, over the coefficients and over a shape matrix
of determinant one. Only that measure, the criterion, differs.

The search is that of Rousseeuw and Van Driessen's (1999) FAST-MCD. It fits many small subsets,
improves each by a few concentration steps, and takes the best on to convergence. The subsets come
from a fixed random stream, so the same rows always give the same answer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations
from math import comb

import numpy as np

from cbireg._core.linalg import blocks, inverse_root, log_determinant, times, wls_stack
from cbireg._core.psi import bisquare_weight
from cbireg._core.scale import m_scale
from cbireg._core.types import Array, Mask, Rows

# Squared distances (s, n) -> each fit's objective (s,) and its next weights (s, n).
Criterion = Callable[[Array], tuple[Array, Array]]

ROUNDING = 1e-10  # A response that is fitted more closely than this has no say in ranking the rows.
_STACK_CELLS = 1 << 19
_FIRST_ROWS = 300
_GROWTH = 6


def half_size(n: int, width: int) -> int:
    """Return (n + width + 1) // 2, the subset size that gives the highest breakdown point."""
    return min((n + width + 1) // 2, n)


def trimmed(share: float, *, volume: bool = False) -> Criterion:
    """Return the criterion of LTS and the MCD: the mean of the smallest squared distances.

    ``share`` says how many count. With ``volume``, it is the largest of those, as in the MVE.
    """

    def criterion(squares: Array) -> tuple[Array, Array]:
        h = max(1, round(share * squares.shape[1]))
        smallest = np.partition(squares, h - 1, axis=1)[:, :h]
        objective = smallest[:, -1] if volume else smallest.sum(axis=1) / h
        return objective, (squares <= smallest[:, -1:]).astype(float)

    return criterion


def smooth(c: float, target: float, steps: int = 60) -> Criterion:
    """Return the criterion of an S-estimator: the squared `m_scale` of the distances."""

    def criterion(squares: Array) -> tuple[Array, Array]:
        abs_resid = np.sqrt(squares)
        scale = m_scale(abs_resid, c, target, steps)
        return scale**2, bisquare_weight(abs_resid / scale[:, None], c)

    return criterion


@dataclass(frozen=True)
class Effort:
    """How hard to search: starts, steps for each, and how many go on to convergence."""

    starts: int = 500
    steps: int = 2
    finalists: int = 10
    last_steps: int = 500
    tol: float = 1e-11


def thorough(n: int, width: int) -> Effort:
    """Return the effort for a trimmed criterion whose optimum is the estimate itself.

    Small data have many local minima and cheap steps; large data have neither.
    """
    starts = int(np.clip(4_000_000 // (n * max(width, 10)), 500 if width <= 20 else 250, 6000))
    return Effort(starts, finalists=50) if n * width <= 25_000 else Effort(starts, 2, 12, tol=1e-6)


@dataclass(frozen=True)
class Candidates:
    """A stack of fits, scored on some rows."""

    coefs: Array  # (s, q, p)
    roots: Array  # (s, q, q): whiteners of determinant one
    objective: Array  # (s,)
    weights: Array  # (s, n)

    def take(self, which: Rows | Mask) -> "Candidates":
        """Return some of the fits."""
        return Candidates(*(part[which] for part in vars(self).values()))

    def best(self, count: int) -> "Candidates":
        """Return the best fits, counting once those that reached the same optimum."""
        order = np.argsort(self.objective, kind="stable")
        ranked = self.objective[order]
        return self.take(order[np.append(True, ranked[1:] > ranked[:-1] * (1 + 1e-9))][:count])


def central_hints(n: int, h: int) -> Array:
    """Return two starts as (2, n) weights: the h least outlying rows, and all the rows.

    A problem's rows are sorted by outlyingness, so the first h are the most central.
    """
    return (np.arange(n) < np.array([[h], [n]])).astype(float)


def spread_rows(n: int, count: int) -> Rows:
    """Return ``count`` evenly spaced positions, or all n."""
    return np.arange(n) if count >= n else ((np.arange(count) + 0.5) * (n / count)).astype(int)


@lru_cache(maxsize=16)
def draw_subsets(n: int, size: int, count: int) -> Rows:
    """Return every subset if there are at most ``count``, else that many fixed draws."""
    if comb(n, size) <= count:
        flat = np.fromiter(chain.from_iterable(combinations(range(n), size)), dtype=int)
        return flat.reshape(-1, size)
    stream = np.random.Generator(np.random.PCG64(0))
    draws = [stream.random((len(range(count)[part]), n)) for part in blocks(count, n)]
    return np.concatenate([np.argpartition(draw, size - 1)[:, :size] for draw in draws])


def subset_search(
    x: Array,
    y: Array,
    criterion: Criterion,
    effort: Effort,
    *,
    size: int | None = None,
    hints: Array | None = None,
    needed: Rows | None = None,
) -> Candidates:
    """Return the best fit found, as a stack of one.

    Starts are subsets of ``size`` rows (the fewest that fix a fit, by default) and the
    row weights in ``hints``. Large data are searched through ever larger samples, each of
    which holds the ``needed`` rows.
    """
    (n, p), q = x.shape, len(y)
    first = max(_FIRST_ROWS, 5 * (p + q))
    count = n if n <= 2 * first or size is not None else first
    size = size or min(p if q == 1 else p + q, n)

    def sample(count: int) -> Rows | slice:
        if count >= n:
            return slice(None)
        rows = spread_rows(n, count)
        return rows if needed is None else np.union1d(rows, needed)

    rows = sample(count)
    found = _open(x[rows], y[:, rows], criterion, effort, size)
    finalists = effort.finalists
    while True:
        xs, ys = x[rows], y[:, rows]
        if hints is not None:
            found = _join([found, refit(xs, ys, hints[:, rows], criterion)])
        if count >= n:
            return concentrate(xs, ys, found, criterion, effort.last_steps, effort.tol).best(1)
        found = concentrate(xs, ys, found, criterion, min(effort.last_steps, 4), effort.tol)
        if count > first:
            finalists, hints = max(1, finalists // 5), None
        found = found.best(finalists)
        count = n if count * _GROWTH * 2 > n else count * _GROWTH
        rows = sample(count)
        found = _score(x[rows], y[:, rows], found.coefs, found.roots, criterion)


def concentrate(
    x: Array, y: Array, found: Candidates, criterion: Criterion, steps: int, tol: float = 1e-11
) -> Candidates:
    """Take concentration steps: refit each candidate on its own weights while it improves."""
    finished = []
    for _ in range(steps):
        refitted = refit(x, y, found.weights, criterion)
        falling = refitted.objective < found.objective * (1 - tol)
        found = refitted
        if not falling.all():
            finished.append(found.take(~falling))
            found = found.take(falling)
            if not falling.any():
                break
    return _join([*finished, found])


def distances(x: Array, y: Array, coefs: Array, roots: Array) -> Array:
    """Return the (s, n) squared distances |R'r|² of each fit's residuals r, for its root R."""
    resid = y - times(coefs, x.T)
    if len(y) == 1:
        return np.square(resid[:, 0])
    white = roots.swapaxes(1, 2) @ resid
    return np.einsum("sqn,sqn->sn", white, white)


def _open(x: Array, y: Array, criterion: Criterion, effort: Effort, size: int) -> Candidates:
    """Fit each starting subset, take a few concentration steps from it, and keep the best."""
    n, p = x.shape
    subsets = draw_subsets(n, min(size, n), effort.starts)
    kept = []
    for part in blocks(len(subsets), max(n * len(y), p * p), _STACK_CELLS):
        weights = np.zeros((len(subsets[part]), n))
        weights[np.arange(len(weights))[:, None], subsets[part]] = 1
        found = refit(x, y, weights, criterion)
        for _ in range(effort.steps):
            found = refit(x, y, found.weights, criterion)
        kept.append(found.best(effort.finalists))
    return kept[0] if len(kept) == 1 else _join(kept).best(effort.finalists)


def refit(x: Array, y: Array, weights: Array, criterion: Criterion) -> Candidates:
    """Fit and score a candidate for each row of ``weights``."""
    coefs = wls_stack(x, y, weights)
    q = len(y)
    roots = np.ones((len(coefs), 1, 1))
    if q > 1:
        resid = y - times(coefs, x.T)
        cross = (resid * weights[:, None, :]) @ resid.swapaxes(1, 2)
        roots = inverse_root(cross + ROUNDING**2 * np.eye(q))
        roots *= np.exp(log_determinant(roots) / (2 * q))[:, None, None]
    return _score(x, y, coefs, roots, criterion)


def _score(x: Array, y: Array, coefs: Array, roots: Array, criterion: Criterion) -> Candidates:
    return Candidates(coefs, roots, *criterion(distances(x, y, coefs, roots)))


def _join(stacks: list[Candidates]) -> Candidates:
    parts = zip(*(vars(stack).values() for stack in stacks), strict=True)
    return Candidates(*map(np.concatenate, parts))
