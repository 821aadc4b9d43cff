"""Coverage of 95% intervals, and sizes of 5% tests, on simulated data.

    python benchmarks/coverage.py [--reps N] [--method NAME] [--jobs N] [PART ...]

Each scenario runs clean, and with 10% of the responses moved up by 10 standard deviations.
Every true coefficient is 0. Coverage is averaged over the coefficients, and `least` is that
of the worst one.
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

FORMULA = "y ~ x1 + x2"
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
    """40 groups by 40 periods, which each hold a third of every variance."""
    data, (g, t) = normal(rng, 1600), np.divmod(np.arange(1600), 40)
    for name in ("y", "x1", "x2"):
        data[name] = (data[name] + rng.normal(size=40)[g] + rng.normal(size=40)[t]) / 3**0.5
    return data.assign(g=g, t=t)


def serial(rng: np.random.Generator) -> pd.DataFrame:
    """500 rows in which errors and regressors are AR(1) with coefficient 0.5."""
    data, names = normal(rng, 550), ["y", "x1", "x2"]
    data[names] = signal.lfilter([0.75**0.5], [1, -0.5], data[names], axis=0)
    return data.iloc[50:].copy()


def by(*groups: str) -> dict[str, Any]:
    """Return the options for clustering."""
    return {"cov_type": "cluster", "cov_kwds": {"groups": list(groups)}}


def covers(method: Any, data: pd.DataFrame, **options: Any) -> np.ndarray:
    """Tell which intervals hold 0."""
    return method(FORMULA, data, **options).conf_int().prod(axis=1).to_numpy() <= 0


def resampled(method: Any, data: pd.DataFrame, **options: Any) -> np.ndarray:
    """Tell which percentile intervals from 999 resamples hold 0."""
    limits = method(FORMULA, data).bootstrap(progress=False, **options).conf_int()
    return limits.prod(axis=1).to_numpy() <= 0


def rejects(method: Any, data: pd.DataFrame, **options: Any) -> np.ndarray:
    """Tell which tests reject: of x1, of the factor, of any pair of levels, and of all terms."""
    fit = method(FORMULA + " + C(f)", data, **options)
    pairs = fit.t_test_pairwise("f").result_frame["pvalue-hs"].min()
    return np.array([fit.pvalues["x1"], fit.f_test("f").pvalue, pairs, fit.f_pvalue]) < 0.05


def flags(method: Any, data: pd.DataFrame) -> np.ndarray:
    """Tell whether the outlier test flags any untouched row."""
    return np.array([(method(FORMULA, data).outlier_test()["bonf(p)"][~data["bad"]] < 0.05).any()])


NORMAL = {n: (f"normal, n = {n}", partial(normal, n=n)) for n in (20, 40, 100, 1000)}
UNEQUAL = "unequal variances", partial(unequal, n=200)
COMMON = [NORMAL[20], NORMAL[100], UNEQUAL, ("skewed regressors", skewed), ("rare level", rare)]
PARTS: dict[str, list[tuple[str, Draw, Any]]] = {
    "intervals": [
        *((*scenario, covers) for scenario in COMMON),
        ("right weights", partial(unequal, n=100), partial(covers, weights="w")),
        ("40 clusters", clustered, partial(covers, **by("g"))),
        ("40 by 40 clusters", crossed, partial(covers, **by("g", "t"))),
        ("AR(1), 8 lags", serial, partial(covers, cov_type="HAC", cov_kwds={"maxlags": 8})),
    ],
    "bootstrap": [
        *((*scenario, resampled) for scenario in COMMON),
        ("40 clusters", clustered, partial(resampled, groups="g")),
    ],
    "tests": [
        *((*scenario, rejects) for scenario in (NORMAL[40], NORMAL[100], UNEQUAL)),
        ("40 clusters", clustered, partial(rejects, **by("g"))),
    ],
    "outliers": [(*NORMAL[n], flags) for n in (20, 100, 1000)],
}
COLUMNS = {"tests": ["t", "factor", "pairs", "overall"], "outliers": ["any"]}


def trial(name: str, draw: Draw, judge: Any, method: Any, share: float, rep: int) -> np.ndarray:
    """Judge one data set."""
    warnings.simplefilter("ignore", cbireg.FitWarning)
    rng = np.random.default_rng([zlib.crc32(name.encode()), rep])
    data = draw(rng)
    bad = rng.permutation(len(data)) < share * len(data)
    return judge(method, data.assign(y=data["y"] + 10 * data["sd"] * bad, bad=bad))


def main() -> None:
    """Print a table for each part."""
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--method", default="cbi")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    method = cbireg.cbi if args.method == "cbi" else getattr(cbireg.methods, args.method)
    for part in args.parts:
        heads = "".join(f"{head:>9}" for head in COLUMNS.get(part, ["cover", "least"]))
        print(f"\n{part:20}{heads}  | with outliers")
        for name, draw, judge in PARTS[part]:
            cells = []
            for share in (0, 0.1):
                task = delayed(partial(trial, name, draw, judge, method, share))
                rates = np.mean(Parallel(args.jobs)(map(task, range(args.reps))), axis=0)
                shown = rates if part in COLUMNS else [rates.mean(), rates.min()]
                cells.append("".join(f"{rate:9.3f}" for rate in shown))
            print(f"{name:20}{'  |'.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
