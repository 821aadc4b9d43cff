"""Seeded repetitions on joblib, for bootstraps and simulation studies."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cbireg._design.options import check_count
from cbireg.exceptions import FitWarning, OptionError

_T = TypeVar("_T")
_MOST_TASKS = 200


def repeat(
    task: Callable[[np.random.Generator], _T],
    reps: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> list[_T]:
    """Run a task on ``reps`` random streams, which depend on the seed and nothing else."""
    from joblib import Parallel, delayed  # slow to import, and rarely needed
    from tqdm import tqdm

    streams = np.random.SeedSequence(check_count("seed", seed, 0)).spawn(
        check_count("reps", reps, 1)
    )
    if n_jobs is not None and check_count("n_jobs", n_jobs, -64) == 0:
        raise OptionError("n_jobs must not be 0: use 1 for no workers, or -1 for every core.")
    size = -(-reps // _MOST_TASKS)
    batches = (delayed(_run)(task, streams[first : first + size]) for first in range(0, reps, size))
    results: list[_T] = []
    with tqdm(total=reps, disable=not progress) as bar:
        for batch in Parallel(n_jobs, return_as="generator")(batches):
            results += batch
            bar.update(len(batch))
    return results


def _run(
    task: Callable[[np.random.Generator], _T], streams: list[np.random.SeedSequence]
) -> list[_T]:
    from threadpoolctl import threadpool_limits

    # The number of BLAS threads changes the rounding, and joblib sets it by the worker count.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return [task(np.random.default_rng(stream)) for stream in streams]
