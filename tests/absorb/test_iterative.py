"""Weakly connected levels get the least squares fit, or a refusal."""

import numpy as np
import pandas as pd
import pytest

from cbireg import methods
from cbireg._absorb import iterative
from cbireg.exceptions import DataError, FitWarning


def market(factors, spread=2.5, core=400, chain=200):
    """Workers who move at random among some firms, and a chain of firms that hangs from those."""
    rng = np.random.default_rng(0)
    workers = np.arange(core + chain).repeat(np.r_[[12] * core, [2] * chain])
    links = core - 1 + (np.arange(2 * chain) + 1) // 2
    data = pd.DataFrame(
        {"worker": workers, "firm": np.r_[rng.integers(core, size=12 * core), links]}
    )
    n = len(data)
    data = data.assign(year=rng.integers(5, size=n), x=rng.normal(size=n))
    data["w"] = np.exp(spread * rng.normal(size=n))
    effects = 3 * rng.normal(size=core + chain)[data.firm]
    data["y"] = data.x + effects + rng.normal(size=n) / np.sqrt(data.w)
    return data, methods.ols("y ~ x", data, absorb=factors, weights="w")


@pytest.fixture
def iterating(monkeypatch):
    """Keep these small tables from being factorized as banded."""
    monkeypatch.setattr("cbireg._core.effects._FLOPS_PER_ROW", 0)


@pytest.mark.parametrize(
    ("factors", "tree_steps"), [(["worker", "firm", "year"], 1000), (["worker", "firm"], 1)]
)
def test_a_chain_under_uneven_weights_is_fitted_by_least_squares(
    factors, tree_steps, iterating, monkeypatch
):
    monkeypatch.setattr(iterative, "_TREE_STEPS", tree_steps)
    data, res = market(factors)
    roots = np.sqrt(data.w.to_numpy())
    dummies = pd.get_dummies(data[factors].astype(str), drop_first=True, dtype=float)
    basis = np.linalg.qr(np.c_[np.ones(len(data)), data.x, dummies] * roots[:, None])[0]
    expected = basis @ (basis.T @ (data.y * roots))
    np.testing.assert_allclose(res.fittedvalues * roots, expected, atol=1e-4, rtol=0)


def test_effects_that_no_method_solves_are_refused(iterating, monkeypatch):
    for name in ("_TREE_STEPS", "_MOST_FACTORIZED", "_STEPS_PER_LEVEL"):
        monkeypatch.setattr(iterative, name, 1)
    monkeypatch.setattr(iterative, "_TOL", 1e-300)
    with pytest.raises(DataError, match="could not be solved for"):
        market(["worker", "firm"])


def test_weights_beyond_the_solvers_precision_warn():
    with pytest.warns(FitWarning, match=r"span 1\d powers of ten"):
        market(["worker", "firm"], spread=5)
