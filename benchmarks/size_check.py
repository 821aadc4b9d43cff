"""How often a sandwich warns of its tests' size on public tables, and what that check costs.

    python benchmarks/size_check.py [TABLES]

The regressors are those of public tables. For the fits that warn and for those that do not, normal
responses are then drawn, to find how often the worst coefficient's 5% t test really rejects.

These are the figures for 98 tables of 200 to 1,000 rows. The sizes are those of ``ols`` on 200
responses for each table, as medians over the tables.

    Covariance        cbi warns  ols warns  Size if there is no warning  Size if there is one
    HC3               2%         1%         6.5%                         12%
    HC1               9%         13%        7%                           15.5%
    50 clusters       9%         14%        6.5%                         14%
    Sampling weights  8%         13%        7.5%                         12.5%

At a million rows, on one thread, the check takes 15% of the fit's time with HC3, and 23% with
clusters.
"""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from public_tables import regressions
from speed import seconds

from cbireg import CBI, cbi, methods, simulate
from cbireg._fit.estimate import size_warnings

DRAWS, ENOUGH_ROWS = 200, 200


def settings(n: int) -> dict[str, tuple[dict[str, Any], dict[str, Any]]]:
    """Return the options of the model and of the fit, for each kind of covariance."""
    rng = np.random.default_rng(n)
    return {
        "HC3": ({}, {"cov_type": "HC3"}),
        "HC1": ({}, {"cov_type": "HC1"}),
        "50 clusters": ({}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(n) % 50}}),
        "sampling weights": ({"sampling_weights": np.exp(0.5 * rng.normal(size=n))}, {}),
    }


def warns(fit: Any) -> bool:
    """Tell whether a fit has the warning about the size of its tests."""
    return any("unreliable, as this covariance" in text for text in fit.warnings)


def one_table(x: pd.DataFrame, y: np.ndarray) -> list[dict[str, Any]]:
    """Return a record for each kind of covariance."""
    records, noise = [], np.random.default_rng(0).normal(size=(DRAWS, len(y)))
    with warnings.catch_warnings(action="ignore"):
        for name, (model, fit) in settings(len(y)).items():
            pvalues = [methods.OLS(each, x, **model).fit(**fit).pvalues for each in noise]
            records.append(
                {
                    "covariance": name,
                    "cbi warns": warns(CBI(y, x, **model).fit(**fit)),
                    "ols warns": warns(methods.OLS(y, x, **model).fit(**fit)),
                    "worst size": np.mean(np.less(pvalues, 0.05), axis=0).max(),
                }
            )
    return records


def cost(n: int) -> None:
    """Print the time of the check over that of the fit, with ten regressors."""
    sample = simulate.leverage(n, 10, share=0.1)(np.random.default_rng(0))
    data = sample.data.assign(firm=np.arange(n) // 10)
    for cov_type, kwds in [("HC3", None), ("cluster", {"groups": "firm"})]:
        fit = partial(cbi, sample.formula, data, cov_type=cov_type, cov_kwds=kwds)
        found = fit()._fit
        check = partial(size_warnings, found.design, found.estimate, np.eye(11), str)
        print(f"{cov_type} on {n:,} rows: {seconds(check, 3) / seconds(fit, 3):.0%} of the fit")


def main(count: int) -> None:
    """Print the table and the costs."""
    tables = [(x, y) for _, x, y in regressions(count) if len(y) >= ENOUGH_ROWS]
    found = Parallel(-1)(delayed(one_table)(*table) for table in tables)
    records = pd.DataFrame([record for each in found for record in each])
    by_kind = records.groupby("covariance", sort=False)[["cbi warns", "ols warns"]].mean()
    sizes = records.pivot_table("worst size", "covariance", "ols warns", "median")
    print(f"{len(tables)} tables of {ENOUGH_ROWS} rows or more")
    print(by_kind.join(sizes.rename(columns={False: "size if quiet", True: "if warned"})).round(3))
    cost(1_000_000)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
