"""Coverage of 95% intervals, and sizes of 5% tests, on simulated data.

    python benchmarks/intervals.py [--reps N] [--method NAME] [--jobs N] [SCENARIO ...]

Each scenario runs clean, and with 10% of the responses moved up by 10 standard deviations.
The model has two regressors and a factor of four levels, and every true coefficient is 0.

    cover    coverage of the intervals, over the intercept and the two slopes
    boot     the same for percentile intervals from 499 resamples
    t        the share of t tests that reject, over all coefficients
    factor   that of the F test of the factor
    overall  that of the F test of all terms
    flags    the share of data sets in which the outlier test flags an untouched row
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal

import cbireg

FORMULA = "y ~ x1 + x2 + C(f)"
HEADS = ["cover", "boot", "t", "factor", "overall", "flags"]
Draw = Callable[[np.random.Generator], pd.DataFrame]  # with y, and its standard deviation sd


def normal(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Independent normal regressors and errors, and a factor f of four levels."""
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "y"])
    return data.assign(sd=1.0, f=np.arange(n) % 4)


def unequal(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Errors whose standard deviation is 0.3 + |x1|, with the right weights in w."""
    data = normal(rng, n)
    sd = 0.3 + data["x1"].abs()
    return data.assign(y=data["y"] * sd, sd=sd, w=sd**-2)


def skewed(rng: np.random.Generator) -> pd.DataFrame:
    """Lognormal regressors, so that a few rows decide each slope."""
    return normal(rng, 100).assign(x1=lambda d: np.exp(d["x1"]), x2=lambda d: np.exp(d["x2"]))


def rare(rng: np.random.Generator) -> pd.DataFrame:
    """Add a level of three rows in 60."""
    return normal(rng, 60).assign(x2=1.0 * (np.arange(60) < 3))


def clustered(rng: np.random.Generator) -> pd.DataFrame:
    """40 groups of 10, which hold half the variance of y and x1, and all that of x2."""
    data, g = normal(rng, 400), np.arange(400) // 10
    shared = rng.normal(size=(3, 40))[:, g]
    y, x1 = (data["y"] + shared[0]) / 2**0.5, data["x1"] + shared[1]
    return data.assign(y=y, x1=x1, x2=shared[2], g=g)


def crossed(rng: np.random.Generator) -> pd.DataFrame:
    """30 groups by 30 periods, which each hold a third of every variance."""
    data, (g, t) = normal(rng, 900), np.divmod(np.arange(900), 30)
    for name in ("y", "x1", "x2"):
        data[name] = (data[name] + rng.normal(size=30)[g] + rng.normal(size=30)[t]) / 3**0.5
    return data.assign(g=g, t=t)


def serial(rng: np.random.Generator) -> pd.DataFrame:
    """500 rows in which errors and regressors are AR(1) with coefficient 0.5."""
    data, names = normal(rng, 550), ["y", "x1", "x2"]
    data[names] = signal.lfilter([0.75**0.5], [1, -0.5], data[names], axis=0)
    return data.iloc[50:].copy()


def by(*groups: str) -> dict[str, Any]:
    """Return the options for clustering."""
    return {"cov_type": "cluster", "cov_kwds": {"groups": list(groups)}}


SCENARIOS: dict[str, tuple[Draw, dict[str, Any]]] = {
    "normal-20": (partial(normal, n=20), {}),
    "normal-100": (partial(normal, n=100), {}),
    "unequal": (partial(unequal, n=200), {}),
    "weighted": (partial(unequal, n=100), {"weights": "w"}),
    "skewed": (skewed, {}),
    "rare-level": (rare, {}),
    "clusters": (clustered, by("g")),
    "two-way": (crossed, by("g", "t")),
    "serial": (serial, {"cov_type": "HAC", "cov_kwds": {"maxlags": 8}}),
}


def trial(name: str, method: Any, share: float, rep: int) -> list[float]:
    """Return the `HEADS` for one data set, with NaN for what does not apply to it."""
    warnings.simplefilter("ignore", cbireg.FitWarning)
    (draw, options), rng = SCENARIOS[name], np.random.default_rng([zlib.crc32(name.encode()), rep])
    data = draw(rng)
    bad = rng.permutation(len(data)) < share * len(data)
    fit = method(FORMULA, data.assign(y=data["y"] + 10 * data["sd"] * bad), **options)

    def covers(limits: pd.DataFrame) -> float:
        return float((limits.loc[["Intercept", "x1", "x2"]].prod(axis=1) <= 0).mean())

    boot = flags = np.nan
    if name not in ("two-way", "serial"):
        boot = covers(fit.bootstrap(499, groups=data.get("g"), seed=rep, progress=False).conf_int())
    if name != "unequal" and "cov_type" not in options:
        flags = (fit.outlier_test()["bonf(p)"][~bad] < 0.05).any()
    tests = [(fit.pvalues < 0.05).mean(), fit.f_test("f").pvalue < 0.05, fit.f_pvalue < 0.05]
    return [covers(fit.conf_int()), boot, *tests, flags]


def main() -> None:
    """Print two rows for each scenario."""
    parser = argparse.ArgumentParser()
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--method", default="cbi")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    method = cbireg.cbi if args.method == "cbi" else getattr(cbireg.methods, args.method)
    print(f"{'scenario':12}{'outliers':>9}" + "".join(f"{head:>9}" for head in HEADS))
    for name in args.scenarios:
        for share in (0, 0.1):
            task = delayed(partial(trial, name, method, share))
            rates = np.mean(Parallel(args.jobs)(map(task, range(args.reps))), axis=0)
            cells = "".join(f"{rate:9.3f}".replace("nan", "  -") for rate in rates)
            print(f"{name:12}{share:9.0%}{cells}", flush=True)


if __name__ == "__main__":
    main()
