"""Time and memory with absorbed factors, beside the fit without them and beside least squares.

    pip install pyfixest
    python benchmarks/panels.py

Exits 1 if a target is missed.
"""

import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.formula.api as smf
from speed import seconds

from cbireg import cbi

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
MOST_OVER_PLAIN, MOST_GROWTH, MOST_BYTES, LEAST_COVERAGE = 10, 12, 2e9, 0.92


def panel(firms: int, years: int, seed: int = 0) -> pd.DataFrame:
    """Return a panel whose slopes are all 1, with 10% bad leverage rows."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    effects = rng.normal(0, 3, firms)[firm] + rng.normal(size=years)[year]
    x = rng.normal(size=(len(firm), 5)) + 0.3 * effects[:, None]
    y = x.sum(axis=1) + effects + rng.normal(size=len(firm))
    bad = rng.random(len(firm)) < 0.1
    x[bad, 0] += 10
    y[bad] += 25
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 6)]).assign(y=y, firm=firm, year=year)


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

    limits = np.array([absorbed(panel(150, 6, seed)).conf_int() for seed in range(300)])
    coverage = np.mean((limits[..., 0] <= 1) & (limits[..., 1] >= 1))
    print(f"150 firms of 6 rows: 95% intervals cover {coverage:.3f}")
    missed = [ours > MOST_OVER_PLAIN * plain, growth > MOST_GROWTH, memory > MOST_BYTES]
    return sum([*missed, dummies > dense, coverage < LEAST_COVERAGE])


if __name__ == "__main__":
    sys.exit(bool(main()))
