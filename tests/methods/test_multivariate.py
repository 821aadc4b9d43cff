"""CMR and its peers."""

from itertools import combinations

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from support import SEVERAL, THREE, assert_printed, least_squares, linear, matrix, quietly, recorded

from cbireg import DataError, ExactFitWarning, cbi, compare, datasets, methods, simulate

TWO = "y1 + y2 ~ x1 + x2 + x3"
PULP = "y1 + y2 + y3 + y4 ~ x1 + x2 + x3 + x4"
COVMCD = recorded("robustbase")["covMcd"]


def two_responses(n, seed=0):
    errors = np.random.default_rng(seed + 1).multivariate_normal([0, 0], [[4, 1], [1, 1]], n)
    data = linear(n, seed).drop(columns="y")
    return data.assign(y1=data["x1"] + errors[:, 0], y2=2 - data["x2"] + errors[:, 1])


@pytest.mark.parametrize("method", SEVERAL)
def test_example_of_the_paper(method):
    data = datasets.load("cmr_example")
    clean = least_squares(matrix(data)[:35], data[["y1", "y2"]][:35])
    assert_printed(clean.T, "30.096 3.015 -2.032 0.498 119.128 -0.855 -1.551 2.019")
    res = method(TWO, data)
    assert set(range(36, 41)) <= set(res.outliers)
    assert res.params.columns.tolist() == ["y1", "y2"]
    assert (np.abs(res.params - clean).to_numpy() <= [[1.5], [0.1], [0.1], [0.1]]).all()


@pytest.mark.parametrize("peer", COVMCD, ids=lambda peer: str(peer["h"]))
def test_mcd_regression_agrees_with_covmcd(peer):
    data = datasets.load("pulp_fiber")
    for reweight, expected in ((False, peer["params"]), (True, peer["reweighted"])):
        res = methods.mcdreg(PULP, data, h=peer["h"], reweight=reweight)
        np.testing.assert_allclose(res.params, expected, atol=1e-6)


@pytest.mark.parametrize("method", SEVERAL)
def test_pulp_fiber(method):
    with quietly():  # CMR has a rival that keeps the four fir pulps, rows 59 to 62
        res = method(PULP, datasets.load("pulp_fiber"))
    assert {51, 52, 56, 61} <= set(res.outliers)
    assert res.predict(datasets.load("pulp_fiber")[:3]).shape == (3, 4)
    assert "corr y4" in str(res.summary())


@pytest.mark.parametrize("method", SEVERAL)
def test_consistent_covariance_and_distances(method):
    res = method(TWO, two_responses(6000))
    np.testing.assert_allclose(res.resid_cov, [[4, 1], [1, 1]], rtol=0.09)
    resid = res.resid.to_numpy()
    squares = np.sum(resid @ np.linalg.inv(res.resid_cov) * resid, axis=1)
    np.testing.assert_allclose(res.resid_distances**2, squares, rtol=1e-6)


def test_raw_mlts_has_the_smallest_determinant():
    data = two_responses(13)
    x, y = matrix(data), data[["y1", "y2"]].to_numpy()

    def determinant(rows):
        resid = y[rows] - x[rows] @ least_squares(x[rows], y[rows])
        return np.linalg.det(resid.T @ resid)

    best = min(map(list, combinations(range(13), 10)), key=determinant)
    assert np.flatnonzero(methods.mlts(TWO, data, reweight=False).weights).tolist() == best


def test_s_estimate_solves_its_equations():
    def rho(d, c):
        return 1 - (1 - np.minimum(d / c, 1) ** 2) ** 3

    c = optimize.brentq(lambda c: stats.chi(2).expect(lambda d: rho(d, c)) - 0.5, 1, 5)
    data = two_responses(200)
    res = methods.msreg(TWO, data)
    assert rho(res.resid_distances, c).sum() / (200 - 4) == pytest.approx(0.5, abs=1e-5)
    weights = (1 - np.minimum(res.resid_distances / c, 1) ** 2) ** 2
    np.testing.assert_allclose(
        res.params, least_squares(matrix(data), data[["y1", "y2"]], weights), atol=1e-3
    )


