"""Gather the rejected rows into a few groups, each with one cause.

First come the rows with a wrong value: a code, a typo, another unit or a swap. Then the strongest
`Rule` takes the rejected rows that it covers, and the search goes on among the rest. What no rule
covers is parted by its side of the fit, its leverage and its distance.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cbireg._causes.findings import Slipped
from cbireg._core.types import Array, Mask, Rows
from cbireg._explain.columns import Variable
from cbireg._explain.rules import Rule, search, sharpen, strength
from cbireg._fit.fit import Fit
from cbireg._values.suspects import Suspect

# This is the chance of naming a column falsely. It is spent once in forming the groups, and once in
# describing them.
LEVEL = 0.02
_MOST_RULES, _MOST_LEFTOVERS = 5, 4
# A rule must cover this share of the rejected rows, unless most of the rows that it covers are
# rejected.
_LEAST_SHARE = 0.02
_APART = 2.5  # Distances from the fit that are in this ratio suggest different causes.
# A rule that covers this share of a refused cluster takes the rest of it too.
_MOST_OF_CLUSTER = 0.75
# A value is outside the range of the rows kept if it exceeds it by this share of its width.
_BEYOND = 0.1

_MOST_TYPO_GROUPS = 3  # If there are more kinds of typo than this, they make one group.


@dataclass(frozen=True)
class Group:
    """Rejected rows, and the rule, slips or suspect value that gathered them, if one did."""

    rows: Mask
    rule: Rule | None = None
    slips: tuple[Slipped, ...] = ()
    suspect: Suspect | None = None
    leftover: bool = False  # what no rule took; a search would find the opposite of those rules
    is_population: bool = False  # whether they are the rejected rows of a second population


def signed_distances(fit: Fit) -> Array:
    """Return each row's distance in sigma, with the sign of its most unusual response."""
    distances = np.nan_to_num(fit.scaled_residuals())
    if len(fit.params) == 1:
        return distances
    scaled = fit.residuals() / np.maximum(fit.scales, 1e-300)[:, None]
    return np.copysign(distances, scaled[np.abs(scaled).argmax(axis=0), np.arange(fit.row_count)])


def find_groups(fit: Fit, columns: list[Variable], distances: Array, second: Mask) -> list[Group]:
    """Return groups that hold each rejected row once, the largest first.

    ``second`` marks a second population. Its rows stay together, unless another column parts them.
    """
    rejected, status = fit.rejected, fit.clusters
    clusters = None if status is None else np.where(status[1][status[0]], 0, status[0])
    groups = _wrong_value_groups(fit)
    left = rejected & ~np.any([group.rows for group in groups], axis=0)
    # The rows not yet covered, for each side. A rule's kept rows must leave with its rejected
    # ones, or their absence would look like a cause.
    open_ = dict.fromkeys((1, -1), np.ones(fit.row_count, dtype=bool))
    for _ in range(_MOST_RULES):
        if (found := _next_rule(columns, left, ~rejected, open_, distances)) is None:
            break
        rule, sides, cases = found
        covered = rule.covers()
        rows = cases & covered
        if rows.sum() < min(_LEAST_SHARE * rejected.sum(), covered.sum() / 2):
            break
        if clusters is not None and rule.column.role == "regressor" and not rule.levels:
            rows = _with_cluster_mates(rows, cases, clusters)
        groups = _merged(groups, Group(rows, rule), distances)
        left &= ~rows
        open_ |= {side: open_[side] & ~covered for side in sides}
    groups += _leftovers(left, columns, distances, clusters)
    # The fit rejects such a population only where the lines are far apart, which no range explains.
    pieces = [g for g in groups if second[g.rows].mean() > _MOST_OF_CLUSTER and _is_by_place(g)]
    if len(pieces) > 1 or (pieces and np.sum(second & ~rejected) > second.sum() / 4):
        groups = [group for group in groups if not any(group is piece for piece in pieces)]
        groups.append(Group(np.any([piece.rows for piece in pieces], axis=0), is_population=True))
    return sorted(groups, key=lambda group: (-group.rows.sum(), group.rows.argmax()))


def _is_by_place(group: Group) -> bool:
    """Tell whether a group was gathered only by where its rows lie in the model's own variables."""
    rule = group.rule
    return group.leftover or (rule is not None and rule.column.in_model and not rule.levels)


def _wrong_value_groups(fit: Fit) -> list[Group]:
    """Return a group for each code, each slip and each other suspect value, in that order.

    A row with several wrong values goes with the first.
    """
    left, groups = fit.rejected.copy(), []

    def claim(rows: Rows) -> Mask:
        own = left & (np.bincount(rows, minlength=len(left)) > 0)
        left[rows] = False
        return own

    def add_suspects(*, codes: bool) -> None:
        for suspect in fit.design.suspects:
            own = (each.rows for each in fit.slipped if suspect.variable in each.names)
            is_code = suspect.is_code and not any(np.isin(suspect.rows, r).any() for r in own)
            if is_code == codes and (rows := claim(suspect.rows)).any():
                groups.append(Group(rows, suspect=suspect.among(rows[suspect.rows])))

    add_suspects(codes=True)
    typos = [each for each in fit.slipped if each.slip.cause == "typo"]
    parts = [[each] for each in fit.slipped if each.slip.cause != "typo"]
    parts += [typos] if len(typos) > _MOST_TYPO_GROUPS else [[each] for each in typos]
    for slips in parts:
        if (rows := claim(np.concatenate([each.rows for each in slips]))).any():
            groups.append(Group(rows, slips=tuple(slips)))
    add_suspects(codes=False)
    return groups


