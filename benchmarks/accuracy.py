"""Accuracy of the default CBI beside R's lmrob and scikit-learn, on the same data sets.

    python benchmarks/accuracy.py [REPS]

Error is the summed squared coefficient error over that of OLS on the uncontaminated rows.
Coverage is that of 95% intervals, which scikit-learn does not give. Its Huber, RANSAC and
Theil-Sen have their default settings, except that Huber may iterate until it converges.
Theil-Sen is slow, and gets only the first 10 data sets.
The last lines give the size of two 5% tests.

Good leverage points that lie 100 standard deviations out always give a rival, since the other rows
cannot check them. The manual has the figures.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from peers import run_r
from sklearn.linear_model import HuberRegressor, RANSACRegressor, TheilSenRegressor

from cbireg import FitWarning, cbi, methods
from cbireg.simulate import Sample, leverage, vertical

Generator = Callable[[np.random.Generator], Sample]
THEIL_SEN_REPS = 10  # a fit takes half a second
R_CODE = """
control <- lmrob.control(k.max = 5000, max.it = 5000, maxit.scale = 5000)
for (one in split(d[, -1], d$rep)) {
  fit <- suppressWarnings(lmrob(y ~ ., one, control = control))
  errors <- if (fit$converged) sqrt(diag(vcov(fit))) else 0 * coef(fit)
  cat(coef(fit), errors * qt(0.975, fit$df.residual), "")
}
"""


def uncontaminated(
    regressors: Callable[[np.ndarray], np.ndarray] = lambda z: z,
    errors: Callable[[np.random.Generator, np.ndarray], np.ndarray] = lambda rng, z: rng.normal(
        size=len(z)
    ),
) -> Generator:
    """Return 100 rows without outliers, with other regressors or errors than normal ones."""

    def generate(rng: np.random.Generator) -> Sample:
        z = regressors(rng.normal(size=(100, 4)))
        data = pd.DataFrame(z, columns=["x1", "x2", "x3", "x4"])
        data["y"] = 1 + z.sum(axis=1) + errors(rng, z)
        return Sample("y ~ x1 + x2 + x3 + x4", data, np.ones(5), np.zeros(100, dtype=bool))

    return generate


SCENARIOS = {
    "clean, 15 rows": vertical(15, 2, 0),
    "clean, 30 rows": vertical(30, 2, 0),
    "clean": vertical(share=0),
    "clean, 1,000 rows": vertical(1000, share=0),
    "t errors, 3 df": uncontaminated(errors=lambda rng, z: rng.standard_t(3, len(z))),
    "spread grows with x": uncontaminated(errors=lambda rng, z: rng.normal(0, np.exp(z[:, 0] / 2))),
    "lognormal x": uncontaminated(np.exp),
    "squared lognormal x": uncontaminated(lambda z: np.exp(2 * z)),
    "10% good leverage at 100": uncontaminated(
        lambda z: z + 100 * (np.indices(z.shape)[0] < 10) * [1, 0, 0, 0]
    ),
    "20% vertical at 8": vertical(),
    "40% vertical at 8": vertical(share=0.4),
    "30% vertical at 6": vertical(share=0.3, shift=6),
    "20% at (10, 15)": leverage(),
    "35% at (10, 15)": leverage(share=0.35),
    "10% tight at (10, 20)": leverage(share=0.1, y_shift=20, spread=0.3),
    "30% tight at (10, 20)": leverage(share=0.3, y_shift=20, spread=0.3),
    "20% tight at (5, 8)": leverage(x_shift=5, y_shift=8, spread=0.3),
    "20% tight at (20, 10)": leverage(x_shift=20, y_shift=10, spread=0.3),
    "10% at (10, 5), 1,000 rows": leverage(1000, share=0.1, y_shift=5),
    "20% at (10, 15), 400 rows by 20": leverage(400, 20),
}


def fit_sklearn(regressor: Any, samples: list[Sample]) -> np.ndarray:
    """Return the coefficients for each data set."""
    found = []
    for sample in samples:
        fit = regressor.fit(sample.data.drop(columns="y").to_numpy(), sample.data["y"].to_numpy())
        fit = getattr(fit, "estimator_", fit)  # RANSAC's last least squares fit
        found.append(np.append(fit.intercept_, fit.coef_))
    return np.array(found)


def score(generator: Generator, reps: int) -> list[float]:
    """Return the error of each method, then the coverage of CBI and of lmrob."""
    samples = [generator(np.random.default_rng([7, rep])) for rep in range(reps)]
    oracle = [methods.ols(s.formula, s.data[~s.outlying]).params for s in samples]
    fits = [cbi(s.formula, s.data) for s in samples]
    ours = np.array([[fit.params, fit.conf_int()[1] - fit.params] for fit in fits])
    stacked = pd.concat({rep: s.data for rep, s in enumerate(samples)}, names=["rep"])
    theirs = run_r(R_CODE, stacked.reset_index(0)).reshape(ours.shape)
    truth = samples[0].params
    best = np.square(np.array(oracle) - truth).sum(axis=1)
    estimates = [
        ours[:, 0],
        theirs[:, 0],
        fit_sklearn(HuberRegressor(max_iter=1000), samples),
        fit_sklearn(RANSACRegressor(random_state=0), samples),
        fit_sklearn(TheilSenRegressor(random_state=0), samples[:THEIL_SEN_REPS]),
    ]
    errors = [np.square(found - truth).sum() / best[: len(found)].sum() for found in estimates]
    return errors + [
        np.mean(np.abs(found[:, 0] - truth) <= found[:, 1]) for found in (ours, theirs)
    ]


def sizes(n: int, share: float, reps: int) -> np.ndarray:
    """Return how often the overall F test, and that of two slopes, reject a true null."""
    rejections = []
    for rep in range(reps):
        sample = leverage(n, share=share, y_shift=30)(np.random.default_rng([8, rep]))
        fit = cbi(sample.formula, sample.data.eval("y = y - x1 - x2 - x3 - x4"))
        rejections.append([fit.f_pvalue < 0.05, fit.f_test("x1, x2").pvalue < 0.05])
    return np.mean(rejections, axis=0)


def main(reps: int) -> None:
    """Print a line per scenario."""
    warnings.simplefilter("ignore", FitWarning)
    print(f"{'':32}  error: CBI   lmrob   Huber  RANSAC  Theil-Sen  cover: CBI   lmrob")
    line = "{:32}{:12.2f}{:8.2f}{:8.2f}{:8.2f}{:11.2f}{:12.3f}{:8.3f}"
    for name, generator in SCENARIOS.items():
        print(line.format(name, *score(generator, reps)), flush=True)
    for n in (30, 100, 1000):
        for share in (0, 0.2):
            overall, subset = sizes(n, share, 5 * reps)
            print(f"n = {n:5}, {share:3.0%} outliers: overall F {overall:.3f}, subset {subset:.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
