"""A regression in well-scaled coordinates, with its rows in a canonical order."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from cbireg._core import constants
from cbireg._core.cases import effective_size, inclusion_chances
from cbireg._core.effects import Effects
from cbireg._core.linalg import bounded_weights, has_three_values, leverages, wls
from cbireg._core.search import half_size, spread_rows
from cbireg._core.types import Array, Mask, Rows

_T = TypeVar("_T")


@dataclass(frozen=True)
class Coordinates:
    """The map ``(raw - centre) / spread @ rotation`` from the user's units."""

    centre: Array
    spread: Array
    rotation: Array

    def slopes(self, coefs: Array) -> Array:
        """Map coefficients (last axis) to coefficients of ``raw - centre``."""
        return coefs @ self.rotation.T / self.spread


@dataclass(frozen=True)
class Problem:
    """The arrays that every estimator works on: well scaled, and with the rows in a fixed order.

    ``x`` is (n, p) and ``y`` is (q, n). Both are centred and scaled, and ``x`` may be rotated; the
    maps say how. Row i here is row ``order[i]`` of the user's data, and the rows are sorted from
    the most central to the most outlying.

    With precision weights, ``x`` and ``y`` are multiplied by ``root_weights``, so that all errors
    have the variance of a row whose weight is ``unit_weight``. ``z`` and ``d`` describe where the
    rows lie, and are not multiplied.

    Case weights are not multiplied in, so a sum over rows must use `cases`. With frequency weights,
    several rows here may be copies of one of the user's.
    """

    x: Array
    y: Array
    order: Rows
    z: Array  # the continuous regressors
    d: Array  # the other columns: the constant, dummies, and those mostly tied
    continuous: Mask  # the columns of the design that are in z
    constant: int | None  # the column of the design that is constant
    x_map: Coordinates
    z_map: Coordinates
    y_map: Coordinates
    clipped: bool  # whether some cell was too large to square
    single_precision: bool = False  # whether y was rounded to float32
    root_weights: Array | None = None
    unit_weight: float = 1.0
    case_weights: Array | None = None
    counted: bool = False  # whether the user gave frequency weights
    user_count: int = 0  # the number of the user's rows, if n differs from it
    effects: Effects | None = None  # factors that are fitted beside x
    swept: Array | None = None  # the rough effects that were taken out of x and y, in user units
    places: Rows | None = None  # the position of each level of ``effects`` among the user's levels
    absorbed: int = 0  # the number of effects, once `within` has taken them wholly out
    effect_weights: Array | None = None  # the weights at which it did so
    memo: dict[Any, Any] = field(default_factory=dict, repr=False)  # the results of `per_problem`

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.x.shape[0]

    @property
    def p(self) -> int:
        """The number of coefficients per response."""
        return self.x.shape[1]

    @property
    def parameters(self) -> int:
        """The number of coefficients per response, with the effects that were taken out."""
        return self.p + self.absorbed

    @property
    def cases(self) -> Array | float:
        """How many cases each row stands for."""
        return 1.0 if self.case_weights is None else self.case_weights

    @property
    def counts(self) -> Array | float:
        """How many observations each row stands for; a sampling weight does not add any."""
        return self.cases if self.counted else 1.0

    @property
    def nobs(self) -> int:
        """The number of observations, which only large frequency weights make more than `n`."""
        return round(self.total(np.ones(self.n))) if self.counted else self.n

    def total(self, values: Array) -> float:
        """Return the sum of a value per row over all the cases."""
        return float(values.sum() if self.case_weights is None else values @ self.case_weights)

    def share(self, rows: Mask) -> float:
        """Return the share of all the cases that some rows hold."""
        return self.total(rows) / self.nobs

    @property
    def h(self) -> int:
        """The size of a half sample."""
        return half_size(self.n, self.p if len(self.y) == 1 else self.p + len(self.y))

    @property
    def has_levels(self) -> bool:
        """Whether there is a discrete column besides the constant."""
        return self.d.shape[1] > (self.constant is not None)

    @property
    def graded(self) -> Mask:
        """The columns of ``d`` that take more than two values, as dummies do not."""
        return has_three_values(self.d)

    def weigh(self, values: Array) -> Array:
        """Multiply values, with the rows on the last axis, as ``x`` and ``y`` were."""
        return values if self.root_weights is None else values * self.root_weights

    def unweigh(self, values: Array) -> Array:
        """Undo `weigh`."""
        return values if self.root_weights is None else values / self.root_weights

    def take(self, rows: Rows) -> "Problem":
        """Return the problem on some of the rows, given in rising order."""
        if len(rows) == self.n:
            return self
        parts = {name: getattr(self, name)[rows] for name in ("x", "z", "d", "order")}
        roots = None if self.root_weights is None else self.root_weights[rows]
        effects = self.effects and self.effects.take(rows)
        for name in ("effect_weights", "case_weights"):
            if (values := getattr(self, name)) is not None:
                parts[name] = values[rows]
        return replace(
            self, y=self.y[:, rows], root_weights=roots, effects=effects, memo={}, **parts
        )

    def without_case_weights(self) -> "Problem":
        """Return the problem with one case for each row.

        That is right for a `sample`, whose rows were drawn in proportion to their case weights.
        """
        return self if self.case_weights is None else replace(self, case_weights=None, memo={})

    def without_memo(self) -> "Problem":
        """Return the problem without the work that was done on it."""
        return replace(self, memo={})

    def response(self, which: int) -> "Problem":
        """Return the problem for one of the responses."""
        if len(self.y) == 1:
            return self
        y_map = Coordinates(self.y_map.centre[[which]], self.y_map.spread[[which]], np.eye(1))
        memo = self.memo.setdefault(("response", which), {})
        return replace(self, y=self.y[[which]], y_map=y_map, memo=memo)

    def representative(self, count: int) -> Rows:
        """Return at most ``count`` rows that are spread evenly over the cases.

        With case weights they are drawn in proportion to those, and so need none themselves.
        """
        if self.case_weights is None:
            return spread_rows(self.n, count)
        return np.flatnonzero(_systematic_draw(self._chances(count) * np.ones(self.n)))

    def _chances(self, count: int) -> Array | float:
        """Return each row's chance of being in a sample of at most ``count`` rows.

        With case weights, the sample is also no larger than their effective size, or the light rows
        would count for more than their weight.
        """
        if self.case_weights is not None:
            fewest = max(constants.FEWEST_SAMPLED, constants.ROWS_PER_COLUMN * self.p)
            worth = max(effective_size(self.case_weights), fewest)
            if (count := min(count, round(worth))) < self.n:
                return inclusion_chances(self.case_weights, count)
        return min(count / self.n, 1)

    def sample(self, count: int) -> Rows:
        """Return ``count`` `representative` rows, and some more of every rare level."""
        rows = self.representative(count)
        if len(rows) == self.n or not self.has_levels:
            return rows
        # A row's hat value in the discrete columns is one over the size of its level.
        wanted = np.minimum(constants.ROWS_PER_COLUMN * leverages(self.d, np.ones(self.n)), 1)
        wanted = np.where(wanted < 1, np.maximum(wanted - self._chances(count), 0), 1)
        by_level = np.argsort(self.d @ np.sqrt(np.arange(2, 2 + self.d.shape[1])), kind="stable")
        return np.union1d(rows, by_level[_systematic_draw(wanted[by_level])])

    def without_levels(self, coefs: Array) -> Array:
        """Return the (q, n) responses less the part of a fit that is due to dummies and their like.

        The constant stays in, and precision weights are undone.
        """
        if not self.has_levels:
            return self.unweigh(self.y)
        unrotated = coefs @ self.x_map.rotation.T
        if self.constant is not None:
            unrotated[:, self.constant] = 0
        return self.unweigh(self.y) - unrotated[:, ~self.continuous] @ self.d.T

    def user_rows(self, values: Array, fill: float = 0) -> Array:
        """Put per-row values, rows first, back in the user's order. Rows set aside get ``fill``."""
        restored = np.full((self.user_count or self.n, *values.shape[1:]), fill, dtype=values.dtype)
        restored[self.order] = values
        return restored

    def user_means(self, values: Array, fill: float = 0) -> Array:
        """Like `user_rows`, for one value a row that may differ between its copies."""
        last = self.user_rows(values, fill)
        if not self.counted:
            return last
        copies = np.maximum(np.bincount(self.order, minlength=len(last)), 1)
        return last + np.bincount(self.order, values - last[self.order], len(last)) / copies

    def user_directions(self, vectors: Array) -> Array:
        """Map differences of coefficients (last axis) to the user's regressors."""
        mapped = self.x_map.slopes(vectors)
        if self.constant is not None:
            shift = mapped @ self.x_map.centre
            mapped[..., self.constant] -= shift / self.x_map.spread[self.constant]
        return mapped

    def user_coefs(self, coefs: Array) -> Array:
        """Map (q, p) coefficients to the user's units."""
        mapped = self.user_directions(coefs) * self.y_map.spread[:, None]
        if self.constant is not None:
            mapped[..., self.constant] += self.y_map.centre / self.x_map.spread[self.constant]
        return mapped

    def rounding(self, coefs: Array, rows: Rows | slice = slice(None)) -> Array:
        """Return a bound on the residual that rounding alone could produce, by response and row.

        It grows with the sizes of the terms that are summed, and with the offsets that centring
        took out.
        """
        x_map, y_map = self.x_map, self.y_map
        offset = np.abs(x_map.slopes(coefs)) @ np.abs(x_map.centre)
        y_offset = (np.abs(y_map.centre) / y_map.spread)[:, None]
        # A rotation hides large terms that cancel.
        hidden = np.abs(coefs @ x_map.rotation.T).sum(axis=1) - np.abs(coefs).sum(axis=1)
        terms = np.abs(coefs) @ np.abs(self.x[rows]).T
        terms += 1 + np.maximum(hidden, 0)[:, None]
        rounding = 1e-15 * (offset[:, None] + y_offset) + 1e-13 * terms
        if self.single_precision:  # capped, since a coarse response has real errors too
            rounding += np.minimum(2e-7 * (y_offset + terms), 1e-5)
        if self.root_weights is not None:
            rounding *= np.maximum(self.root_weights[rows], 1)
        return rounding

    def resolution(self, coefs: Array) -> Array:
        """Return the `rounding` of a central row, by response."""
        return self.rounding(coefs, spread_rows(self.n, 9)).min(axis=1)


