"""LTS, the one-step estimators, REWLS and MM."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.robust.norms import Hampel
from support import (
    HIGH_BREAKDOWN,
    STACKLOSS,
    THREE,
    assert_printed,
    least_squares,
    linear,
    matrix,
    quietly,
    recorded,
)

from cbireg import OptionError, datasets, methods, simulate

LMROB = recorded("robustbase")["lmrob"]


@pytest.mark.parametrize(
    ("name", "formula", "objective"),
    [
        ("cbi_example", "y ~ x", "32.37756"),
        ("stackloss", STACKLOSS, "2.932391"),
        ("hbk", THREE, "2.947302"),
        ("pendleton_hocking", THREE, "0.321413"),
    ],
)
def test_lowest_known_lts_objectives(name, formula, objective):
    res = methods.lts(formula, datasets.load(name))
    assert_printed(
        [res.objective, np.sort(res.resid**2)[: res.h].sum()], f"{objective} {objective}"
    )


def test_lts_has_the_papers_coefficients(hbk):
    assert_printed(methods.lts(THREE, hbk).params, "-0.612 0.255 0.048 -0.106")
    assert_printed(
        methods.lts(THREE, datasets.load("pendleton_hocking")).params,
        "10.961 3.384 -1.712 0.483",
        units=2,
    )


@given(seed=st.integers(0, 10**6), h=st.integers(8, 11))
def test_small_lts_is_exact(seed, h):
    data = linear(11, seed, bad=2)
    x, y = matrix(data), data["y"].to_numpy()
    subsets = map(list, combinations(range(11), h))
    best = min(np.sum((y[s] - x[s] @ least_squares(x[s], y[s])) ** 2) for s in subsets)
    with quietly():
        assert methods.lts(THREE, data, h=h).objective == pytest.approx(best)


def test_lts_h_is_checked(hbk):
    assert methods.lts(THREE, hbk, h=0.8).h == 60
    with pytest.raises(OptionError, match="h must be a whole number from 38 to 75"):
        methods.lts(THREE, hbk, h=10)


@pytest.mark.parametrize("method", HIGH_BREAKDOWN)
def test_consistent_scale_in_a_large_sample(method):
    data = linear(8000).assign(y=lambda d: 3 * d["y"])
    res = method(THREE, data)
    assert res.scale == pytest.approx(3, rel=0.04)
    assert (np.abs(res.params - [3, 6, -3, 1.5]) < 4 * res.bse).all()


@pytest.mark.parametrize("method", HIGH_BREAKDOWN)
def test_row_order_changes_nothing(method):
    data = linear(900, bad=150)
    np.testing.assert_array_equal(method(THREE, data).params, method(THREE, data[::-1]).params)


def one_step_inputs(data, res):
    start = methods.lts(THREE, data)
    scale = 1.4826022 * (1 + 5 / (len(data) - 4)) * start.resid.abs().median()
    pi = np.minimum(1, stats.chi2.ppf(0.975, 3) / res.robust_distances.to_numpy() ** 2)
    return matrix(data), start.params.to_numpy(), start.resid.to_numpy() / scale, scale, pi


def test_s1s_takes_one_newton_step(hbk):
    res = methods.s1s(THREE, hbk)
    x, start, u, scale, pi = one_step_inputs(hbk, res)
    slopes = x.T * (np.abs(u / pi) <= 1.345) @ x
    step = scale * np.linalg.solve(slopes, x.T @ (pi * np.clip(u / pi, -1.345, 1.345)))
    np.testing.assert_allclose(res.params, start + step, atol=1e-7)


def test_m1s_takes_one_scoring_step(hbk):
    res, psi = methods.m1s(THREE, hbk), Hampel(1.5, 3, 8)
    x, start, u, scale, pi = one_step_inputs(hbk, res)
    counted = pi * (np.abs(u) < 8)
    slopes = np.average(psi.psi_deriv(u), weights=counted) * (x.T * counted @ x)
    step = scale * np.linalg.solve(slopes, x.T @ (pi * psi.psi(u)))
    np.testing.assert_allclose(res.params, start + step, atol=1e-7)


@pytest.mark.slow
def test_one_step_gains_efficiency_and_intervals_cover():
    names = ["OLS", "LTS", "S1S", "M1S", "REWLS", "BI"]
    table = simulate.study(
        simulate.vertical(1500, 2, 0), names, reps=60, progress=False
    ).performance
    ratios = table["mse"] / table.loc["OLS", "mse"]
    assert ratios["LTS"] > 5 and (ratios.drop("LTS") < 1.35).all()
    assert (table["coverage"] > 0.89).all()


def test_rewls_on_hbk_is_ols_without_the_bad_rows(hbk):
    clean = hbk.loc[11:]
    np.testing.assert_allclose(
        methods.rewls(THREE, hbk).params, least_squares(matrix(clean), clean["y"])
    )


@pytest.mark.parametrize("name", LMROB)
def test_mm_agrees_with_lmrob(name):
    res = methods.mm(LMROB[name]["formula"], datasets.load(name))
    np.testing.assert_allclose(res.params, LMROB[name]["params"], rtol=0, atol=1e-3)
    assert res.scale == pytest.approx(LMROB[name]["scale"], rel=1e-4)
