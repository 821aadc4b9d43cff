"""Find the columns of 0 and 1 that together code one factor, as those of pandas.get_dummies do."""

import re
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
    """Group the variables of 0 and 1 of which no kept row has two. ``counts`` repeat the rows.

    It is enough that their names begin with the same word, as region_north and region_west do.
    Other columns must be too common to have missed each other by chance.
    """
    ones = {
        axis.name: (axis.values == 1).to_numpy(bool)[kept]
        for axis in axes
        if axis.values is not None and len(axis.points) == 2 and set(axis.labels) == {0, 1}
    }
    families: dict[str, list[str]] = {}
    for name in ones:
        families.setdefault(re.split(r"[\W_]", name)[0], []).append(name)
    named = [group for names in families.values() for group in _exclusive(names, ones)]
    found, counts = [group for group in named if len(group) > 1], counts[kept]
    for group in _exclusive([group[0] for group in named if len(group) == 1], ones):
        sizes = np.array([counts[ones[name]].sum() for name in group])
        if (sizes.sum() ** 2 - sizes @ sizes) / (2 * counts.sum()) >= _LEAST_OVERLAPS:
            found.append(group)
    has_base = [not np.any([ones[name] for name in group], axis=0).all() for group in found]
    return [Dummies(names, len(names) + base) for names, base in zip(found, has_base, strict=True)]


def _exclusive(names: list[str], ones: dict[str, Mask]) -> list[list[str]]:
    """Put each column in the first group with none of whose columns it shares a 1."""
    groups: list[list[str]] = []
    for name in names:
        for group in groups:
            if not any((ones[name] & ones[other]).any() for other in group):
                group.append(name)
                break
        else:
            groups.append([name])
    return groups
