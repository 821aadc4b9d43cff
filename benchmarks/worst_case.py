"""The largest error over the outliers' distance, and the CBI paper's opening example, beside lmrob.

    python benchmarks/worst_case.py [REPS]

Far outliers are easy. So each design moves its bad rows off the trend by a range of distances, and
the figure is the largest mean squared error of the coefficients, as in Maronna and Yohai.

The distances run from 2 to 22 sigma, with 100 data sets at each. "At 4" means that the bad rows lie
4 standard deviations out in one regressor, and a tight group has a standard deviation of 0.1. The
three small designs also have one mild outlier. lmrob is the only peer, as R's RobStatTM is in
neither Debian nor conda-forge.

    Rows  Regressors  Bad rows                      CBI   lmrob
    100   3           20, with ordinary regressors  0.49  0.35
    100   3           10, tight, at 4               0.47  0.53
    100   3           20, tight, at 6               0.33  1.61
    100   3           15 at 4                       0.52  0.89
    13    1           2 at 6                        0.71  1.06
    18    2           3 at 8                        0.82  1.32
    25    2           4 at 4                        0.84  1.35

CBI loses where many responses are only a few sigma off the trend.

The opening example of Lawrence, Birch and Chen has eight good rows with a slope of -4, a mild
outlier and two bad leverage points. In 1,000 such data sets, CBI's slope is above -1 in 11%, and in
4% it is so with no warning. lmrob's slope is above -1 in 18%.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from peers import lmrob_fits

from cbireg import CBI

DataSet = tuple[np.ndarray, np.ndarray]
DISTANCES = (2, 3, 4, 6, 8, 11, 15, 22)


class Design(NamedTuple):
    """Standard normal rows, of which some are gathered far out in the first regressor."""

    rows: int
    regressors: int
    bad: int
    place: float  # of the bad rows, in that regressor
    spread: float  # of those rows
    mild: int = 0  # further rows, 4 to 8 above the trend


DESIGNS = [
    Design(100, 3, 20, 0, 1),
    Design(100, 3, 10, 4, 0.1),
    Design(100, 3, 20, 6, 0.1),
    Design(100, 3, 15, 4, 1),
    Design(13, 1, 2, 6, 0.4, mild=1),
    Design(18, 2, 3, 8, 0.5, mild=1),
    Design(25, 2, 4, 4, 0.5, mild=1),
]


def draw(design: Design, distance: float, seed: int) -> DataSet:
    """Return model columns and a response whose true coefficients are 0."""
    rng = np.random.default_rng([1, seed, design.rows])
    values, bad = rng.normal(size=(design.rows, design.regressors + 1)), design.bad
    values[:bad] *= design.spread
    values[:bad, [0, -1]] += design.place, distance
    values[bad : bad + design.mild, -1] += rng.uniform(4, 8, design.mild)
    return np.column_stack([np.ones(design.rows), values[:, :-1]]), values[:, -1]


def opening_example(seed: int) -> DataSet:
    """Return eight rows of slope -4, a mild outlier, and two high influence points."""
    rng = np.random.default_rng([2, seed])
    x = np.concatenate([rng.uniform(10, 20, 8), rng.uniform(12, 22, 1), rng.uniform(28, 33, 2)])
    y = np.concatenate(
        [100 - 4 * x[:8] + rng.normal(0, 5, 8), rng.uniform(45, 90, 1), rng.uniform(55, 65, 2)]
    )
    return np.column_stack([np.ones(11), x]), y


def main(reps: int) -> None:
    """Print a line for each design, and one for the example."""
    warnings.simplefilter("ignore")
    for design in DESIGNS:
        data = [draw(design, distance, seed) for distance in DISTANCES for seed in range(reps)]
        fits = np.array([[CBI(y, x).fit().params for x, y in data], lmrob_fits(data)[0]])
        errors = np.square(fits).sum(axis=2).reshape(2, len(DISTANCES), reps)
        ours, theirs = np.nanmean(errors, axis=2).max(axis=1)
        print(f"{design}: CBI {ours:.2f}, lmrob {theirs:.2f}", flush=True)
    data = [opening_example(seed) for seed in range(10 * reps)]
    results = [CBI(y, x).fit() for x, y in data]
    wrong = np.array([res.params.iloc[1] > -1 for res in results])
    silent = np.mean(wrong & [not res.warnings for res in results])
    peer = np.mean(lmrob_fits(data)[0][:, 1] > -1)
    print(f"Opening example: CBI wrong {wrong.mean():.0%}, silently {silent:.0%}; lmrob {peer:.0%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
