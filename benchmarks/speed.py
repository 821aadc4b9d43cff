"""Time and memory of whole fits, beside peers on the same data with 20% bad leverage rows.

    python benchmarks/speed.py [--quick] [--python-peers] [--lts]

--quick leaves out a million rows. --python-peers adds statsmodels' RLMDetSMM and, if it is
installed, pylmrob, and --lts compares LTS with ltsReg, both as far as 100,000 rows.
Exits 1 if a target is missed.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
from peers import run_r
from statsmodels.robust.resistant_linear_model import RLMDetSMM

from cbireg import cbi, methods, simulate

# rows, regressors, timed calls, highest allowed time over lmrob's
SIZES = [
    (100, 4, 41, 1.0),
    (1_000, 5, 15, 0.5),
    (10_000, 10, 5, 0.15),
    (100_000, 10, 1, 0.12),
    (1_000_000, 10, 1, 0.10),
    (10_000, 50, 1, 1.0),
]
ROUNDS = 3  # each times both, so that a busy moment costs them alike
MOST_MEMORY, MOST_GROWTH, MOST_OBJECTIVE = 8.0, 12.0, 1.005
LMROB = "cat(seconds(function() summary(lmrob(y ~ ., d)), {reps}))"
LTSREG = """
cat(seconds(function() fit <<- ltsReg(y ~ ., d, mcd = FALSE), {reps}), "")
r <- d$y - cbind(1, as.matrix(d[, -ncol(d)])) %*% fit$raw.coefficients
cat(sum(sort(r^2)[1:fit$quan]))
"""


def seconds(call: Callable[[], object], reps: int) -> float:
    """Return the median time of a call."""
    times = []
    for _ in range(reps):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def fit_cbi(sample: simulate.Sample) -> object:
    """Fit from the formula, as far as the standard errors."""
    return cbi(sample.formula, sample.data).bse


def peak_memory(sample: simulate.Sample) -> float:
    """Return the peak allocation during a fit, in design matrices."""
    tracemalloc.start()
    fit_cbi(sample)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (8 * sample.data.size)


def python_peers(sample: simulate.Sample, reps: int) -> str:
    """Return our time over that of each other Python implementation."""
    x = np.column_stack([np.ones(len(sample.data)), sample.data.iloc[:, :-1]])
    calls = {"RLMDetSMM": lambda: RLMDetSMM(sample.data["y"].to_numpy(), x).fit().bse}
    if find_spec("pylmrob"):
        from pylmrob import lmrob

        calls["pylmrob"] = partial(lmrob, sample.formula, sample.data)
    words = ""
    with warnings.catch_warnings(action="ignore"):
        for name, call in calls.items():
            theirs = seconds(call, min(reps, 9))
            words += f"  over {name} {seconds(partial(fit_cbi, sample), reps) / theirs:.2f}"
    return words


def beside_ltsreg(sample: simulate.Sample, reps: int) -> tuple[str, bool]:
    """Compare LTS with ltsReg, and tell whether it is as fast and as good from 1,000 rows on."""
    theirs, best = run_r(LTSREG.format(reps=reps), sample.data)
    objective = methods.lts(sample.formula, sample.data).objective / best
    ratio = seconds(partial(methods.lts, sample.formula, sample.data), reps) / theirs
    met = len(sample.data) < 1000 or (ratio <= 1 and objective <= MOST_OBJECTIVE)
    return f"  lts over ltsReg: time {ratio:.2f}, objective {objective:.4f}", met


def main() -> int:
    """Print a line per size, and return the number of missed targets."""
    print("     rows   k      cbi    lmrob  ratio target memory")
    missed, times = 0, {}
    for n, k, reps, target in SIZES:
        if n > 100_000 and "--quick" in sys.argv:
            continue
        sample = simulate.leverage(n, k)(np.random.default_rng(n + k))
        memory = peak_memory(sample)
        peer, call = partial(run_r, LMROB.format(reps=reps), sample.data), partial(fit_cbi, sample)
        rounds = [
            (peer()[0], seconds(call, 3 * reps)) for _ in range(ROUNDS if n > 1000 else 5 * ROUNDS)
        ]
        lmrob, ours = np.median(rounds, axis=0)
        times[n, k] = ours
        met = ours <= target * lmrob and (n < 1_000_000 or memory <= MOST_MEMORY)
        others = python_peers(sample, reps) if "--python-peers" in sys.argv and n <= 100_000 else ""
        if "--lts" in sys.argv and n <= 100_000:
            words, lts_met = beside_ltsreg(sample, reps)
            others, met = others + words, met and lts_met
        missed += not met
        print(
            f"{n:9,}{k:4}{ours:9.3f}{lmrob:9.3f}{ours / lmrob:7.2f}{target:7.2f}{memory:7.1f}"
            + others
            + ("" if met else "  MISS"),
            flush=True,
        )
    for n in (10_000, 100_000):
        if (10 * n, 10) in times:
            growth = times[10 * n, 10] / times[n, 10]
            missed += growth > MOST_GROWTH
            print(f"from {n:,} to {10 * n:,} rows, time grows {growth:.1f} times")
    return missed


if __name__ == "__main__":
    sys.exit(bool(main()))
