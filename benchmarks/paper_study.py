"""Rerun Tables 4.1 and 4.2 of Lawrence, Birch and Chen.

python benchmarks/paper_study.py [REPS]
"""

import sys

import pandas as pd

from cbireg import simulate

METHODS = {name: name for name in ("OLS", "LTS", "S1S", "REWLS", "BI")} | {
    "published": ("CBI", {"variant": "published"}),
    "refined": "CBI",
    "MM": "MM",
}


def main(reps: int) -> None:
    """Print the figures of both tables."""
    found = simulate.study(simulate.hbk_design(), METHODS, reps=reps, n_jobs=-1)
    pd.options.display.float_format = "{:.3f}".format
    for figure in ("mean", "mean_se", "range", "iqr"):
        print(f"\n{figure}\n{found.coefficients[figure].unstack(0)[list(METHODS)].to_string()}")
    weights = found.weights
    totals = {
        "mean sigma^2": (found.fits["scale"] ** 2).groupby(found.fits["method"]).mean(),
        "summed squared error": found.coefficients["mse"].groupby("method").sum(),
        "mean weight, rows 1-10": weights.loc[1:10].mean(),
        "mean weight, rows 11-14": weights.loc[11:14].mean(),
    }
    print(f"\n{pd.DataFrame(totals).T[list(METHODS)].to_string()}")
    standardized = (weights - weights.min()) / (weights.max() - weights.min())
    print(f"\nstandardized weights\n{standardized.loc[1:14].drop(columns='OLS').to_string()}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
