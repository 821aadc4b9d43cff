"""The search for a condition on one column that sets some rows apart from others.

As in a case-control study, the *cases* are the rows to explain, and the *controls* are the rows
that they are compared with. If the cases were drawn at random, the number of them that meet a
condition would be hypergeometric. A rule's ``evidence`` is minus the log of that tail probability,
less the log of the number of rules tried in its column. By Bonferroni's inequality, chance then
gives a column the evidence e at most exp(-e) of the time, whatever the column's distribution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array, Mask, Rows
from cbireg._explain.columns import Variable
from cbireg._fit.symptoms import log_choose

# The search for a column looks at a sample of at most this many of each.
_MOST_CASES, _MOST_CONTROLS = 1500, 4500
_GRID = 30  # This many limits of a range are tried in pairs, before each limit is refined alone.
_LEAST_ODDS = 3.0  # A smaller odds ratio sets nothing apart, however certain it is.
# Three kinds of rule share a column's error rate: sets of values, tails and inner ranges.
_KINDS = 3
# A variable of the model comes before another column if it has this share of that one's evidence.
_MODEL_FIRST = 0.92


@dataclass(frozen=True)
class Rule:
    """A column's value is one of ``levels``, or if there are none, from ``low`` to ``high``."""

    column: Variable
    evidence: float
    levels: tuple[Any, ...] = ()  # None stands for a missing value
    low: float = -np.inf
    high: float = np.inf

    def covers(self) -> Mask:
        """Mark the rows that meet the condition."""
        values, numbers = self.column.values, self.column.numbers
        if not self.levels:
            assert numbers is not None
            return (self.low <= numbers) & (numbers <= self.high)
        present = [level for level in self.levels if level is not None]
        found = np.isin(numbers, present) if numbers is not None else values.isin(present)
        return np.asarray(found | values.isna() if len(present) < len(self.levels) else found)


def search(columns: Sequence[Variable], cases: Mask, controls: Mask, level: float) -> list[Rule]:
    """Return each column's best rule, strongest first, if chance cannot explain it.

    The chance of any false rule is at most ``level`` among the model's variables, and as much
    among the other columns. Large data are sampled; see `sharpen`.
    """
    rng = np.random.default_rng(0)  # an evenly spaced sample could fall in step with a column
    samples = [
        rows if len(rows) <= most else np.sort(rng.choice(rows, most, replace=False))
        for rows, most in (
            (np.flatnonzero(cases), _MOST_CASES),
            (np.flatnonzero(controls), _MOST_CONTROLS),
        )
    ]
    if len(samples[0]) < 2 or not len(samples[1]):
        return []
    rules = []
    for column in columns:
        rivals = sum(other.in_model == column.in_model for other in columns)
        rule = _best_rule(column, *samples)
        if rule is not None and rule.evidence > np.log(rivals / level):
            rules.append(rule)
    return sorted(rules, key=strength, reverse=True)


def strength(rule: Rule) -> float:
    """Rank rules, so that a variable of the model comes before its proxies."""
    return rule.evidence / (_MODEL_FIRST if rule.column.in_model else 1)


def sharpen(rule: Rule, cases: Mask, controls: Mask) -> Rule:
    """Set the limits of a range on all the rows, if a sample found it."""
    numbers = rule.column.numbers
    if rule.levels or (cases.sum() <= _MOST_CASES and controls.sum() <= _MOST_CONTROLS):
        return rule
    assert numbers is not None
    counts = _Counts(numbers[cases], numbers[controls])
    low, high = counts.refine(rule.low, rule.high)
    return Rule(rule.column, rule.evidence, low=low, high=high)


def _best_rule(column: Variable, cases: Rows, controls: Rows) -> Rule | None:
    rules = [_best_levels(column, cases, controls)]
    # A response that is high or low only restates the residual.
    if column.numbers is not None and column.role != "response" and column.has_order:
        rules += _best_ranges(column, _Counts(column.numbers[cases], column.numbers[controls]))
    return max(filter(None, rules), key=lambda rule: rule.evidence, default=None)


