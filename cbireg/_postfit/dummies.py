"""Find the columns of 0 and 1 that together code one factor, as those of pandas.get_dummies do."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cbireg._core.types import Array, Mask
from cbireg._postfit.axis import Axis

# Columns that are never 1 together code a factor if, by chance, so many rows would have two 1s.
_LEAST_OVERLAPS = 5


@dataclass(frozen=True)
class Dummies:
    """The columns of a factor that has ``level_count`` levels, one of which may have no column."""

    names: list[str]
    level_count: int


def find_dummies(axes: Iterable[Axis], kept: Mask, counts: Array) -> list[Dummies]:
    """Group the variables of 0 and 1 of which no kept row has two. ``counts`` repeat the rows."""
    groups: list[dict[str, Mask]] = []
    for axis in axes:
        if axis.values is None or len(axis.points) != 2 or set(axis.labels) != {0, 1}:
            continue
        is_one = (axis.values == 1).to_numpy(bool)[kept]
        for group in groups:
            if not any((is_one & other).any() for other in group.values()):
                group[axis.name] = is_one
                break
        else:
            groups.append({axis.name: is_one})
    found, counts = [], counts[kept]
    for group in groups:
        sizes = np.array([counts[is_one].sum() for is_one in group.values()])
        if (sizes.sum() ** 2 - sizes @ sizes) / (2 * counts.sum()) >= _LEAST_OVERLAPS:
            has_base = not np.any(list(group.values()), axis=0).all()
            found.append(Dummies(list(group), len(group) + has_base))
    return found
