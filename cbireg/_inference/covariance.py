"""Sandwich covariances of an estimator that solves sum(x * score) = 0. Arrays in, arrays out."""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.leverage import FOR_ROWS, rank
from cbireg._core import constants
from cbireg._core.effects import Effects
from cbireg._core.meat import Meat
from cbireg._core.types import Array, Rows
from cbireg._inference.equations import Equations
from cbireg.exceptions import DataError, FitWarning

ALONE = 1e-8  # 1 - h below this is lost to rounding
_NULL = 1e-12  # of the largest eigenvalue
_FEW_CLUSTERS = 20
_NEGATIVE = (
    "The two-way covariance gives some combination of the coefficients a negative variance, "
    "which is set to 0. Compare with clustering one way."
)
_SATURATED = (
    "The model fits every cluster separately, so the clustered standard errors are 0 and mean "
    "nothing. Use another cov_type."
)


@dataclass(frozen=True)
class Sandwich:
    """A covariance, ``root @ root.T``, with what a reader must know about it."""

    root: Array
    words: str
    df: float | None = None  # of the tests, if it is not the fit's
    warnings: tuple[FitWarning, ...] = ()


@dataclass(frozen=True)
class Adaptive:
    """The covariance for one error variance, corrected toward the sandwich.

    With scores e, hat values h and the mean square v_w²::

        V = v_w² (X'WX)^-1
        S = B sum((e² + v_w² h psi'²) x x') B,  with B = (X'psi'X)^-1, as in `Equations.bread`
        variance = s + 0.4 max(v - s, 0)  along each axis that diagonalizes both S and V

    So a larger sandwich is taken whole, and a smaller one only in part. Where few rows decide a
    coefficient it is often small by chance, which makes sandwich intervals cover too little.
    """

    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance."""
        meat = equations.cross(self._squares(equations))
        values, axes = equations.spectrum(meat, steady=True)
        values = toward_one_variance(values, equations.mean_square)
        words = "the adaptive covariance, which corrects v_w² for unequal variances"
        return Sandwich(axes * np.sqrt(values), words)

    def meats(self, equations: Equations) -> list[Meat]:
        """Return the covariance of the scores."""
        return [Meat.diagonal(self._squares(equations))]

    def _squares(self, equations: Equations) -> Array:
        return equations.squares + equations.hidden


def toward_one_variance(sandwich: Array, even: Array | float) -> Array:
    """Return s + 0.4 max(v - s, 0), for a sandwich's variance s and v for equal variances."""
    return sandwich + (1 - constants.SHORTFALL_TAKEN) * np.maximum(even - sandwich, 0)