def _next_rule(
    columns: list[Variable], left: Mask, kept: Mask, open_: dict[int, Mask], distances: Array
) -> tuple[Rule, tuple[int, ...], Mask] | None:
    """Return the strongest rule for the rejected rows that are ``left``, or None.

    The rows above the fit, those below it and both together are searched in turn. With the rule
    come the sides that it is for, and the rows left on those sides.
    """
    above = distances > 0
    choices: dict[tuple[int, ...], Mask] = {(1,): left & above, (-1,): left & ~above}
    tried = {sides: cases for sides, cases in choices.items() if cases.any()}
    if len(tried) == 2:
        tried[1, -1] = left
    found = []
    for sides, rows in tried.items():
        region = open_[sides[0]] & open_[sides[-1]]
        cases, controls = rows & region, kept & region
        rules = search(columns, cases, controls, LEVEL / len(tried))
        found += [(rule, sides, cases, controls) for rule in rules[:1]]
    if not found:
        return None
    if len({rule.column for rule, *_ in found}) > 1:  # then each side has a cause of its own
        found = [one for one in found if len(one[1]) == 1]
    rule, sides, cases, controls = max(found, key=lambda one: strength(one[0]))
    return _alike_levels(sharpen(rule, cases, controls), cases, distances), sides, tried[sides]


def _alike_levels(rule: Rule, cases: Mask, distances: Array) -> Rule:
    """Keep the levels that lie about as far off as the first; the others have their own cause."""
    if len(rule.levels) < 2:
        return rule
    column, rows = rule.column, cases & rule.covers()
    values = column.values[rows] if column.numbers is None else column.numbers[rows]
    medians = pd.Series(np.abs(distances[rows])).groupby(np.asarray(values), sort=False).median()
    first = medians.get(rule.levels[0], medians.median())
    alike = [level for level in rule.levels if _are_alike(medians.get(level, first), first)]
    return replace(rule, levels=tuple(alike))


def _are_alike(first: float, second: float) -> bool:
    return bool(first == second or 1 / _APART < first / second < _APART)


def _with_cluster_mates(rows: Mask, cases: Mask, clusters: Rows) -> Mask:
    """Add the rest of each refused cluster that the rows nearly fill."""
    count = clusters.max() + 1
    taken, sizes = (np.bincount(clusters[chosen], minlength=count) for chosen in (rows, cases))
    return rows | (cases & (taken >= _MOST_OF_CLUSTER * sizes)[clusters] & (clusters > 0))


def _merged(groups: list[Group], new: Group, distances: Array) -> list[Group]:
    """Add a group, or join it to one that has the same kind of rule, side and distance."""
    rule = new.rule
    assert rule is not None
    for place, old in enumerate(groups):
        if old.rule is None or old.rule.column is not rule.column:
            continue
        low, high = min(old.rule.low, rule.low), max(old.rule.high, rule.high)
        both_levels = bool(old.rule.levels and rule.levels)
        one_tail = not (old.rule.levels or rule.levels) and (
            rule.low == old.rule.low or rule.high == old.rule.high
        )
        medians = [np.median(distances[group.rows]) for group in (old, new)]
        if (both_levels or one_tail) and _are_alike(*medians):
            joint = replace(old.rule, levels=old.rule.levels + rule.levels, low=low, high=high)
            return [*groups[:place], Group(old.rows | new.rows, joint), *groups[place + 1 :]]
    return [*groups, new]


def outside_range(column: Variable, rows: Mask) -> Array:
    """Return how far the rows lie above (+) or below (-) the kept rows, in ranges; or else 0."""
    if column.role != "regressor" or column.numbers is None or not column.has_order:
        return np.zeros(np.count_nonzero(rows))
    values, (low, high) = column.numbers[rows], column.kept_range
    excess = np.nan_to_num((values - np.clip(values, low, high)) / ((high - low) or 1))
    return np.where(np.abs(excess) > _BEYOND, excess, 0)


def _leftovers(
    left: Mask, columns: list[Variable], distances: Array, clusters: Rows | None
) -> list[Group]:
    """Part rows by their side, by the regressor in which they stand out, and at wide gaps."""
    rows = np.flatnonzero(left)
    if not len(rows):
        return []
    excess = [np.zeros(len(rows)), *(outside_range(column, left) for column in columns)]
    kinds = np.abs(excess).argmax(axis=0)
    if clusters is not None:  # a refused cluster stays whole
        table = np.zeros((clusters.max() + 1, len(excess)))
        np.add.at(table, (clusters[rows], kinds), 1)
        kinds = np.where(clusters[rows] > 0, table.argmax(axis=1)[clusters[rows]], kinds)
    abs_scaled, above = np.abs(distances[rows]), distances[rows] > 0
    order = np.lexsort((abs_scaled, kinds, above))
    gaps = (abs_scaled[order][1:] > _APART * abs_scaled[order][:-1]) & (kinds[order][1:] == 0)
    parts = np.split(order, 1 + np.flatnonzero(np.diff((2 * kinds + above)[order]) | gaps))
    if len(parts) > _MOST_LEFTOVERS:  # the farthest keep their own groups
        parts.sort(key=lambda part: -np.median(abs_scaled[part]))
        rest = np.concatenate(parts[_MOST_LEFTOVERS - 2 :])
        parts = [*parts[: _MOST_LEFTOVERS - 2], rest[above[rest]], rest[~above[rest]]]
    masks = [np.bincount(rows[part], minlength=len(left)) > 0 for part in parts if len(part)]
    return [Group(mask, leftover=True) for mask in masks]
