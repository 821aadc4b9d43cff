"""Rerun Tables 4.1 and 4.2 of Lawrence, Birch and Chen.

python benchmarks/paper_study.py [REPS]

Rows 1 to 10 are bad leverage points, and rows 11 to 14 are good ones. The true intercept is 0.2,
and the true slopes are -0.15, 0 and 0.1. These are the means over 500 data sets, with the article's
figures in parentheses. The last two columns are the weights of those rows.

    Method         Intercept      Slope of x3  Summed squared error  Rows 1-10  Rows 11-14
    OLS            0.03 (0.03)    0.45 (0.46)  0.278                 1          1
    LTS            -0.09 (-0.10)  0.18 (0.19)  0.332                 0.29       0.36
    S1S            0.17 (0.21)    0.12 (0.11)  0.101                 0.00       0.01
    REWLS          -0.10 (-0.11)  0.19 (0.19)  0.242                 0.47       0.44
    BI             -0.42 (-0.42)  0.29 (0.30)  0.458                 0.96       0.00
    MM             -0.12          0.20         0.243                 0.48       0.47
    Published CBI  0.18 (0.22)    0.11 (0.09)  0.069                 0.01       0.35
    Default CBI    0.20           0.10         0.017                 0.01       0.94

The means agree to within the error of the simulation and the choices that the article leaves open.
Its standard errors for BI are several times too small, by about as much as leaving the leverage
weights out of v² would make them. Our sigma² for S1S and REWLS is lower than the printed one, and
our published variant and REWLS give rows 11 to 14 less weight.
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
