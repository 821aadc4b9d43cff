"""A robust fit against least squares: the test, and the summary's note."""

import pickle

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, SLOPES, awkward_panel, dummies
from scipy import stats
from support import SINGLE, THREE, linear, matrix, quietly

from cbireg import DataError, OptionError, cbi, methods


def note(res):
    return "".join(part for part in res.summary()._parts if str(part).startswith("Note:"))


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_covariance_is_that_of_the_joint_scores(cov_type, weighted):
    data = linear(600, bad=20, shift=(0, 8)).assign(g=np.arange(600) // 4, w=1.0)
    data["w"] += weighted * (data.index % 3)
    kwds = {"groups": "g", "use_correction": False} if cov_type == "cluster" else None
    res = methods.m(THREE, data, weights="w", cov_type=cov_type, cov_kwds=kwds)
    roots = np.sqrt(data["w"].to_numpy())
    x, y = matrix(data) * roots[:, None], data["y"].to_numpy() * roots
    plain = np.linalg.lstsq(x, y, rcond=None)[0]
    resid, limit = y - x @ res.params.to_numpy(), 1.345 * res.scale
    inside = x[np.abs(resid) < limit]
    moves = np.linalg.solve(inside.T @ inside, x.T * np.clip(resid, -limit, limit))
    moves = (moves - np.linalg.solve(x.T @ x, x.T * (y - x @ plain))).T
    if cov_type == "cluster":
        moves = pd.DataFrame(moves).groupby(data["g"]).sum().to_numpy()
    cov, difference = moves.T @ moves, res.params.to_numpy() - plain
    test = pickle.loads(pickle.dumps(res)).hausman_test()
    np.testing.assert_allclose(test.table["ols"], plain)
    # The fit's own bread is steadied by the leverages, which are near 1% here.
    np.testing.assert_allclose(test.table["std_err"], np.sqrt(np.diag(cov)), rtol=0.01)
    wald = difference[1:] @ np.linalg.solve(cov[1:, 1:], difference[1:])
    assert test.statistic == pytest.approx(wald / 3, rel=0.02)
    assert test.pvalue == pytest.approx(
        stats.f.sf(test.statistic, test.df_num, min(test.df_denom, 1e12)), rel=1e-4
    )


def test_absorbed_factors_are_as_their_dummies():
    data, factors = awkward_panel("unbalanced", seed=0, firms=40, share=0.05)
    data = data[data.groupby("firm")["y"].transform("size") > 1]  # m would set the others aside
    with quietly():
        ours = methods.m(FORMULA, data, absorb=factors, cov_type="HC1").hausman_test().table
        columns = data[SLOPES].join(dummies(data, factors))
        peer = methods.M(data["y"], columns).fit(cov_type="HC1").hausman_test().table
    np.testing.assert_allclose(ours["difference"], peer["difference"][SLOPES], atol=1e-6)
    np.testing.assert_allclose(ours["std_err"], peer["std_err"][SLOPES], rtol=0.1)


@pytest.mark.parametrize("cov_type", ["adaptive", "vw2"])
@pytest.mark.slow
def test_size_and_power(cov_type):
    tests = [cbi(THREE, linear(300, seed), cov_type=cov_type).hausman_test() for seed in range(80)]
    assert 0.8 < np.std([test.table["t"] for test in tests]) < 1.2
    assert cbi(THREE, linear(300, bad=30), cov_type=cov_type).hausman_test().pvalue < 1e-6


def test_refusals():
    for method in (methods.ols, methods.lts, methods.cmr):
        with pytest.raises(OptionError, match="does not take"):
            method(THREE, linear()).hausman_test()
    with quietly(), pytest.raises(DataError, match="exact fit"):
        cbi("I(2 * x1) ~ x1", linear()).hausman_test()


def test_a_trial_with_skewed_earnings_is_told_of_its_mean():
    rng, treat = np.random.default_rng(0), np.arange(450) % 2
    data = pd.DataFrame({"treat": treat, "pay": rng.exponential(4500 + 1500 * treat)})
    with quietly():
        res = cbi("pay ~ treat", data)
    assert f"but pay averages {data['pay'].mean():.0f}." in note(res)
    assert "long upper tail" in note(res) and "Means and totals need least squares" in note(res)
    assert not any("least squares" in warning for warning in res.warnings)


def test_the_note_says_that_its_means_are_weighted():
    data = linear(300, bad=30).assign(w=np.linspace(3, 1, 300))
    text = note(cbi(THREE, data, weights="w"))
    assert "With the weights" in text and f"{np.average(data['y'], weights=data['w']):.3f}" in text


def test_a_group_of_outliers_is_no_tail():
    for shift in [(10, 15), (0, 5), (0, 7), (0, 1000)]:
        with quietly():
            text = note(cbi(THREE, linear(2000, bad=200, shift=shift)))
        assert "average" in text and "tail" not in text
    plain = methods.ols(THREE, linear(300, bad=30)).params["x1"]
    assert f"Least squares gives x1 = {plain:.3f}" in note(cbi(THREE, linear(300, bad=30)))


@pytest.mark.parametrize("method", SINGLE)
def test_clean_data_get_no_note(method):
    with quietly():
        assert not any(note(method(THREE, linear(n, s))) for n in (100, 2000) for s in range(5))
