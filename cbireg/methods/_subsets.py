"""The subset search, applied to a regression that may have factors."""

from dataclasses import replace
from numbers import Integral, Real

import numpy as np

from cbireg._core.problem import Problem
from cbireg._core.search import (
    Candidates,
    Criterion,
    Effort,
    central_hints,
    half_size,
    subset_search,
)
from cbireg._core.types import Array
from cbireg._options import check_count
from cbireg._start.start import robust_start
from cbireg.exceptions import OptionError


def choose_h(problem: Problem, h: int | float | None, width: int | None = None) -> int:
    """Return the subset size: the user's count or share, or the one of highest breakdown."""
    least = problem.h if width is None else half_size(problem.n, width)
    if h is None:
        return least
    if isinstance(h, Real) and not isinstance(h, Integral):
        if not 0.5 <= h <= 1:
            raise OptionError(f"h must be a number of rows, or a share from 0.5 to 1, not {h!r}.")
        return max(least, round(h * problem.n))
    return check_count("h", h, max(problem.n // 2 + 1, problem.p + len(problem.y)), problem.n)


def base_coefs(problem: Problem) -> Array:
    """Return coefficients for a subset's fit to fall back on where it misses a level."""
    if len(problem.y) > 1 and not problem.has_levels:
        return np.zeros((len(problem.y), problem.p))
    return np.concatenate([robust_start(problem.response(j)).coefs for j in range(len(problem.y))])


def search_regression(
    problem: Problem, criterion: Criterion, effort: Effort, size: int | None = None
) -> Candidates:
    """Minimize a criterion over regressions, from subsets and from the robust start."""
    base = base_coefs(problem)
    resid = problem.y - base @ problem.x.T
    hints = central_hints(problem.n, problem.h)
    if base.any():
        hints = np.concatenate([hints, criterion(np.square(resid).sum(axis=0)[None])[1]])
    needed = problem.sample(1) if problem.has_levels else None
    found = subset_search(
        problem.x, resid, criterion, effort, size=size, hints=hints, needed=needed
    )
    return replace(found, coefs=found.coefs + base)
