"""The quantities by which a fit and its rival are compared.

They are the coefficients, except in a spline or a polynomial. One coefficient of those means
nothing by itself, so such a term is compared by its curve.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._formula.variables import variables_of
from cbireg._summary.rival import LEVEL

_CURVE_POINTS = 12


@dataclass(frozen=True)
class Compared:
    """k linear combinations of one response's p coefficients."""

    contrasts: Array  # (k, p)
    columns: Rows  # the coefficient that each one is, or -1
    names: list[str]

    @classmethod
    def of(cls, design: Design, rows: Mask) -> "Compared":
        """Return the plain coefficients, and each curve at some of the ``rows``.

        A curve is measured from its mean over those rows. The intercept depends on how the curves
        are written, so beside them it is left out.
        """
        curves = _curves(design)
        left_out = {column for columns in curves.values() for column in columns}
        left_out |= set(design.terms.get("Intercept", []) if curves else [])
        plain = [column for column in range(design.exog.shape[1]) if column not in left_out]
        contrasts = [np.eye(design.exog.shape[1])[plain]]
        names = [design.exog_names[column] for column in plain]
        for name, columns in curves.items():
            basis = design.exog[:, columns][rows]
            points = basis[np.argsort(basis[:, 0], kind="stable")]
            points = points[np.append(spread_rows(len(points), _CURVE_POINTS), [0, -1])]
            contrasts.append(np.zeros((len(points), design.exog.shape[1])))
            contrasts[-1][:, columns] = points - basis.mean(axis=0)
            names += [f"the curve in {name}"] * len(points)
        places = np.append(plain, np.full(len(names) - len(plain), -1)).astype(int)
        return cls(np.vstack(contrasts), places, names)

    def with_level(self, design: Design, rows: Mask) -> "Compared":
        """Add the mean fitted value of some rows, in which parallel lines differ most surely."""
        contrasts = np.vstack([self.contrasts, design.exog[rows].mean(axis=0)])
        return Compared(contrasts, np.append(self.columns, -1), [*self.names, LEVEL])


def _curves(design: Design) -> dict[str, list[int]]:
    """Return the columns of each variable that has several, and of each of its interactions."""
    factors = {name for factor in design.factors for name in variables_of(design, factor)}
    by_variables: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for term, columns in design.terms.items():
        by_variables[tuple(sorted(variables_of(design, term)))] += columns
    curved = {
        names[0]
        for names, columns in by_variables.items()
        if len(names) == 1 and len(columns) > 1 and names[0] not in factors
    }
    return {
        " by ".join(names): columns
        for names, columns in by_variables.items()
        if curved.intersection(names)
    }
