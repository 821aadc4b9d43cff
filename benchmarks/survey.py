"""Coverage of the population's coefficients under informative sampling, and the cost of counts.

    python benchmarks/survey.py [samples]

Exits 1 if a coverage of cbi is outside 91% to 98%.

Each case has 1,000 samples, with chances of selection that depend on the errors and differ up to
tenfold. The population is clean, or has 10% of vertical outliers, or 10% of bad leverage points.
The table gives the coverage of the 95% intervals of ``cbi``, as a range over those three
populations and over both coefficients. The last column is for ``ols`` on 300 clean rows.

    The selection favours                  300 rows    1,000 rows  ols
    Rows above the line                    95.0-96.9%  93.2-95.3%  93.2-95.0%
    Rows that steepen the line             92.0-96.7%  92.8-95.3%  89.7-94.7%
    Strata that are cut from the response  93.6-95.6%  94.2-96.3%  94.0-95.3%
    Clusters above the line                93.9-97.3%  94.0-96.9%  90.9-91.7%

Each figure has a standard error of 0.7 percentage points. So expect a true coverage between 91% and
98%. It is lowest for a slope in a few hundred rows, when the selection depends on that slope, and a
bootstrap-t interval covers no better there. Without the weights, the interval for the coefficient
that the selection distorts covers far less often, and in the first two designs it never does.

On one thread, frequency weights near a million make a fit take 2.4 times as long on 1,000 rows, and
8 times as long on 100,000.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.random import Generator
from scipy import special

from cbireg import cbi, methods

Sample = tuple[pd.DataFrame, dict[str, Any]]  # with the options of its covariance

TRUTH = np.array([1.0, 2.0])
LIMITS = (0.91, 0.98)


def population(rng: Generator, size: int, outliers: str) -> pd.DataFrame:
    """Return units whose chances of selection will depend on ``e``."""
    x, e = rng.normal(size=(2, size))
    y = TRUTH[0] + TRUTH[1] * x + e
    bad = rng.random(size) < (0.1 if outliers else 0)
    if outliers == "leverage":
        x = np.where(bad, rng.normal(6, 0.5, size), x)
    return pd.DataFrame({"x": x, "y": y + 10 * bad * (outliers == "vertical"), "e": e})


def poisson(rng: Generator, n: int, outliers: str, propensity: Callable[..., Any]) -> Sample:
    """Draw each unit by itself, with a chance in proportion to its propensity."""
    units = population(rng, 40 * n, outliers)
    chance = propensity(units)
    chance = np.minimum(n * chance / chance.sum(), 1)
    return units.assign(pw=1 / chance)[rng.random(len(units)) < chance], {}


def on_error(rng: Generator, n: int, outliers: str) -> Sample:
    """Rows above the line are up to 10 times as likely to be drawn."""
    return poisson(rng, n, outliers, lambda u: 0.1 + 0.9 * special.expit(2 * u.e))


def on_slope(rng: Generator, n: int, outliers: str) -> Sample:
    """Rows that steepen the line are up to 10 times as likely to be drawn."""
    return poisson(rng, n, outliers, lambda u: 0.1 + 0.9 * special.expit(2 * u.e * u.x))


def stratified(rng: Generator, n: int, outliers: str) -> Sample:
    """Strata are cut from the response, and as many rows are drawn from each."""
    units = population(rng, 40 * n, outliers)
    units["stratum"] = np.digitize(units.e + TRUTH[1] * units.x, [0, 2])
    units["pw"] = units.groupby("stratum").y.transform("size") / (n // 3)
    sample = units.groupby("stratum").sample(n // 3, random_state=rng)
    return sample, {"cov_type": "cluster", "cov_kwds": {"strata": "stratum"}}


def clustered(rng: Generator, n: int, outliers: str) -> Sample:
    """Clusters of 5 rows share half of their error variance, and are drawn by that part."""
    units = population(rng, 40 * n, outliers)
    units["cluster"] = np.arange(len(units)) // 5
    shared = rng.normal(size=len(units) // 5)
    chance = 0.1 + 0.9 * special.expit(2 * shared)
    chance *= n / 5 / chance.sum()
    units["y"] += shared[units.cluster]
    units["pw"] = 1 / chance[units.cluster]
    sample = units[(rng.random(len(chance)) < chance)[units.cluster]]
    return sample, {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}


def covers(design: Callable[..., Sample], n: int, outliers: str, seed: int) -> np.ndarray:
    """Tell which intervals of one sample hold the truth."""
    data, options = design(np.random.default_rng([n, seed]), n, outliers)
    with warnings.catch_warnings(action="ignore"):
        fits = [
            cbi("y ~ x", data, sampling_weights="pw", **options),
            methods.ols("y ~ x", data, sampling_weights="pw", **options),
            cbi("y ~ x", data, **options),
        ]
    limits = np.array([fit.conf_int() for fit in fits])
    return ((limits[..., 0] <= TRUTH) & (limits[..., 1] >= TRUTH)).ravel()


def cost_of_counts(n: int) -> float:
    """Return the time with counts near a million over the time without counts."""
    rng = np.random.default_rng(0)
    data = population(rng, n, "vertical").assign(count=rng.integers(1, 2_000_000, n))
    seconds = []
    for counts in ("count", None) * 3:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            cbi("y ~ x", data, freq_weights=counts)
        seconds.append(time.perf_counter() - start)
    return min(seconds[::2]) / min(seconds[1::2])


def main(samples: int) -> int:
    """Print the table, and return 1 if some coverage of cbi is outside the limits."""
    print(f"Coverage of 95% intervals for the intercept and the slope, in {samples} samples")
    print(f"{'':30}{'cbi':>14}{'ols':>14}{'cbi unweighted':>16}")
    missed = False
    for design in (on_error, on_slope, stratified, clustered):
        for n in (300, 1000):
            for outliers in ("", "vertical", "leverage"):
                runs = (delayed(covers)(design, n, outliers, seed) for seed in range(samples))
                shares = np.mean(Parallel(-1)(runs), axis=0)
                miss = not (LIMITS[0] <= shares[:2].min() <= shares[:2].max() <= LIMITS[1])
                missed |= miss
                cells = "".join(f"{share:7.3f}" for share in shares)
                print(f"{design.__name__:12}{n:6} {outliers:11}{cells}{' *' * miss}", flush=True)
    for n in (1000, 100_000):
        print(f"Counts near a million on {n:,} rows take {cost_of_counts(n):.1f} times as long")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000))
