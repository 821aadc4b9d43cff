"""What a report calls the rows: their labels, or in a panel their levels, as in "Rwanda 1992"."""

from itertools import combinations

import numpy as np
import pandas as pd

from cbireg._core.types import Mask, Rows
from cbireg._design.design import Design
from cbireg._design.values import Levels
from cbireg._text import label


def row_names(design: Design, rows: Rows | Mask | slice) -> pd.Index:
    """Return the names of some rows. Labels that are not mere numbers say enough already."""
    factors = naming_factors(design) if design.index.dtype.kind in "iu" else []
    if not factors:
        return design.index[rows]
    parts = [_level_names(name, design.absorbed[name], rows) for name in factors]
    return pd.Index(parts[0] + " " + parts[1], dtype=np.dtype(object), name=" and ".join(factors))


def is_year(levels: pd.Index) -> bool:
    """Tell whether levels look like years."""
    numeric = levels.inferred_type in ("integer", "floating")
    return bool(numeric and levels.min() >= 1800 and levels.max() <= 2100)


def naming_factors(design: Design) -> list[str]:
    """Return the first two absorbed factors whose levels tell every row from the others."""
    memo = design.problem.memo
    if "naming factors" not in memo:
        found = []
        for names in combinations(design.absorbed, 2):
            first, second = (design.absorbed[name] for name in names)
            if pd.Index(first.values * len(second.levels) + second.values).is_unique:
                found = sorted(names, key=lambda name: is_year(design.absorbed[name].levels))
                break
        memo["naming factors"] = found
    return list(memo["naming factors"])


def _level_names(name: str, factor: Levels, rows: Rows | Mask | slice) -> np.ndarray:
    """Return the rows' levels as text. A number other than a year gets its factor's name."""
    used, codes = np.unique(factor.values[rows], return_inverse=True)
    numeric = factor.levels.inferred_type in ("integer", "floating")
    prefix = f"{name} " if numeric and not is_year(factor.levels) else ""
    texts = [
        f"{level:.15g}" if isinstance(level, float) else label(level)
        for level in factor.levels[used]
    ]
    return np.array([prefix + text for text in texts], dtype=object)[codes]
