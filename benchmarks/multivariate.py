"""Bias, MSE and time of the estimators for several responses, in the CMR paper's regimes.

    python benchmarks/multivariate.py [REPS]

MSE is shown as a ratio to that of OLS on the clean rows. The two largest regimes take a
quarter of the repetitions. Exits 1 if a target for CMR is missed.

With 12 repetitions, these are the ratios with no outliers, and then with 30%:

    Rows  Regressors  Responses  cmr          mlts         mcdreg       msreg
    30    3           3          1.05 / 1.18  2.02 / 3.65  2.46 / 3.73  1.32 / 3.05
    100   10          5          1.00 / 1.08  1.96 / 2.78  1.58 / 3.93  1.23 / 1.82
    200   15          10         1.00 / 1.00  1.31 / 2.81  1.15 / 3.08  1.08 / 1.49
    400   20          20         1.00 / 1.00  1.11 / 2.60  1.05 / 3.11  1.03 / 1.50
    600   60          30         1.00 / 1.00  1.23 / 2.06  1.20 / 2.65  1.02 / 0.94

In the largest design, CMR takes 0.3 times as long as robustbase's ``covMcd`` on the same matrix.
With few rows, it cannot always tell a tight bad group from a good one.
"""

import sys
import time
import warnings

import numpy as np
from peers import run_r

from cbireg import FitWarning, methods, simulate

FITS = {"CMR": methods.cmr, "MLTS": methods.mlts, "MCDreg": methods.mcdreg, "MSreg": methods.msreg}
MOST_RATIO = 1.3


def measure(regime: int, share: float, reps: int) -> dict[str, tuple[float, float, float]]:
    """Return each method's root mean square bias, MSE ratio and median seconds."""
    generator = simulate.cmr_regime(regime, share)
    samples = [generator(np.random.default_rng([regime, rep])) for rep in range(reps)]
    oracle = []
    for sample in samples:
        clean = sample.data[~sample.outlying]
        x = np.column_stack([np.ones(len(clean)), clean.filter(like="x")])
        oracle.append(np.linalg.lstsq(x, clean.filter(like="y"))[0])
    figures = {}
    for name, fit in FITS.items():
        errors, times = [], []
        for sample in samples:
            start = time.perf_counter()
            errors.append(fit(sample.formula, sample.data).params.to_numpy() - sample.params)
            times.append(time.perf_counter() - start)
        bias = np.sqrt(np.mean(np.mean(errors, axis=0) ** 2))
        ratio = np.mean(np.square(errors)) / np.mean(np.square(oracle))
        figures[name] = float(bias), float(ratio), float(np.median(times))
    return figures


def main(reps: int) -> int:
    """Print a line per regime and share, and return the number of missed targets."""
    warnings.simplefilter("ignore", FitWarning)
    print("regime share" + "".join(f"{name + ' bias':>14}   MSE  secs" for name in FITS))
    missed = 0
    for regime in range(1, 6):
        for share in (0.0, 0.2, 0.3, 0.4):
            figures = measure(regime, share, reps if regime < 4 else max(reps // 4, 1))
            miss = regime > 1 and share <= 0.2 and figures["CMR"][1] > MOST_RATIO
            missed += miss
            cells = "".join(f"{b:14.3f}{r:6.2f}{t:6.2f}" for b, r, t in figures.values())
            print(f"{regime:6}{share:6.0%}{cells}" + "  MISS" * miss, flush=True)
    sample = simulate.cmr_regime(5)(np.random.default_rng(0))
    (peer,) = run_r("cat(seconds(function() covMcd(d), 1))", sample.data)
    start = time.perf_counter()
    methods.cmr(sample.formula, sample.data)
    ours = time.perf_counter() - start
    print(f"largest regime: CMR {ours:.2f} s, covMcd {peer:.2f} s, ratio {ours / peer:.2f}")
    return missed + (ours >= peer)


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]) if sys.argv[1:] else 40)))