@dataclass(frozen=True)
class Heteroskedastic:
    """HC0 to HC3 of MacKinnon and White (1985)."""

    kind: int

    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance."""
        root = equations.root(equations.cross(self._squares(equations)))
        warnings = probed_leverages(equations.effects, f"HC{self.kind}") if self.kind > 1 else ()
        return Sandwich(root, f"the HC{self.kind} sandwich", None, warnings)

    def meats(self, equations: Equations) -> list[Meat]:
        """Return the covariance of the scores."""
        return [Meat.diagonal(self._squares(equations))]

    def _squares(self, equations: Equations) -> Array:
        """Return s² for HC0, s² n / (n - p) for HC1, s² / (1 - h) for HC2, or s² / (1 - h)²."""
        squares = equations.squares
        if self.kind < 2:
            return squares * (equations.count / equations.df if self.kind else 1)
        equations = replace(equations, precision=FOR_ROWS)
        # A row that is fitted exactly has no residual to inflate, and takes a typical one.
        left = 1 - equations.hat
        inflated = squares / np.maximum(left, ALONE) ** (self.kind - 1)
        return np.where(left > ALONE, inflated, equations.hidden)


@dataclass(frozen=True)
class Clustered:
    """Errors that are correlated within groups, one way or two (Cameron, Gelbach and Miller)."""

    groups: dict[str, Rows]  # codes from 0, by name
    use_correction: bool = True
    df_correction: bool = True

    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance, for tests on one degree of freedom fewer than the groups."""
        equations, nested = self._without_nested(equations)
        counts = {
            name: count_groups(equations.weights, codes[equations.rows], name)
            for name, codes in self.groups.items()
        }
        meat = sum(
            sign * self._correction(equations, codes, nested) * self._meat(equations, codes)
            for sign, codes in self._ways(equations)
        )
        values, axes = equations.spectrum(np.asarray(meat))
        fewest = min(counts.values())
        warnings = few_groups(fewest)
        null = _NULL * max(values[-1], equations.mean_square)
        if values[0] < -null:
            warnings += (FitWarning(_NEGATIVE),)
        warnings += saturated(equations, np.asarray(meat))
        words = " and ".join(f"{name} ({count:,} groups)" for name, count in counts.items())
        words = f"the sandwich clustered by {words}"
        root = axes * np.sqrt(np.where(values > null, values, 0))
        if not self.df_correction:
            return Sandwich(root, words, None, warnings)
        return Sandwich(root, f"{words}, on {fewest - 1:,} df", fewest - 1, warnings)

    def meats(self, equations: Equations) -> list[Meat]:
        """Return the parts of the covariance of the scores."""
        equations, nested = self._without_nested(equations)
        return [
            Meat(equations.scores, codes, sign * self._correction(equations, codes, nested))
            for sign, codes in self._ways(equations)
        ]

    def nested(self, equations: Equations) -> Effects | None:
        """Return the absorbed factors whose levels lie within groups."""
        groupings = (codes[equations.rows] for codes in self.groups.values())
        return equations.effects and equations.effects.nested_in(groupings, equations.weights > 0)

    def _ways(self, equations: Equations) -> list[tuple[int, Rows]]:
        """Return each grouping with the sign of its meat. Two of them count their cells twice."""
        ways = [(1, codes[equations.rows]) for codes in self.groups.values()]
        if len(ways) == 2:
            (_, first), (_, second) = ways
            cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
            ways.append((-1, cells))
        return ways

    def _without_nested(self, equations: Equations) -> tuple[Equations, int]:
        """Count the effects within groups, which cost no df, and then leave out the lone rows."""
        if (nested := self.nested(equations)) is None:
            return equations, 0
        equations = equations.without_lone_rows()
        return equations, rank(nested, equations.weights > 0) - 1

    def _correction(self, equations: Equations, codes: Rows, nested: int) -> float:
        """Return G / (G - 1) (n - 1) / (n - p), where p lacks the nested effects."""
        count = count_groups(equations.weights, codes)
        factor = count / (count - 1) * (equations.count - 1) / (equations.df + nested)
        return factor if self.use_correction else 1

    def _meat(self, equations: Equations, codes: Rows) -> Array:
        # The usual factor leaves intervals short, and more so under uneven weights. Least squares
        # keeps to it, in order to agree with statsmodels.
        if self.use_correction and not equations.least_squares:
            totals = equations.leveraged_totals(codes, 0.5)
        else:
            totals = equations.totals(equations.scores, codes)
        return totals.T @ totals


def saturated(equations: Equations, meat: Array) -> tuple[FitWarning, ...]:
    """Return the warning that the clusters' scores deserve if all of them vanish."""
    if np.linalg.eigvalsh(meat)[-1] > _NULL * equations.mean_square:
        return ()
    return (FitWarning(_SATURATED),)


def count_groups(weights: Array, codes: Rows, name: str = "groups") -> int:
    """Count the groups that have weight, of which there must be two."""
    count = int(np.count_nonzero(np.bincount(codes, weights)))
    if count < 2:
        raise DataError(f"Clustering needs at least 2 groups, but the rows kept have 1 in {name}.")
    return count


def probed_leverages(effects: Effects | None, user: str) -> tuple[FitWarning, ...]:
    """Return the warning that leverages which are only estimated deserve, if they are."""
    if effects is None or FOR_ROWS.is_exact(effects):
        return ()
    message = (
        f"{user} uses estimated leverages, as the absorbed factors have over {FOR_ROWS.levels:,} "
        "levels beside the largest one's. The error of a row's 1 - h has a standard deviation of "
        "at most 13%; in a standard error, such errors mostly cancel."
    )
    return (FitWarning(message),)


def few_groups(count: int) -> tuple[FitWarning, ...]:
    """Return the warning that so few groups deserve, if any."""
    message = (
        f"There are only {count} clusters. With fewer than {_FEW_CLUSTERS}, clustered standard "
        "errors are unreliable, and usually too small."
    )
    return (FitWarning(message),) if count < _FEW_CLUSTERS else ()