@pytest.mark.parametrize(
    ("regime", "share", "reps"), [(2, 0, 30), (2, 0.2, 30), (4, 0.2, 2), (4, 0.4, 2)]
)
@pytest.mark.slow
def test_cmr_is_close_to_ols_on_the_clean_rows(regime, share, reps):
    table = simulate.study(
        simulate.cmr_regime(regime, share), ["Oracle", "CMR"], reps=reps, progress=False
    ).performance
    assert table.loc["CMR", "mse"] <= 1.3 * table.loc["Oracle", "mse"]
    assert table.loc["CMR", "coverage"] >= 0.92


def test_cmr_tables_describe_the_fit():
    data = datasets.load("cmr_example")
    res = methods.cmr(TWO, data)
    np.testing.assert_allclose(
        res.params, least_squares(matrix(data), data[["y1", "y2"]], res.weights)
    )
    table = res.activation
    assert table["activated"].tolist() == [res.weights[rows].any() for rows in table["members"]]
    assert len(res.clustering.main) >= 23 and (res.weights[res.clustering.main] == 1).all()


def test_cmr_with_h_of_n_is_ols():
    data = two_responses(50)
    res, ols = (
        methods.cmr(TWO, data, h=50, cov_type="vw2"),
        smf.ols("y2 ~ x1 + x2 + x3", data).fit(),
    )
    np.testing.assert_allclose(res.params["y2"], ols.params)
    np.testing.assert_allclose(res.bse["y2"], ols.bse, rtol=0.05)
    assert res.t_test("y2:x2 = 0").tvalue[0] == pytest.approx(res.tvalues.loc["x2", "y2"])
    frame = res.get_prediction(data[:2]).summary_frame()
    np.testing.assert_allclose(frame["mean"].unstack(), res.fittedvalues[:2])


def test_comparisons(hbk):
    assert compare(THREE, hbk, ["CBI", "CMR"]).outliers["CMR"].tolist() == [*range(1, 11)]
    table = compare(TWO, datasets.load("cmr_example"))
    assert table.params.columns.tolist() == ["OLS", "MLTS", "MCDreg", "MSreg", "CMR"]
    assert table.params.loc[("y2", "x3"), "CMR"] == table.results["CMR"].params.loc["x3", "y2"]


@pytest.mark.parametrize("method", SEVERAL[:3])
def test_a_response_that_the_model_fixes(method):
    data = two_responses(80).assign(y2=lambda d: 1 + d["x1"])
    with pytest.warns(ExactFitWarning, match="fixes y2 exactly"):
        res = method(TWO, data)
    np.testing.assert_allclose(res.params["y2"], [1, 1, 0, 0], atol=1e-9)


@pytest.mark.parametrize("method", SEVERAL)
def test_factor_and_wild_code(method):
    data = two_responses(150).assign(g=np.resize(list("abc"), 150))
    data["y1"] += 30 * (data["g"] == "c")
    data.loc[0, "x1"] = data.loc[1, "y2"] = 1e30
    with quietly():
        res = method(TWO + " + g", data)
    assert {0, 1} <= set(res.outliers)
    assert res.params.loc["g[T.c]", "y1"] == pytest.approx(30, abs=2)


def test_single_response_methods_point_to_these():
    with pytest.raises(DataError, match=r"one response, not y1, y2.*cmr"):
        cbi(TWO, datasets.load("cmr_example"))


def test_responses_with_a_fixed_sum():
    data = two_responses(300).assign(y2=lambda d: 100 - d["y1"])
    with pytest.warns(ExactFitWarning, match="a combination of y1, y2"):
        res = methods.cmr(TWO, data, cov_type="vw2")
    np.testing.assert_allclose(
        res.bse["y1"], smf.ols("y1 ~ x1 + x2 + x3", data).fit().bse, rtol=0.06
    )
    with pytest.raises(DataError, match="drop a response"):
        methods.msreg(TWO, data)
