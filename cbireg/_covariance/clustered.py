"""The sandwich for errors that are correlated within groups.

The keywords of ``cov_type="cluster"`` are read by `survey.read_cluster`, since with strata or
sampling weights they describe a survey's design.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbireg._absorb.solver import rank
from cbireg._core.effects import Effects
from cbireg._core.types import Array, Rows
from cbireg._covariance.equations import Equations
from cbireg._covariance.meat import Meat
from cbireg._covariance.sandwich import Sandwich, SandwichEstimator
from cbireg._design.design import Design
from cbireg._text import advice
from cbireg.exceptions import DataError, FitWarning, OptionError

_FEW_CLUSTERS = 20
_NEGATIVE = (
    "The two-way covariance gives some combination of the coefficients a negative variance, which "
    "is set to 0. " + advice("Compare with clustering one way.")
)
_NESTED = (
    "The absorbed levels lie within the clusters, so the clustered covariance sees no error in "
    "their effects, and the limits of these predictions are too narrow. Differences within a "
    "level are not affected. "
    + advice(
        'If the rows of a cluster are independent, get_robustcov_results("HC3") gives the right '
        "limits."
    )
)


@dataclass(frozen=True)
class Clustered(SandwichEstimator):
    """The clustered sandwich, for one grouping of the rows or for two.

    With t the sum of x * score in a group, the meat is the sum of t t' over the groups (Liang and
    Zeger, 1986). With two groupings it is the meat of the first, plus that of the second, less that
    of their intersections (Cameron, Gelbach and Miller, 2011).

    In a robust fit, `estimate` first enlarges the scores by their leverage. The `meats` do not.
    """

    groups: dict[str, Rows]  # by the grouping's name, each of the user's rows' group from 0
    use_correction: bool = True
    df_correction: bool = True

    @property
    def noun(self) -> str:
        """What the sandwich takes to be independent."""
        return "clusters"

    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance. Its tests have G - 1 df, for the coarser grouping's G groups."""
        equations, nested = self._without_nested(equations)
        counts = {
            name: count_groups(equations.weights, codes[equations.rows], name)
            for name, codes in self.groups.items()
        }
        meat = sum(
            sign * self._correction(equations, codes, nested) * self._meat(equations, codes)
            for sign, codes in self._ways(equations)
        )
        values = equations.spectrum(np.asarray(meat))[0]
        fewest = min(counts.values())
        warnings = few_groups(fewest)
        if values[0] < -equations.rounding(values):
            warnings += (FitWarning(_NEGATIVE),)
        root = equations.root(np.asarray(meat))
        warnings += saturated(root)
        words = " and ".join(f"{name} ({count:,} groups)" for name, count in counts.items())
        words = f"the sandwich clustered by {words}"
        if not self.df_correction:
            return Sandwich(root, words, None, warnings)
        return Sandwich(root, f"{words}, on {fewest - 1:,} df", fewest - 1, warnings)

    def meats(self, equations: Equations) -> list[Meat]:
        """Return the meat of each of the `_ways`, with its sign and its small-sample correction."""
        equations, nested = self._without_nested(equations)
        return [
            Meat(equations.scores, codes, sign * self._correction(equations, codes, nested))
            for sign, codes in self._ways(equations)
        ]

    def groupings(self, time_blocks: int) -> list[Rows]:
        """Return each row's group, in each of the one or two ways."""
        return list(self.groups.values())

    def enlargement(self, equations: Equations) -> float:
        """Return 1/2 for a robust fit, whose intervals the usual correction leaves too short.

        Least squares gets none, so that its standard errors equal statsmodels'.
        """
        return 0.5 if self.use_correction and not equations.least_squares else 0.0

    def prediction_warnings(self, equations: Equations) -> list[str]:
        """Warn if absorbed levels lie within the groups."""
        return nested_warnings(equations, self.groups.values())

    def _ways(self, equations: Equations) -> list[tuple[int, Rows]]:
        """Return each grouping of the equations' rows, with the sign of its meat.

        Two groupings both count the pairs of rows that share a group in each, so the intersections
        are a third grouping with the sign -1.
        """
        ways = [(1, codes[equations.rows]) for codes in self.groups.values()]
        if len(ways) == 2:
            (_, first), (_, second) = ways
            cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
            ways.append((-1, cells))
        return ways

    def _without_nested(self, equations: Equations) -> tuple[Equations, int]:
        """Count the parameters that the small-sample correction leaves out.

        Absorbed effects that are nested in the groups are not counted, as in Stata's reghdfe,
        except for one that stands for the intercept. If there are such effects, the rows that are
        alone in a level are dropped too. Return the equations, and the number of effects left out.
        """
        if (nested := nested_effects(equations, self.groups.values())) is None:
            return equations, 0
        equations = equations.without_lone_rows()
        return equations, rank(nested, equations.weights > 0) - 1

    def _correction(self, equations: Equations, codes: Rows, nested: int) -> float:
        """Return G / (G - 1) * (n - 1) / (n - p) for G groups, as in Stata and statsmodels.

        p does not count the ``nested`` effects. Without ``use_correction``, the factor is 1.
        """
        count = count_groups(equations.weights, codes)
        factor = count / (count - 1) * (equations.count - 1) / (equations.df + nested)
        return factor if self.use_correction else 1

    def _meat(self, equations: Equations, codes: Rows) -> Array:
        """Return the (p, p) sum of t t' over the groups, in the working coordinates."""
        if power := self.enlargement(equations):
            totals = equations.leveraged_totals(codes, power)
        else:
            totals = equations.totals(equations.scores, codes)
        return totals.T @ totals


