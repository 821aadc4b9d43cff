"""The time of explain() and of each plot over that of the fit, at a million rows.

    python benchmarks/reports.py [ROWS]

The data have ten regressors and 10% bad leverage rows. One lab and the top 3% of a number, both
left out of the model, shift the response. A plot's time includes writing it as PNG. Exits 1 if
a target is missed.

On one thread, one plot takes under 0.25 times as long as a fit with a rival. The panel of all the
plots takes 0.5 times as long, and ``explain(data)`` 0.6.
"""

import io
import sys
from collections.abc import Callable
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from speed import seconds

from cbireg import cbi, simulate

MOST_EXPLAIN, MOST_PLOT = 2.0, 3.0
PLOTS = ["fit", "weights", "outlier_map", "residuals", "qq", "dendrogram", "diagnostics"]


def render(plot: Callable[[], Figure]) -> None:
    """Draw a figure as far as its pixels."""
    figure = plot()
    figure.savefig(io.BytesIO(), format="png")
    plt.close(figure)


def main(n: int) -> int:
    """Print a line per report, and return the number of missed targets."""
    plt.switch_backend("agg")
    rng = np.random.default_rng(0)
    sample = simulate.leverage(n, 10, share=0.1)(rng)
    data = sample.data.assign(
        lab=rng.choice([f"lab {k}" for k in range(30)], n),
        humidity=rng.uniform(size=n),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1000, size=n), "D"),
    )
    data["y"] += 12 * (data["lab"] == "lab 3") - 12 * (data["humidity"] > 0.97)
    res = cbi(sample.formula, data)
    fit = seconds(partial(cbi, sample.formula, data), 3)
    print(f"{'fit':20}{fit:8.2f} s   ratio  target")
    calls = {"explain(data)": (partial(res.explain, data), MOST_EXPLAIN)}
    for name in PLOTS:
        calls[f"plot_{name}"] = partial(render, getattr(res, f"plot_{name}")), MOST_PLOT
    calls["plot_partial('x1')"] = partial(render, partial(res.plot_partial, "x1")), MOST_PLOT
    calls["plot_effect('x1')"] = partial(render, partial(res.plot_effect, "x1")), MOST_PLOT
    missed = 0
    for name, (call, target) in calls.items():
        time = seconds(call, 3)
        missed += (miss := time > target * fit)
        print(f"{name:20}{time:8.2f} s{time / fit:8.2f}{target:8.1f}{'  MISS' * miss}", flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)))
