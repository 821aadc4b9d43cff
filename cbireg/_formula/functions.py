"""The names that every formula can use: patsy's, NumPy and pandas, and the commonest of R's."""

import inspect
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from cbireg._core.types import Array
from cbireg._design.values import as_levels


@dataclass(frozen=True)
class Factor:
    """Values that are levels: what ``C()`` returns, with the arguments of patsy's ``C``."""

    data: Any
    contrast: Any = None
    levels: Any = None


def is_factor(value: Any) -> bool:
    """Recognize a `Factor`, or what patsy's own ``C`` returns in the user's function."""
    return not hasattr(value, "shape") and hasattr(value, "contrast")


def _factor(data: Any, contrast: Any = None, levels: Any = None) -> Factor:
    if not is_factor(data):
        return Factor(data, contrast, levels)
    contrast = data.contrast if contrast is None else contrast
    return Factor(data.data, contrast, data.levels if levels is None else levels)


def _r_factor(x: Any, levels: Any = None) -> Factor:
    return _factor(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Factor:
    data = _factor(x).data
    levels = as_levels("relevel", data).levels
    if ref not in levels:  # R's levels are always text
        ref = next((level for level in levels if str(level) == ref), ref)
    return _factor(x, patsy.Treatment(ref))


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


class _Polynomial:
    """R's ``poly``: orthonormal columns, by the three-term recurrence, as a patsy transform."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x = np.asarray(x, dtype=float)
        if np.ndim(degree) or degree != int(degree) or not 0 < degree < len(np.unique(x)):
            raise ValueError("the degree must be from 1 to one less than the distinct values")
        self.first, self.steps = len(x) ** -0.5, []
        previous, current, norm = np.zeros_like(x), np.full_like(x, self.first), 0.0
        for _ in range(0 if raw else int(degree)):
            centre = x @ current**2
            following = (x - centre) * current - norm * previous
            norm = float(np.linalg.norm(following))
            previous, current = current, following / norm
            self.steps.append((centre, norm))

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        x = np.asarray(x, dtype=float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns, last_norm = [np.zeros_like(x), np.full_like(x, self.first)], 0.0
        for centre, norm in self.steps:
            columns.append(((x - centre) * columns[-1] - last_norm * columns[-2]) / norm)
            last_norm = norm
        return np.column_stack(columns[2:])


poly = patsy.stateful_transform(_Polynomial)
# These only say how to code their first argument.
MARKERS = {"C": _factor, "factor": _r_factor, "relevel": _relevel}
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{n: getattr(np, n) for n in ("exp", "sqrt", "log2", "log10", "log1p", "sin", "cos", "tan")},
    **MARKERS,
    "log": _log, "poly": poly, "ifelse": np.where, "pmin": np.minimum, "pmax": np.maximum,
    "TRUE": True, "FALSE": False, "np": np, "pd": pd,
}  # fmt: skip


def least_width(transform: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> int:
    """Return about how many columns a spline or a polynomial will have, without building them."""
    if transform is FUNCTIONS["te"]:
        constraints = keywords.get("constraints")
        lost = 0 if constraints is None else len(np.atleast_2d(constraints))
        return prod(np.shape(basis)[1] for basis in args if np.ndim(basis) == 2) - lost
    if not any(transform is FUNCTIONS[name] for name in ("bs", "cr", "cc", "poly")):
        return 1
    learner = transform.__patsy_stateful_transform__().memorize_chunk
    given = inspect.signature(learner).bind(*args, **keywords).arguments
    knots = np.size(given.get("knots", ()))
    return int(max(given.get("df") or 1, given.get("degree") or 1, knots))