def read_groups(design: Design, groups: Any, **flags: bool) -> tuple[Clustered, list[str]]:
    """Read the one or two factors that ``groups`` gives, each under a name for the summary."""
    ways = design.ids(groups, "groups")
    if len(ways) not in (1, 2):
        raise OptionError(f"groups must give one factor or two, not {len(ways)}.")
    names = [way.name for way in ways]
    if not all(names) or len(set(names)) < len(names):
        names = ["groups"] if len(ways) == 1 else ["groups[0]", "groups[1]"]
    codes = {str(name): way.levels.values for name, way in zip(names, ways, strict=True)}
    return Clustered(codes, **flags), [warning for way in ways for warning in way.warnings]


def nested_effects(equations: Equations, groupings: Iterable[Rows]) -> Effects | None:
    """Return the absorbed factors whose levels each lie within one group of some grouping."""
    in_order = (codes[equations.rows] for codes in groupings)
    return equations.effects and equations.effects.nested_in(in_order, equations.weights > 0)


def nested_warnings(equations: Equations, groupings: Iterable[Rows]) -> list[str]:
    """Return the warning that predictions deserve if absorbed levels lie within the groups.

    The scores of such a level sum to zero, so the sandwich sees no error in its effect.
    """
    return [_NESTED] if nested_effects(equations, groupings) else []


def saturated(root: Array, unit: str = "cluster") -> tuple[FitWarning, ...]:
    """Return a warning if a covariance is zero, as it is when every group is fitted separately."""
    message = (
        f"The model fits every {unit} separately, so the clustered standard errors are 0 and mean "
        "nothing. " + advice("Use another cov_type.")
    )
    return () if root.any() else (FitWarning(message),)


def count_groups(weights: Array, codes: Rows, name: str = "groups") -> int:
    """Count the groups that have weight, of which there must be two."""
    count = int(np.count_nonzero(np.bincount(codes, weights)))
    if count < 2:
        raise DataError(f"Clustering needs at least 2 groups, but the rows kept have 1 in {name}.")
    return count


def few_groups(count: int) -> tuple[FitWarning, ...]:
    """Return a warning if there are too few groups for a clustered covariance to be reliable."""
    message = (
        f"There are only {count} clusters. With fewer than {_FEW_CLUSTERS}, clustered standard "
        "errors are unreliable, and usually too small."
    )
    return (FitWarning(message),) if count < _FEW_CLUSTERS else ()
