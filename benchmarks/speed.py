"""Time and memory of whole fits, beside peers on the same data with 20% bad leverage rows.

    python benchmarks/speed.py [--quick] [--python-peers] [--lts]

--quick leaves out a million rows and the wide tables. --python-peers adds statsmodels' RLMDetSMM
and, if it is installed, pylmrob, and --lts compares LTS with ltsReg, both as far as 100,000 rows.
lmrob takes very long on the wide tables, so their peer is statsmodels' RLM, which has no robust
start and does not resist the bad rows.
The line marked * has its bad rows moved by 8 in every regressor and by -10 in the response, and
gives the range over five such data sets. The last line compares the time of the imports.
Exits 1 if a target is missed.
"""

import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from peers import run_r
from statsmodels.formula.api import rlm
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
# rows, regressors, highest allowed time over RLM's
WIDE = [(2_000, 100, 3.0), (4_000, 200, 3.0), (8_000, 400, 3.0)]
ROUNDS = 3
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


def in_turns(
    ours: Callable[[], float], theirs: Callable[[], float], rounds: int = ROUNDS
) -> tuple[float, float, float]:
    """Return the medians of two timings, and that of their ratio.

    They are taken in turn, so that a busy moment costs both alike.
    """
    pairs = np.array([(ours(), theirs()) for _ in range(rounds)])
    mine, other = np.median(pairs, axis=0)
    return float(mine), float(other), float(np.median(pairs[:, 0] / pairs[:, 1]))


def beside_lmrob(formula: str, data: pd.DataFrame, reps: int) -> tuple[float, float, float]:
    """Return our time, lmrob's, and their ratio. Short times vary more, and get more rounds."""
    return in_turns(
        partial(seconds, lambda: cbi(formula, data).bse, 3 * reps),
        lambda: run_r(LMROB.format(reps=reps), data)[0],
        ROUNDS if len(data) > 1000 else 5 * ROUNDS,
    )


def beside_rlm(sample: simulate.Sample) -> tuple[float, float, float]:
    """Return our time, that of statsmodels' M-estimate, and their ratio."""
    return in_turns(
        partial(seconds, partial(fit_cbi, sample), 1),
        partial(seconds, lambda: rlm(sample.formula, sample.data).fit().bse, 1),
    )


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


def moved_rows(seed: int) -> float:
    """Return our time over lmrob's on 100 rows, of which 20 are moved in x and in y."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(100, 4)), columns=["x1", "x2", "x3", "x4"])
    data["y"] = data.sum(axis=1) + rng.normal(size=100)
    data.iloc[:20] += [8, 8, 8, 8, -10]
    return beside_lmrob("y ~ x1 + x2 + x3 + x4", data, 21)[2]


def import_ratio() -> float:
    """Return the time that a new process takes to import cbireg, over statsmodels' formulas."""
    ours, theirs = (
        partial(seconds, partial(subprocess.check_call, [sys.executable, "-c", code]), 1)
        for code in ("import cbireg", "import statsmodels.formula.api")
    )
    return in_turns(ours, theirs, 3 * ROUNDS)[2]


def wide_tables() -> int:
    """Print a line per wide table, and return the number of missed targets."""
    print("     rows   k      cbi      RLM  ratio target")
    missed = 0
    for n, k, target in WIDE:
        ours, theirs, ratio = beside_rlm(simulate.leverage(n, k)(np.random.default_rng(n + k)))
        missed += ratio > target
        line = f"{n:9,}{k:4}{ours:9.3f}{theirs:9.3f}{ratio:7.2f}{target:7.2f}"
        print(line + "  MISS" * (ratio > target), flush=True)
    return missed


def main() -> int:
    """Print a line per size, and return the number of missed targets."""
    print("     rows   k      cbi    lmrob  ratio target memory")
    missed, times = 0, {}
    for n, k, reps, target in SIZES:
        if n > 100_000 and "--quick" in sys.argv:
            continue
        sample = simulate.leverage(n, k)(np.random.default_rng(n + k))
        memory = peak_memory(sample)
        ours, lmrob, ratio = beside_lmrob(sample.formula, sample.data, reps)
        times[n, k] = ours
        met = ratio <= target and (n < 1_000_000 or memory <= MOST_MEMORY)
        others = python_peers(sample, reps) if "--python-peers" in sys.argv and n <= 100_000 else ""
        if "--lts" in sys.argv and n <= 100_000:
            words, lts_met = beside_ltsreg(sample, reps)
            others, met = others + words, met and lts_met
        missed += not met
        print(
            f"{n:9,}{k:4}{ours:9.3f}{lmrob:9.3f}{ratio:7.2f}{target:7.2f}{memory:7.1f}"
            + others
            + ("" if met else "  MISS"),
            flush=True,
        )
    for n in (10_000, 100_000):
        if (10 * n, 10) in times:
            growth = times[10 * n, 10] / times[n, 10]
            missed += growth > MOST_GROWTH
            print(f"from {n:,} to {10 * n:,} rows, time grows {growth:.1f} times")
    ratios = [moved_rows(seed) for seed in range(5)]
    print(
        f"*     100   4  ratio {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"
    )
    if "--quick" not in sys.argv:
        missed += wide_tables()
    importing = import_ratio()
    print(f"import cbireg over import statsmodels.formula.api: {importing:.2f}")
    return missed + int(np.median(ratios) > 1) + (importing > 1)


if __name__ == "__main__":
    sys.exit(bool(main()))
