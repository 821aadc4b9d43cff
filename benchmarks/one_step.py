"""The precision of the one-step estimators on a regressor and its square, with no outliers.

    python benchmarks/one_step.py [REPS]

The model is y = 1 + x + x² with standard normal errors, in 200 rows. A cell is the mean squared
error of the coefficient of x², over that of least squares.

These are the figures for 150 data sets:

    Distribution of x  S1S    M1S  MM   CBI
    Normal             14     9.5  1.1  1.1
    Exponential        329    146  1.0  1.0
    Lognormal          2,309  766  1.3  1.2
"""

import sys
import warnings

import numpy as np
import pandas as pd

from cbireg import cbi, methods

ROWS = 200
FITS = {"OLS": methods.ols, "S1S": methods.s1s, "M1S": methods.m1s, "MM": methods.mm, "CBI": cbi}


def errors(distribution: str, reps: int) -> pd.Series:
    """Return each method's mean squared error over that of least squares."""
    rng, squares = np.random.default_rng(0), []
    for _ in range(reps):
        x = getattr(rng, distribution)(size=ROWS)
        data = {"x": x, "y": 1 + x + x**2 + rng.normal(size=ROWS)}
        found = {name: fit("y ~ x + I(x**2)", data).params.iloc[-1] for name, fit in FITS.items()}
        squares.append((pd.Series(found) - 1) ** 2)
    means = pd.DataFrame(squares).mean()
    return means / means["OLS"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 150
    table = {name: errors(name, count) for name in ("normal", "exponential", "lognormal")}
    print(pd.DataFrame(table).T.round(1))