def _systematic_draw(chances: Array) -> Mask:
    """Draw a systematic sample with the given chances of inclusion, and no random numbers.

    A row is drawn whenever the running sum of the chances passes 0.5, 1.5, 2.5 and so on.
    """
    return np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0


def per_problem(compute: Callable[..., _T]) -> Callable[..., _T]:
    """Compute once for each problem, so that methods fitted side by side share the work."""

    @wraps(compute)
    def remembered(problem: Problem, *args: Any) -> _T:
        key = (compute.__name__, *args)
        if key not in problem.memo:
            problem.memo[key] = compute(problem, *args)
        return problem.memo[key]

    return remembered


def error_unit(problem: Problem) -> Array:
    """Return, by response, what an error of 1 in the problem is for a user's row of weight 1."""
    return problem.y_map.spread * np.sqrt(problem.unit_weight)


def problem_directions(problem: Problem, vectors: Array) -> Array:
    """Undo `Problem.user_directions`."""
    x_map, vectors = problem.x_map, vectors.copy()
    if problem.constant is not None:
        vectors[:, problem.constant] += vectors @ x_map.centre / x_map.spread[problem.constant]
    return np.linalg.solve(x_map.rotation, (vectors * x_map.spread).T).T


def problem_coefs(problem: Problem, params: Array) -> Array:
    """Undo `Problem.user_coefs`."""
    shifted = params - problem.user_coefs(np.zeros_like(params))
    return problem_directions(problem, shifted / problem.y_map.spread[:, None])


