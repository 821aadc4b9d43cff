"""How often cross_validate() picks the true model, and how often squared error does.

    python benchmarks/choosing.py [data sets]

The true model is y ~ x. The other has a noisy proxy of x, which the outliers disturb too. Squared
error is that of the same cbi fits on the same folds, and then that of least squares.

The table shows how often the true model is chosen, in 100 data sets of 150 rows. The last column is
the same for fits by cbi and by least squares.

    Outliers  By cross_validate  By squared error
    None      100%               100%
    5%        100%               0%
    15%       97%                0%
    30%       6%                 0%

At 30% the proxy wins, because it predicts every row fairly well, and the true model predicts only
70% of them. No loss function can tell that those rows were errors.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from cbireg import cbi, compare, methods

MODELS = {"true": "y ~ x", "proxy": "y ~ proxy"}
ROWS = 150


def draw(share: float, seed: int) -> pd.DataFrame:
    """Return data in which a share of the rows is 12 sigma too high."""
    x, noise, errors = np.random.default_rng(seed).normal(size=(3, ROWS))
    bad = np.arange(ROWS) < share * ROWS
    proxy = 0.9 * x + 0.44 * noise + 4 * bad
    return pd.DataFrame({"x": x, "proxy": proxy, "y": 2 * x + errors + 12 * bad})


def squared_error(method: Callable[..., Any], formula: str, data: pd.DataFrame) -> float:
    """Return the sum of squared errors of prediction over ten folds."""
    folds = data.groupby(data["y"].rank() % 10)
    errors = (held["y"] - method(formula, data.drop(held.index)).predict(held) for _, held in folds)
    return sum(float(each @ each) for each in errors)


def picks(share: float, seed: int) -> list[bool]:
    """Tell whether each criterion picks the true model."""
    data = draw(share, seed)
    with warnings.catch_warnings(action="ignore"):
        fits = compare({name: cbi(formula, data) for name, formula in MODELS.items()})
        found = [fits.cross_validate(progress=False)["error"].idxmin() == "true"]
        for method in (cbi, methods.ols):
            true, proxy = (squared_error(method, formula, data) for formula in MODELS.values())
            found.append(true < proxy)
    return found


def main(count: int) -> None:
    """Print the table."""
    print("outliers  cross_validate  squared error of cbi  of ols")
    for share in (0, 0.05, 0.15, 0.3):
        runs = (delayed(picks)(share, seed) for seed in range(count))
        ours, squared, plain = np.mean(Parallel(-1)(runs), axis=0)
        print(f"{share:8.0%}{ours:16.0%}{squared:22.0%}{plain:8.0%}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
