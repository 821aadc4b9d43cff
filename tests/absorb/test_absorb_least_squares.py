"""With absorbed factors, every number of `ols` is that of least squares on their dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from panels import FORMULA, KINDS, SLOPES, awkward_panel, dummies, with_idle_firms
from scipy import sparse
from support import quietly

from cbireg import DataError, FitWarning, OptionError, cbi, methods


@st.composite
def cases(draw):
    """Return a frame, its factors, the absorbed fit, and the columns of the model with dummies."""
    seed = draw(st.integers(0, 10**6))
    data, factors = awkward_panel(draw(st.sampled_from(KINDS)), seed)
    data = with_idle_firms(data, seed, draw(st.sampled_from([0, 5])), draw(st.sampled_from([0, 3])))
    if not draw(st.booleans()):
        data["w"] = 1.0
    factors = draw(st.permutations(factors))
    res = methods.ols(FORMULA, data, absorb=factors, weights="w")
    return data, factors, res, data[SLOPES].join(dummies(data, factors))


def whitened_fit(data, columns):
    roots = np.sqrt(data["w"])
    return sm.OLS(data["y"] * roots, columns.mul(roots, axis=0)).fit()


@given(cases())
def test_coefficients_and_residuals(case):
    data, factors, res, columns = case
    peer = sm.WLS(data["y"], columns, data["w"]).fit()
    np.testing.assert_allclose(res.params, peer.params[SLOPES], rtol=1e-9)
    np.testing.assert_allclose(res.bse, peer.bse[SLOPES], rtol=1e-9)
    assert (res.df_resid, res.scale**2) == pytest.approx((peer.df_resid, peer.scale))
    effects = sum(data[name].map(res.effects[name]) for name in factors)
    for fitted in (res.fittedvalues, res.predict(data), data[SLOPES] @ res.params + effects):
        np.testing.assert_allclose(fitted, peer.fittedvalues, atol=1e-8)


@given(cases())
def test_leverages(case):
    data, _, res, columns = case
    peer = whitened_fit(data, columns)
    left = 1 - peer.get_influence().hat_matrix_diag
    free, influence = left > 1e-8, np.linalg.pinv(peer.model.exog)[:2]
    for power, name in enumerate(["HC2", "HC3"], start=1):
        variances = np.square(influence[:, free]) @ (peer.resid[free] ** 2 / left[free] ** power)
        np.testing.assert_allclose(res.get_robustcov_results(name).bse, variances**0.5, rtol=1e-7)
    squares = peer.resid[free] ** 2 / left[free]
    deleted = np.sqrt(squares * (peer.df_resid - 1) / (peer.ssr - squares))
    tested = res.outlier_test()["student_resid"]
    np.testing.assert_allclose(tested[free].abs(), deleted, atol=1e-7)
    assert tested[~free].isna().all()


@given(cases(), st.sampled_from(["HC0", "HC1", "cluster", "HAC"]))
def test_sandwiches(case, cov_type):
    data, _, res, columns = case
    kwds = {"cluster": {"groups": data["region"]}, "HAC": {"maxlags": 2}}.get(cov_type, {})
    peer = whitened_fit(data, columns).get_robustcov_results(cov_type, **kwds)
    with quietly():
        ours = res.get_robustcov_results(cov_type, **kwds)
    np.testing.assert_allclose(ours.cov_params(), peer.cov_params()[:2, :2], rtol=1e-7)


COVARIANCES = [
    ("nonrobust", {}),
    ("HC0", {}),
    ("HC1", {}),
    ("HC3", {}),
    ("cluster", {"groups": "region"}),
    ("HAC", {"maxlags": 2}),
    ("hac-panel", {"groups": "firm", "maxlags": 2}),
    ("hac-groupsum", {"time": "region", "maxlags": 3}),
]


@settings(max_examples=60)
@given(cases(), st.sampled_from(COVARIANCES), st.sampled_from([2, 1000]))
def test_errors_of_predictions(case, covariance, count):
    data, _, res, columns = case
    cov_type, kwds = covariance
    values = {key: data.get(value, value) for key, value in kwds.items()}
    dense = methods.OLS(data["y"], columns, weights=data["w"]).fit()
    new = data[-count:].assign(x1=lambda d: d["x1"] + 3)
    with quietly():
        loaded = pickle.loads(pickle.dumps(res.get_robustcov_results(cov_type, **kwds)))
        ours = loaded.get_prediction(new)
        peer = dense.get_robustcov_results(cov_type, **values).get_prediction(
            columns[-count:].assign(x1=new["x1"]), weights=new["w"]
        )
    np.testing.assert_allclose(ours.summary_frame(), peer.summary_frame(), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("cov_type", ["HC3", "adaptive"])
def test_robust_predictions_for_a_noisy_level(cov_type):
    rng, firm = np.random.default_rng(0), np.arange(600) // 30
    x, errors = rng.normal(size=(2, 600))
    data = pd.DataFrame({"y": 2 * x + errors * np.where(firm < 3, 2, 1), "x": x, "firm": firm})
    new = pd.DataFrame({"x": 1.0, "firm": range(20)})
    with quietly():
        res = cbi("y ~ x", data, absorb="firm", cov_type=cov_type).get_prediction(new)
        dense = cbi("y ~ x + C(firm)", data, cov_type=cov_type).get_prediction(new)
    np.testing.assert_allclose(res.se_mean, dense.se_mean, rtol=0.2)


def test_clusters_that_hold_the_levels_see_no_error_in_their_effects():
    data = awkward_panel("unbalanced", seed=0)[0]
    res = methods.ols(FORMULA, data, absorb="firm", cov_type="cluster", cov_kwds={"groups": "firm"})
    with pytest.warns(FitWarning, match="limits of these predictions are too narrow"):
        res.get_prediction()


def test_a_sum_of_three_effects_may_be_open_though_each_pair_is_connected():
    data, factors = awkward_panel("cohorts", seed=0)
    with pytest.raises(DataError, match="do not determine the sum of its effects"):
        methods.ols(FORMULA, data, absorb=factors).predict(
            data[:1].assign(year=data["year"][0] + 1)
        )


def test_columns_left_out_beside_the_effects_limit_what_is_estimable():
    data = awkward_panel("unbalanced", seed=0)[0]
    data["h"] = np.where(data["firm"] < 5, "c", np.where(data["time"] % 2, "a", "b"))
    res = methods.ols("y ~ x1 + h", data, absorb="firm", collinear="drop")
    assert res.aliased == ["h[T.c]"]
    with pytest.raises(OptionError, match="not estimable"):
        res.t_test_pairwise("h")
    np.testing.assert_allclose(res.predict(data), res.fittedvalues)
    with pytest.raises(DataError, match="row 0 is not estimable"):
        res.predict(data[:1].assign(h="a"))


def two_large_factors(plants, chained):
    """Return workers of four rows, in plants that are drawn at random or lie in a chain."""
    rng = np.random.default_rng(0)
    worker = np.arange(8 * plants) // 4
    moves = rng.integers(2 if chained else plants, size=len(worker))
    plant = (worker // 2 + moves) % plants
    x, errors = rng.normal(size=(2, len(worker)))
    y = x + rng.normal(0, 3, 2 * plants)[worker] + 50 * np.sqrt(plant) + errors
    return pd.DataFrame({"y": y, "x": x, "worker": worker, "plant": plant})


@pytest.mark.parametrize("chained", [False, True])
@pytest.mark.parametrize("years", [[], ["year"]])
def test_two_large_factors_solve_the_normal_equations(chained, years):
    data = two_large_factors(3000, chained).assign(year=lambda d: d.index % 4)
    factors = ["worker", "plant", *years]
    resid = methods.ols("y ~ x", data, absorb=factors).resid
    sums = np.concatenate([[resid @ data["x"]], *(resid.groupby(data[f]).sum() for f in factors)])
    np.testing.assert_allclose(sums, 0, atol=1e-7)


@pytest.mark.slow
def test_probed_leverages_have_the_stated_error():
    data = two_large_factors(4200, chained=True)
    res = methods.ols("y ~ x", data, absorb=["worker", "plant"])
    with pytest.warns(FitWarning, match="outlier_test uses estimated leverages"):
        tested = res.outlier_test()["student_resid"]
    with pytest.warns(FitWarning, match="HC3 uses estimated leverages"):
        res.get_robustcov_results("HC3")
    some, ones = np.arange(0, len(data), 80), np.ones(len(data))
    parts = [sparse.csr_array((ones, (data.index, data[name]))) for name in ("worker", "plant")]
    columns = sparse.hstack([*parts, data[["x"]].to_numpy()]).tocsr()
    ridged = columns.T @ columns + 1e-9 * sparse.eye_array(columns.shape[1])
    rows = columns[some].toarray()
    left = 1 - np.vecdot(rows, sparse.linalg.splu(ridged.tocsc()).solve(rows.T).T)
    free = left > 1e-6
    errors = np.square(res.sresid / tested).to_numpy()[some][free] / left[free] - 1
    assert abs(errors.mean()) < 0.01 and errors.std() < 0.13
    assert tested[some][~free].isna().all()
