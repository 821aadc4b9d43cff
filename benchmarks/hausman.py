"""The size and power of hausman_test(), and how often the summary has its note on least squares.

    python benchmarks/hausman.py [data sets]

Exits 1 if a size is outside 2% to 6%.

The table gives the share of 1,000 data sets, with three regressors, in which the test rejects at
the 5% level. The hypothesis of equal slopes is true in the first five lines, and false in the last
two.

    Errors                                                       100 rows  500 rows
    Normal                                                       4.3%      4.4%
    Of unequal variances                                         3.3%      4.9%
    Correlated in clusters of 4, with clustered standard errors  3.3%      3.4%
    The same, with the clusters absorbed                         3.4%      2.5%
    Skewed, but alike everywhere                                 2.5%      5.1%
    Normal, with 5% of bad leverage points                       99.9%     100%
    Skewed, with a spread that follows x                         23%       99%

So the test errs on the safe side, and a p-value from random sign changes is no nearer to 5%. The
note on least squares never appears with normal errors, and appears in 1% with unequal variances.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

from cbireg import cbi

NULLS = ["normal", "unequal variances", "clusters", "panel", "skewed"]
ALTERNATIVES = ["5% bad leverage", "skewed, spread follows x"]


def draw(scenario: str, n: int, seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return data with three regressors, and the options of their fit."""
    rng, group = np.random.default_rng([seed, n]), np.arange(n) // 4
    x, errors = rng.normal(size=(n, 3)), rng.normal(size=n)
    options: dict[str, Any] = {}
    if scenario.startswith("skewed"):
        errors = rng.exponential(size=n)
    if scenario in ("unequal variances", "skewed, spread follows x"):
        errors *= np.exp(0.4 * x[:, 0])
    if scenario in ("clusters", "panel"):
        x[:, 0] += rng.normal(size=n)[group]
        errors += rng.normal(size=n)[group]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
        options["absorb"] = "group" if scenario == "panel" else None
    y = x.sum(axis=1) + errors
    if scenario == "5% bad leverage":
        x[: n // 20, 0] += 8
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=y, group=group), options


def main(count: int) -> int:
    """Print the table, and return the number of sizes that miss."""
    warnings.simplefilter("ignore")
    missed = 0
    print(f"{'':26}rows  rejects  note")
    for scenario in NULLS + ALTERNATIVES:
        for n in (100, 500):
            rejects = notes = 0.0
            for seed in range(count):
                data, options = draw(scenario, n, seed)
                res = cbi("y ~ x1 + x2 + x3", data, **options)
                rejects += (res.hausman_test().pvalue < 0.05) / count
                notes += ("Note:" in str(res.summary())) / count
            print(f"{scenario:25}{n:5}{rejects:9.1%}{notes:6.0%}", flush=True)
            missed += scenario in NULLS and not 0.02 <= rejects <= 0.06
    return missed


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)))