def constant_coefs(problem: Problem) -> Array | None:
    """Return the coefficients whose fitted values are all one, if the model has them."""
    if problem.constant is not None:
        return np.linalg.solve(problem.x_map.rotation, np.eye(problem.p)[problem.constant])
    return coefs_within(problem.x, problem.weigh(np.ones(problem.n)))


def coefs_within(x: Array, columns: Array) -> Array | None:
    """Return the coefficients that make ``columns`` (rows last) of ``x``, if there are any."""
    typical = bounded_weights(x)
    coefs = wls(x, columns, typical)
    return coefs if (np.abs(columns - coefs @ x.T) * np.sqrt(typical)).max() < 1e-9 else None


@per_problem
def first_copies(problem: Problem) -> Rows | None:
    """Return, for each row, the first of the rows that equal it; or None if no two are equal.

    The order of the rows puts equal ones side by side.
    """
    repeats = np.flatnonzero(problem.y[0, 1:] == problem.y[0, :-1]) + 1
    levels = problem.effects.codes if problem.effects else ()
    for column in (*problem.y[1:], *problem.x.T, *levels):
        repeats = repeats[column[repeats] == column[repeats - 1]]
    if not len(repeats):
        return None
    firsts = np.arange(problem.n)
    firsts[repeats] = 0
    return np.maximum.accumulate(firsts)


def with_copies(problem: Problem, rows: Mask) -> Mask:
    """Add to some rows those that equal one of them, since equal rows deserve one verdict."""
    firsts = first_copies(problem)
    return rows if firsts is None else np.bincount(firsts, rows)[firsts] > 0
