"""A high-breakdown first fit, and the rows that can be trusted to describe the trend."""

from dataclasses import dataclass

import numpy as np

from cbireg._core import constants
from cbireg._core.candidates import candidate_fits
from cbireg._core.evidence import (
    contradicts,
    credible_rows,
    free_rows,
    is_treatment,
    looks_coded,
    misfit,
    within_range,
)
from cbireg._core.irls import Fits
from cbireg._core.linalg import leverages, make_estimable, wls
from cbireg._core.problem import Problem, per_problem
from cbireg._core.projections import nested_pools
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.types import Array, Mask, Rows

_SAME_FIT = 0.5  # in log likelihood: two candidates that stopped short of one optimum


@dataclass(frozen=True)
class Start:
    """The first fit. It is made on ``rows``, which are all of them unless n is large."""

    rows: Rows
    coefs: Array  # (1, p)
    scale: float  # of the rows near the fit
    trusted: Mask  # of ``rows``: those that the fit rests on
    separated: Mask  # of ``rows``: those beyond a gap, trusted or not


def sample_size(p: int) -> int:
    """Return how many rows are searched at most."""
    return max(constants.SAMPLE_ROWS, constants.ROWS_PER_COLUMN * p)


@per_problem
def robust_start(problem: Problem) -> Start:
    """Fit from several starts, with the separated groups and without, and choose one fit."""
    rows = problem.sample(sample_size(problem.p))
    sample = problem.take(rows)
    pools = nested_pools(sample, sample.h)
    separated = ~pools[-1]
    pools &= credible_rows(sample.x, sample.y, ~separated)
    fits = candidate_fits(sample, pools)
    best = _choose(problem, sample, pools, fits)
    coefs, weights, sizes = fits.coefs[best], fits.weights[best], np.abs(fits.sizes[best])
    trusted = make_estimable(sample.x, weights > 0, sizes + separated * sizes.max())
    if (trusted & (weights == 0)).any():
        coefs = wls(sample.x, sample.y, np.where(weights > 0, weights, trusted), coefs)
    return Start(rows, coefs, float(fits.scale[best, 0]), trusted, separated)


def _choose(problem: Problem, sample: Problem, pools: Mask, fits: Fits) -> int:
    """Return the likeliest fit to all rows, unless the rows of a smaller pool contradict it."""
    response, scales, kept = sample.unweigh(sample.y[0]), fits.scale[:, 0], fits.weights > 0
    best = int(np.argmin(misfit(fits.sizes, scales, free_rows(response, sample.p))))
    for pool in pools[1:]:
        if not (kept[best] & ~pool).any():
            continue
        scores = misfit(fits.sizes[:, pool], scales, free_rows(response[pool], sample.p))
        remoteness = leverages(sample.x, pool)
        better = scores < scores[best] - _SAME_FIT
        if problem.n > sample.n:  # what the sample cannot check, more rows may
            better |= (kept[best] & ~kept) @ (remoteness > constants.UNCHECKED)
        contesting = better & _keep_another_group(kept & ~pool, best, remoteness)
        # The likelihood is the sharper test, and the rows' own the safer. Both must speak.
        sharp, (least, most) = np.sqrt(2 * (scores[best] - scores.min())), constants.START_EVIDENCE
        for rivals, needed in (
            (better, float(np.clip(2 * most - sharp, least, most))),
            (contesting, constants.CONTEST_EVIDENCE),
        ):
            rival = int(np.argmin(np.where(rivals, scores, np.inf)))
            if rivals.any() and _is_contradicted(problem, sample, pool, fits, best, rival, needed):
                best = rival
                break
    return best


def _keep_another_group(kept: Mask, best: int, remoteness: Array) -> Mask:
    """Mark the fits that give up separated rows of the best one for others farther out."""
    gained, lost = kept & ~kept[best], kept[best] & ~kept
    nearest_gained = np.where(gained, remoteness, np.inf).min(axis=1)
    return (gained.sum(axis=1) > 1) & (nearest_gained > (lost * remoteness).max(axis=1))


def _is_contradicted(
    problem: Problem, sample: Problem, pool: Mask, fits: Fits, best: int, rival: int, needed: float
) -> bool:
    """Ask the rows that the best fit keeps whether they lean toward its rival.

    Those of the pool speak first. In large data so do other rows within their range, and may
    lean either way, since the rival saw only the sample.
    """
    kept, kept_by_rival = fits.weights[[best, rival]] > 0
    rest = pool | kept_by_rival | ~kept
    if is_treatment(sample, rest):
        return False
    if looks_coded(sample, rest):
        needed = min(needed, constants.CODE_EVIDENCE)
    lost = kept.mean() - kept_by_rival.mean()

    def lean(rows: Problem, heard: Mask, *signs: int) -> bool:
        ours, theirs = fits.coefs[[best, rival]] @ rows.x.T
        sizes = (rows.y - ours) / fits.scale[best]
        heard = heard & (np.abs(sizes[0]) < BISQUARE_TUNING)
        sizes, change = sizes[:, heard], (theirs - ours)[:, heard]
        return any(heard.any() and contradicts(sizes, s * change, needed, lost) for s in signs)

    if (found := lean(sample, pool, 1)) or sample.n == problem.n:
        return found
    judges = problem.take(problem.sample(constants.MOST_JUDGING_ROWS))
    return lean(judges, within_range(judges.x, sample.x[pool]), 1, -1)