def _best_levels(column: Variable, cases: Rows, controls: Rows) -> Rule | None:
    """Try the sets of repeated values, adding them in order of their own evidence."""
    rows = np.concatenate([cases, controls])
    values = column.values.iloc[rows] if column.numbers is None else column.numbers[rows]
    codes, levels = pd.factorize(values)
    sizes = np.bincount(codes + 1)  # the missing values come first
    hits = np.bincount(codes[: len(cases)] + 1, minlength=len(sizes))
    usable = np.flatnonzero(hits >= 2)
    if column.role == "response" and column.numbers is not None:
        # Any other value of the response only says again that the residual is large.
        usable = usable[np.isin(np.append(np.nan, levels)[usable], column.marked_values)]
    if not len(usable):
        return None
    alone = _surprise(hits[usable], sizes[usable], len(cases), len(rows))
    ranked = usable[np.argsort(-alone, kind="stable")][: max(np.count_nonzero(alone), 1)]
    if column.role == "response" or column.parts or not column.has_levels:
        ranked = ranked[:1]
    count = np.arange(1, len(ranked) + 1)
    tries = log_choose(np.count_nonzero(sizes >= 2), count) + np.log(_KINDS * count * (count + 1))
    evidence = _surprise(hits[ranked].cumsum(), sizes[ranked].cumsum(), len(cases), len(rows))
    best = int(np.argmax(evidence - tries))
    chosen = tuple(levels[code - 1] if code else None for code in ranked[: best + 1])
    return Rule(column, float((evidence - tries)[best]), chosen)


class _Counts:
    """Counts the cases and controls within any limits."""

    def __init__(self, cases: Array, controls: Array) -> None:
        self.cases, self.controls = np.sort(cases), np.sort(controls)  # NaN goes last
        self.limits = np.unique(self.cases[~np.isnan(self.cases)])

    def surprise(self, low: Any, high: Any, given: int = 0) -> Array:
        """Return `_surprise` for ranges, not counting ``given`` cases that placed them."""
        hits, others = (
            np.searchsorted(values, high, "right") - np.searchsorted(values, low)
            for values in (self.cases, self.controls)
        )
        hits, cases = np.maximum(hits - given, 0), len(self.cases) - given
        return _surprise(hits, hits + np.maximum(others, 0), cases, cases + len(self.controls))

    def refine(self, low: float, high: float) -> tuple[float, float]:
        """Move each finite limit to the best case nearby."""
        if np.isfinite(low):
            near = self._around(low)
            low = near[np.argmax(self.surprise(near, high))]
        if np.isfinite(high):
            near = self._around(high)
            high = near[np.argmax(self.surprise(low, near))]
        return float(low), float(high)

    def _around(self, limit: float) -> Array:
        place, reach = np.searchsorted(self.limits, limit), len(self.limits) // _GRID + 2
        return self.limits[max(place - reach, 0) : place + reach]


def _best_ranges(column: Variable, counts: _Counts) -> list[Rule]:
    """Return the best upper tail, lower tail and inner range."""
    limits, cases = counts.limits, len(counts.cases)
    if not len(limits):
        return []
    grid = limits[np.unique(np.linspace(0, len(limits) - 1, _GRID).round().astype(int))]
    lows, highs = np.append(-np.inf, grid), np.append(grid, np.inf)
    table = counts.surprise(lows[:, None], highs)
    rules = []
    # Of the tails with a given number of cases only the shortest counts, so there are as many
    # tries as cases. An inner range starts at a case, which is then no evidence.
    for rows, columns, given, tries in (
        (slice(1, None), slice(-1, None), 0, 2 * cases),
        (slice(1), slice(-1), 0, 2 * cases),
        (slice(1, None), slice(-1), 1, cases * (cases - 1) / 2),
    ):
        part, penalty = table[rows, columns], np.log(_KINDS * tries)
        if part.max() < penalty / 2:  # beyond the help of finer limits
            continue
        first, last = np.unravel_index(part.argmax(), part.shape)
        low, high = counts.refine(lows[rows][first], highs[columns][last])
        evidence = float(counts.surprise(low, high, given)) - penalty
        rules.append(Rule(column, evidence, low=low, high=high))
    return rules


def _surprise(hits: Any, size: Any, cases: int, total: int) -> Array:
    """Return a lower bound on minus the log of a hypergeometric upper tail.

    Of ``total`` rows, ``cases`` are cases. A condition holds in ``size`` rows, of which ``hits``
    are cases. The tail is bounded by its first term over 1 - r, where r is the ratio of its second
    term to its first. The result is 0 if the odds ratio is too small to matter.
    """
    hits, size = np.asarray(hits, dtype=float), np.asarray(size, dtype=float)
    strong = hits * (total - cases - size + hits) > _LEAST_ODDS * (cases - hits) * (size - hits)
    found = np.zeros(hits.shape)
    if not strong.any():
        return found
    hits, size = hits[strong], size[strong]
    misses, others = size - hits, total - cases
    point = log_choose(cases, hits) + log_choose(others, misses) - log_choose(total, size)
    # The terms of the tail fall faster than a geometric series with this ratio.
    ratio = (cases - hits) * misses / ((hits + 1) * (others - misses + 1))
    found[strong] = np.log1p(-ratio) - point
    return found
