"""Time and memory with absorbed factors, beside the fit without them and beside least squares.

    pip install pyfixest
    python benchmarks/panels.py

Exits 1 if a target is missed.

These are the figures on one thread, with 5 regressors and 10% of bad leverage points:

- A million rows, with 50,000 firms and 20 years absorbed, take 2.7 s and 0.5 GB. That is 2.6 times
  as long as the fit without the factors, 2.3 times as long as least squares in pyfixest, and 7
  times as long as a tenth of the data.
- ``C(firm)`` with 400 levels, on 20,000 rows, takes 0.58 times as long as statsmodels' OLS.
- Iterative solvers are slow for two factors that are weakly connected, as when workers move only
  along a chain of 2,000 firms, but this one is not. On 100,000 such rows, ``cbi`` and ``ols`` take
  0.7 and 0.6 times as long as when the workers move at random. Ten times the rows take 12 and 14
  times as long.
- In 300 data sets of 150 firms, 95% intervals for the slopes cover 94.4% with 6 rows to a firm.
  They cover 94.9% when firms enter in any of 25 years and stay for 1 to 10.
- With leverages that are estimated by probes, on 40,000 rows of such workers, the default and HC3
  standard errors are within 0.05% of the exact ones. Studentized residuals are off by 0.13% on
  average, and by 8.4% at most.
"""

import sys
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.formula.api as smf
from speed import seconds

from cbireg import cbi, methods
from cbireg._absorb.solver import Precision

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
MOST_OVER_PLAIN, MOST_GROWTH, MOST_BYTES, LEAST_COVERAGE = 10, 12, 2e9, 0.92
MOST_OVER_MIXED, MOST_WEAK_GROWTH = 3, 15


def panel(firms: int, years: int, seed: int = 0) -> pd.DataFrame:
    """Return a panel whose slopes are all 1, with 10% bad leverage rows."""
    firm, year = np.divmod(np.arange(firms * years), years)
    return on_levels(firm, year, np.random.default_rng(seed))


def staggered(seed: int) -> pd.DataFrame:
    """Return 150 firms that enter in any of 25 years, and stay for 1 to 10."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 11, 150)
    firm, age = np.repeat(np.arange(150), lengths), np.concatenate([*map(np.arange, lengths)])
    return on_levels(firm, rng.integers(25, size=150)[firm] + age, rng)


def movers(rows: int, *, mixed: bool) -> pd.DataFrame:
    """Return units of 5 rows, 10 to a place. 15% of the rows are in the next place, or in any."""
    rng, unit = np.random.default_rng(0), np.arange(rows) // 5
    elsewhere = rng.integers(rows // 50, size=rows) if mixed else unit // 10 + 1
    data = on_levels(unit, np.where(rng.random(rows) < 0.15, elsewhere, unit // 10), rng)
    return data.rename(columns={"firm": "worker", "year": "firm"})


def on_levels(firm: np.ndarray, year: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Draw the effects, the regressors and the response."""
    effects = rng.normal(0, 3, firm.max() + 1)[firm] + rng.normal(size=year.max() + 1)[year]
    x = rng.normal(size=(len(firm), 5)) + 0.3 * effects[:, None]
    y = x.sum(axis=1) + effects + rng.normal(size=len(firm))
    bad = rng.random(len(firm)) < 0.1
    x[bad, 0] += 10
    y[bad] += 25
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 6)]).assign(y=y, firm=firm, year=year)


def weakly_connected() -> int:
    """Time a chain of firms beside firms that mix well; return the number of missed targets."""
    weak, mixed = movers(100_000, mixed=False), movers(100_000, mixed=True)
    large, missed = movers(1_000_000, mixed=False), 0
    for method in (methods.ols, cbi):
        fit = partial(method, FORMULA, absorb=["worker", "firm"])
        ours, even, longer = (seconds(partial(fit, data), 3) for data in (weak, mixed, large))
        print(f"{method.__name__} on a chain of 100,000 rows: {ours:.2f} s")
        print(f"  over well mixed {ours / even:.2f}; ten times the rows take {longer / ours:.1f}")
        missed += (ours > MOST_OVER_MIXED * even) + (longer > MOST_WEAK_GROWTH * ours)
    return missed


def probed_leverages() -> None:
    """Print the errors that come of estimating the leverages, where they can be exact too."""
    for mixed in (False, True):
        data = movers(40_000, mixed=mixed)
        robust = cbi(FORMULA, data, absorb=["worker", "firm"])
        plain = methods.ols(FORMULA, data[robust.weights > 0], absorb=["worker", "firm"])
        found = []
        for exact in (True, False):
            with mock.patch.object(Precision, "is_exact", return_value=exact):
                errors = [
                    robust.get_robustcov_results("adaptive"),
                    plain.get_robustcov_results("HC3"),
                ]
                found.append([*(res.bse for res in errors), plain.outlier_test()["student_resid"]])
        default, hc3, tests = (np.abs(b / a - 1) for a, b in zip(*found, strict=True))
        print(f"probed leverages, {'well mixed' if mixed else 'in a chain'}: largest error")
        print(f"  default s.e. {default.max():.2%}, HC3 {hc3.max():.2%}, ", end="")
        print(f"studentized residual {tests.max():.1%} (mean {tests.mean():.2%})")


def coverage(make: Callable[[int], pd.DataFrame]) -> float:
    """Return how often the 95% intervals of the slopes cover, in 300 data sets."""
    fits = (cbi(FORMULA, make(seed), absorb=["firm", "year"]) for seed in range(300))
    limits = np.array([res.conf_int() for res in fits])
    return float(np.mean((limits[..., 0] <= 1) & (limits[..., 1] >= 1)))


def main() -> int:
    """Print the figures, and return the number of missed targets."""
    warnings.simplefilter("ignore")
    small, large, levels = panel(5000, 20), panel(50_000, 20), panel(400, 50)
    absorbed = partial(cbi, FORMULA, absorb=["firm", "year"])
    tracemalloc.start()
    absorbed(large)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ours = seconds(partial(absorbed, large), 3)
    plain = seconds(partial(cbi, FORMULA, large), 3)
    floor = seconds(partial(pyfixest.feols, f"{FORMULA} | firm + year", large), 3)
    growth = ours / seconds(partial(absorbed, small), 3)
    print(f"a million rows: {ours:.2f} s and {memory / 1e9:.2f} GB")
    print(f"  over the fit without factors {ours / plain:.1f}, over feols {ours / floor:.1f}")
    print(f"  over a tenth of the rows and firms {growth:.1f}")

    dummies = seconds(partial(cbi, f"{FORMULA} + C(firm)", levels), 3)
    dense = seconds(lambda: smf.ols(f"{FORMULA} + C(firm)", levels).fit().bse, 3)
    print(f"400 dummies on 20,000 rows: {dummies:.2f} s, over smf.ols {dummies / dense:.2f}")

    balanced, unbalanced = coverage(partial(panel, 150, 6)), coverage(staggered)
    print(f"95% intervals cover {balanced:.3f} with 6 rows a firm, {unbalanced:.3f} if staggered")
    probed_leverages()
    missed = [ours > MOST_OVER_PLAIN * plain, growth > MOST_GROWTH, memory > MOST_BYTES]
    missed += [dummies > dense, min(balanced, unbalanced) < LEAST_COVERAGE]
    return sum(missed) + weakly_connected()


if __name__ == "__main__":
    sys.exit(bool(main()))
