"""How often a sandwich's 5% test would reject a true hypothesis, and the warning if that is high.

A sandwich estimates the variance of a contrast from the residuals of the rows that decide it. If
those are few, the estimate is noisy, and if the fit follows them closely, it is too small. Both
can be worked out from the design alone, for independent normal errors of one variance (Bell and
McCaffrey, 2002).

Let a be each row's influence on the contrast, so that its variance is a'a. Let K be the meat that
scores of 1 would give, which is the sandwich's pattern of correlation with its corrections. With
Q = diag(a) K diag(a) and the hat matrix H, the estimate is about::

    ratio * a'a * chi-square(df) / df,   ratio = tr(Q - QH) / a'a,   df = tr(Q)² / tr(Q²) - 1

For G alike clusters, df is G - 1. For a dummy of two rows and HC0, the ratio is 1/2 and df is 1.
For q contrasts together, the estimate is taken to be a Wishart matrix of the same mean and total
variance, so that the statistic is Hotelling's T² (Pustejovsky and Tipton, 2018). The same
q contrasts of m responses are q m contrasts, of errors that can be taken to be independent.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from cbireg._core.linalg import blocks, whitener
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Rows
from cbireg._covariance.equations import ALONE, Equations
from cbireg._covariance.heteroskedastic import Heteroskedastic
from cbireg._covariance.joint import hotelling_lawley
from cbireg._covariance.meat import Meat
from cbireg._covariance.sandwich import SandwichEstimator
from cbireg._text import advice, first_few, joined

LEVEL = 0.05
MOST_SIZE = 0.09  # A test that would reject more often than this gets a warning.
# Near that limit, simulations put the size of a joint test at least this far above `joint_size`.
_JOINT_SHORTFALL = 0.015
# A step that costs a pass over an array for each contrast is taken for only as many contrasts as
# fit in this many cells, and for at least a few. Those are the most doubtful ones.
_WORK, _FEWEST = 10**7, 2
_BLOCK_CELLS = 1 << 18
_LEAST_PART = 0.4  # for `_test_size`
_HEAVIEST, _ANGLES = 50, 32  # for `_closer_size`
_MOST_NAMED = 4


@dataclass(frozen=True)
class JointTest:
    """An F test, as the check of its size needs to know it."""

    # (k, responses, p): each constraint's contrasts of responses whose errors are independent
    contrasts: Array
    responses: int = 1  # how many combinations of those it involves, as for `hotelling_lawley`


@dataclass(frozen=True)
class SizeCheck:
    """The check of one sandwich on one fit.

    Its methods take ``moves``, a (k, n) array that says how far a score of 1 in each row would move
    each of k contrasts; see `moves_of`.
    """

    equations: Equations
    estimator: SandwichEstimator
    df: float  # of the tests
    fallback: str | None  # a cov_type that assumes one variance, unless sampling weights bar it

    def moves_of(self, contrasts: Array) -> Array:
        """Return c'(X'WX)^-1 x for each row x, and each of (k, p) ``contrasts`` c."""
        root = self.equations.whitener
        return np.asarray(contrasts @ root @ root.T @ self.equations.x.T)

    def sizes(self, moves: Array) -> Array:
        """Return the true size of the 5% t test of each contrast."""
        influence = self._influence(moves)
        squares, spread = np.square(influence), self._sampling
        if self._is_grouped:
            variance = sum(meat.cross_diagonal((squares * spread).T) for meat in self._squared)
        else:
            variance = np.square(squares * spread) @ self._fourth
        total = squares @ (self._diagonal * spread)
        df = np.divide(total**2, variance, out=np.full(len(total), np.inf), where=variance > 0)
        ratios = squares @ self._diagonal
        if self._is_grouped:
            # Every contrast loses what lies along its own influence. Its whole loss costs p times
            # as much to find, and so is found only where it may matter.
            whole, ratios = ratios, ratios - self._cross(squares.T)
            open_sizes = self._size(ratios, df, 1)
            open_sizes[open_sizes > MOST_SIZE] = -1
            for at in np.argsort(-open_sizes, kind="stable")[: self._affordable]:
                ratios[at] = self._expected(influence[at], whole[at])
        sizes = np.where(squares.any(axis=1), self._size(ratios, df, 1), LEVEL)
        if not self._is_grouped and np.ndim(self.equations.counts) == 0:
            for at in np.flatnonzero((sizes > MOST_SIZE) & (ratios > 0)):
                sizes[at] = self._closer_size(squares[at] * self._diagonal * spread, ratios[at])
        return sizes

    def _closer_size(self, parts: Array, ratio: float) -> float:
        """Return a t test's size for independent rows, given their (n,) parts of the estimate.

        One chi-square fits badly where a row of high leverage stands among many light ones, since
        those keep the estimate from ever being small. So the heaviest rows are treated exactly, as
        a sum of chi-squares on 1 df with weights l, and the others as a constant k. For the
        critical F, Craig's (1991) form of the normal tail then gives the size as the mean over
        angles t from 0 to pi / 2 of::

            exp(-F k / (2 sin²t)) * product of (1 + F l / sin²t)^(-1/2)
        """
        parts, left = parts * ratio / parts.sum(), 1 - self.equations.hat
        rows = np.argpartition(-parts, min(_HEAVIEST, len(parts) - 1))[:_HEAVIEST]
        rows = rows[left[rows] > ALONE]
        hat = self._basis[rows] @ self._basis[rows].T
        for codes, entries in self._level_bases:
            hat += np.outer(entries[rows], entries[rows]) * (codes[rows, None] == codes[rows])
        covariance = -hat
        np.fill_diagonal(covariance, left[rows])
        roots = np.sqrt(parts[rows] / left[rows])
        weights = np.maximum(np.linalg.eigvalsh(covariance * np.outer(roots, roots)), 0)
        angles = (np.arange(_ANGLES) + 0.5) * np.pi / (2 * _ANGLES)
        rates = special.fdtri(1, self.df, 1 - LEVEL) / np.square(np.sin(angles))
        logs = rates * (ratio - parts[rows].sum()) + np.log1p(np.outer(rates, weights)).sum(axis=1)
        return float(np.exp(-logs / 2).mean())

    def joint_size(self, moves: Array, rank: int = 0, responses: int = 1) -> float:
        """Return the true size of the 5% F test of all the q contrasts together.

        A test across ``responses`` has ``rank`` constraints, and so has each contrast m = rank / q
        times. With A for a cluster's (q, q) part of the covariance, which is I in all, the entries
        of the estimate then have the total variance sum(m tr(A²) + m² tr(A)²).
        """
        roots = np.sqrt(self._sampling)
        spread = self._influence(moves) * roots
        spread = whitener(spread @ spread.T).T @ spread
        q, lengths = len(spread), np.square(spread).sum(axis=0)
        if not q:
            return LEVEL
        rank = rank or q
        some, m = np.arange(q), max(rank / q, 1)
        if self._is_grouped:
            some = some[spread_rows(q, self._affordable)]
            products = [self._cross((spread[at] * spread).T, squared=True).sum() for at in some]
            variance = q * np.mean(products) + m * self._cross(lengths[:, None], squared=True)[0]
        else:
            variance = (1 + m) * np.square(lengths) @ self._fourth
        total = lengths @ self._diagonal
        df = (q * m + 1) / q * total**2 / variance if variance > 0 else np.inf
        influence = _unit_rows(spread[some] / roots)
        ratios = np.square(influence) @ self._diagonal
        if self._is_grouped:
            ratios = np.array(list(map(self._expected, influence, ratios)))
        return float(self._size(ratios.mean(), df, rank, responses))

    def _test_size(self, test: JointTest) -> float:
        """Return the size of an F test, with the allowance for how `joint_size` falls short.

        The constraints are first made independent. The sum of the squares of their parts for each
        response then has the eigenvalue m along a contrast that is tested for m responses. So at
        most p contrasts stand for them all. One that is only a small part of a constraint, as the
        adjustments of a type II test are, is left out.
        """
        root, (count, _, p) = self.equations.whitener, test.contrasts.shape
        white = (test.contrasts @ root).reshape(count, -1)
        white = whitener(white @ white.T).T @ white
        parts = white.reshape(-1, p)
        values, axes = np.linalg.eigh(parts.T @ parts)
        axes = axes[:, values > _LEAST_PART * min(values.max(), 1)]
        size = self.joint_size((root @ axes).T @ self.equations.x.T, len(white), test.responses)
        return size + _JOINT_SHORTFALL * (len(white) > 1)

    def warnings(self, contrasts: Array, name: Callable[[int], str]) -> list[str]:
        """Warn of those (k, p) contrasts whose t tests cannot be trusted, calling each by ``name``.

        Of very many contrasts, such as predictions, only those of most leverage are checked.
        """
        n, p = self.equations.x.shape
        leverages = np.square(contrasts @ self.equations.whitener).sum(axis=1)
        known = np.flatnonzero(np.isfinite(leverages))
        rows = np.sort(known[np.argsort(-leverages[known], kind="stable")[: max(p, _WORK // n)]])
        parts = [rows[block] for block in blocks(len(rows), n, _BLOCK_CELLS)]
        sizes = (size for part in parts for size in self.sizes(self.moves_of(contrasts[part])))
        return self._warning(
            "standard error",
            dict(zip(rows.tolist(), sizes, strict=True)),
            name,
            lambda check, at: check.sizes(self.moves_of(contrasts[[at]]))[0],
        )

    def warnings_by_moves(self, moves: Array, name: Callable[[int], str]) -> list[str]:
        """Return the `warnings` for a few contrasts that involve absorbed effects too."""
        sizes = dict(enumerate(self.sizes(moves)))
        return self._warning("standard error", sizes, name, lambda c, at: c.sizes(moves[[at]])[0])

    def joint_warnings(self, tests: Mapping[str, JointTest]) -> list[str]:
        """Warn of those of the named F tests that cannot be trusted."""
        names, each = list(tests), list(tests.values())
        sizes = dict(enumerate(map(self._test_size, each)))
        return self._warning(
            "p-value", sizes, names.__getitem__, lambda check, at: check._test_size(each[at])
        )

    def _warning(
        self,
        figure: str,
        sizes: dict[int, float],
        name: Callable[[int], str],
        size_with: Callable[["SizeCheck", int], float],
    ) -> list[str]:
        """Return one warning for all the tests, known by their numbers, whose size is too high.

        It names a covariance that would serve for the worst of them. ``size_with`` finds the size
        of one test with another covariance.
        """
        # Sizes that differ only by rounding must not decide the order.
        doubtful = [at for at in sizes if sizes[at] > MOST_SIZE]
        doubtful.sort(key=lambda at: -round(sizes[at], 6))
        if not doubtful:
            return []
        worst, names = doubtful[0], list(map(name, doubtful))
        subject, test = f"{figure}s of {_listed(names)} are", "the first"
        if len(names) == 1:
            subject, test = f"{figure} of {names[0]} is", "it"
        hc3 = replace(self, estimator=Heteroskedastic(3), df=self.equations.df)
        if self.estimator != hc3.estimator and size_with(hc3, worst) <= MOST_SIZE:
            remedy = "If the rows are independent, use cov_type='HC3'."
        elif self.fallback is None:
            remedy = "If the rows are independent, use bootstrap()."
        else:
            remedy = (
                f"If the errors are independent, of one variance, use cov_type={self.fallback!r}."
            )
        return [
            f"The {subject} unreliable, as this covariance has too few {self.estimator.noun} to go "
            f"by, or the fit follows them too closely. Even with independent normal errors, a 5% "
            f"test of {test} would reject a true hypothesis {_how_often(sizes[worst])}. "
            + advice(remedy)
        ]

    def _size(self, ratios: Array, df: Array | float, q: int, responses: int = 1) -> Array:
        """Return the chance that T² / (q ratio) exceeds the critical F, for df = tr(Q)²/tr(Q²)."""
        df = np.clip(df - 1, q, 1e9)
        divisor, test_df = hotelling_lawley(q, responses, self.df)
        critical = special.fdtri(q, test_df, 1 - LEVEL) * divisor / q * np.maximum(ratios, 0)
        return np.asarray(special.fdtrc(q, df - q + 1, critical * (df - q + 1) / df))

    def _influence(self, moves: Array) -> Array:
        """Return a of length 1, for errors whose variances are 1 over the rows' total weights."""
        return _unit_rows(moves * np.sqrt(self.equations.weights))

    @cached_property
    def _sampling(self) -> Array | float:
        """The factor on each a², as a sampling weight does not make a row's error any smaller."""
        return self.equations.cases / self.equations.counts

    @cached_property
    def _is_grouped(self) -> bool:
        return bool(self.estimator.groupings(1))

    @cached_property
    def _affordable(self) -> int:
        return max(_FEWEST, _WORK // self.equations.x.size)

    @cached_property
    def _meats(self) -> list[Meat]:
        """The parts of K. For independent rows, each score is as large as its residual will be."""
        equations = self.equations
        scores = (equations.weights > 0) * 1.0
        if not self._is_grouped:
            own = equations.hat - equations.absorbed_hat
            scores *= np.sqrt((1 - equations.hat) * equations.counts)
            scores *= 1 + self.estimator.enlargement(equations) * own
        slopes = np.ones(len(scores))
        return self.estimator.meats(
            replace(equations, scores=scores, derivatives=slopes, mean_square=1.0)
        )

    @cached_property
    def _squared(self) -> list[Meat]:
        """Meats whose entries are the squares of K's, each part keeping its sign."""
        return [
            Meat(np.square(meat.scores), meat.cells, meat.factor * abs(meat.factor), meat.lags**2)
            for meat in self._meats
        ]

    @cached_property
    def _diagonal(self) -> Array:
        """The diagonal of K."""
        return np.sum([meat.factor * np.square(meat.scores) for meat in self._meats], axis=0)

    @cached_property
    def _fourth(self) -> Array:
        """For independent rows, what each a⁴ adds to tr(Q²).

        A row that is fitted exactly adds nothing, as HC2 and HC3 give it a pooled variance.
        """
        has_residual = 1 - self.equations.hat > ALONE
        return np.square(self._diagonal) * has_residual / self.equations.counts

    def _cross(self, columns: Array | sparse.sparray, *, squared: bool = False) -> Array:
        """Return v'Kv for each of the (n, k) columns v, or the same for K's squared entries."""
        meats = self._squared if squared else self._meats
        return np.sum([meat.cross_diagonal(columns) for meat in meats], axis=0)

    @cached_property
    def _basis(self) -> Array:
        """(n, p) columns U, with H = U U' for the regressors."""
        equations = self.equations
        return equations.x @ equations.whitener * np.sqrt(equations.weights)[:, None]

    @cached_property
    def _level_bases(self) -> list[tuple[Rows, Array]]:
        """For each absorbed factor, each row's level, and its entry in that level's column of U.

        With several factors, the sum of their hat matrices stands for H, as in a balanced panel.
        """
        effects, weights, bases = self.equations.effects, self.equations.weights, []
        for codes in effects.codes if effects else ():
            assert effects is not None
            masses = weights if effects.roots is None else weights * np.square(effects.roots)
            totals = np.bincount(codes, masses)[codes]
            bases.append((codes, np.sqrt(masses / np.where(totals > 0, totals, 1))))
        return bases

    def _expected(self, influence: Array, whole: float) -> float:
        """Return tr(Q - QH) for one contrast's (n,) influence, given tr(Q) as ``whole``."""
        lost = own = float(self._cross(self._basis * influence[:, None]).sum())
        for codes, entries in self._level_bases:
            columns = sparse.csr_array((entries * influence, codes, np.arange(len(codes) + 1)))
            lost += float(self._cross(columns).sum())
        return (whole - lost) * (1 + self.estimator.enlargement(self.equations) * own / whole) ** 2


def _unit_rows(rows: Array) -> Array:
    """Scale each row to length 1, unless it is zero."""
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    return rows / np.where(lengths > 0, lengths, 1)


def _listed(names: list[str]) -> str:
    """List several names. "the mean at a" and "the mean at b" become "the means at a and b"."""
    kind, at, _ = names[0].partition(" at ")
    opening = ""
    if at and all(name.startswith(kind + at) for name in names):
        noun, of, variable = kind.partition(" of ")
        opening = f"{noun}s{of}{variable} at "
        names = [name.removeprefix(kind + at) for name in names]
    return opening + (first_few(names, _MOST_NAMED) if len(names) > _MOST_NAMED else joined(names))


def _how_often(size: float) -> str:
    """Word a size, as roughly as it is known."""
    if size > 0.9:
        return "nearly always"
    return f"about {5 * round(20 * size)}% of the time"
