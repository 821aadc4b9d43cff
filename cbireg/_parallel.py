"""Many fits on joblib: bootstraps, simulation studies, and refits without some rows."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from cbireg._caller import quiet
from cbireg._options import check_count
from cbireg.exceptions import OptionError

_S = TypeVar("_S")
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
    streams = np.random.SeedSequence(check_count("seed", seed, 0)).spawn(
        check_count("reps", reps, 1)
    )
    return run_each(partial(_on_stream, task), streams, n_jobs, progress)


def _on_stream(task: Callable[[np.random.Generator], _T], stream: np.random.SeedSequence) -> _T:
    return task(np.random.default_rng(stream))


def run_each(
    task: Callable[[_S], _T], items: Sequence[_S], n_jobs: int | None, progress: bool
) -> list[_T]:
    """Run a task on each item, in order and without its warnings."""
    from joblib import Parallel, delayed  # slow to import, and rarely needed

    count = len(items)
    size = -(-count // _MOST_TASKS)
    batches = [items[first : first + size] for first in range(0, count, size)]
    done: Iterable[list[_T]] = (_run(task, batch) for batch in batches)
    if uses_workers(n_jobs):
        try:
            workers = Parallel(n_jobs, return_as="generator")
        except ValueError:  # the multiprocessing backend gives its results only all at once
            workers = Parallel(n_jobs)
        done = workers(delayed(_run)(task, batch) for batch in batches)
    return [result for batch in (_shown(done, count) if progress else done) for result in batch]


def uses_workers(n_jobs: int | None) -> bool:
    """Tell whether tasks would leave the calling thread."""
    from joblib import effective_n_jobs

    if n_jobs is not None and check_count("n_jobs", n_jobs, -64) == 0:
        raise OptionError("n_jobs must not be 0: use 1 for no workers, or -1 for every core.")
    return bool(effective_n_jobs(n_jobs) != 1)


def _run(task: Callable[[_S], _T], items: Sequence[_S]) -> list[_T]:
    with quiet():
        return [task(item) for item in items]


def _shown(batches: Iterable[list[_T]], total: int) -> Iterator[list[_T]]:
    # tqdm itself leaves a thread running, and its lock fixes multiprocessing's start method.
    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    with Bar(total=total) as bar:
        for batch in batches:
            bar.update(len(batch))
            yield batch
