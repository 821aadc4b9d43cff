"""Factors fitted without dummies."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from support import quietly

from cbireg import CBI, DataError, ExactFitWarning, FitWarning, OptionError, cbi, compare, methods

FORMULA, SLOPES, BOTH = "y ~ x1 + x2", ["x1", "x2"], ["firm", "year"]
DUMMIES = FORMULA + " + C(firm) + C(year)"
ROBUST = [cbi, methods.mm]
EVERY = [*ROBUST, methods.m, methods.ols]


def panel(firms=30, years=8, seed=0, share=0.0, shift=(10, 15)):
    """y = 2 x1 - x2 + effects that go with x1, with a `share` of rows moved in x1 and y."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    effects = rng.normal(0, 5, firms)[firm] + 0.5 * year
    x1, x2, errors = rng.normal(size=(3, len(firm)))
    bad = rng.permutation(len(firm)) < share * len(firm)
    x1 += effects / 2 + shift[0] * bad
    y = 2 * x1 - x2 + effects + errors + shift[1] * bad
    columns = {"y": y, "x1": x1, "x2": x2, "firm": firm, "year": year, "bad": bad}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 4, len(firm)))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1"])
def test_ols_is_least_squares_on_the_dummies(weighted, cov_type):
    data = panel().sample(frac=0.8, random_state=0)
    peer = smf.wls(DUMMIES, data, weights=data["w"] if weighted else 1.0).fit(cov_type=cov_type)
    weights = "w" if weighted else None
    res = methods.ols(FORMULA, data, absorb=BOTH, weights=weights, cov_type=cov_type)
    np.testing.assert_allclose(res.params, peer.params[SLOPES], rtol=1e-9)
    np.testing.assert_allclose(res.bse, peer.bse[SLOPES], rtol=1e-8)
    np.testing.assert_allclose(res.fittedvalues, peer.fittedvalues, atol=1e-8)
    assert (res.df_resid, res.scale**2) == pytest.approx((peer.df_resid, peer.scale))
    years = res.effects["year"]
    np.testing.assert_allclose(years[1:] - years[0], peer.params.filter(like="year"), atol=1e-8)
    assert years.mean() == pytest.approx(0, abs=1e-9)


def test_effects_within_clusters_cost_no_degrees_of_freedom():
    """As in fixest, which counts the slopes, the years and one constant."""
    data, n = panel(), 240
    kwds = {"groups": data["firm"], "use_correction": False}
    plain = smf.ols(DUMMIES, data).fit(cov_type="cluster", cov_kwds=kwds).bse[SLOPES]
    res = methods.ols(FORMULA, data, absorb=BOTH).get_robustcov_results("cluster", groups="firm")
    np.testing.assert_allclose(res.bse, plain * np.sqrt(30 / 29 * (n - 1) / (n - 2 - 8)))


def test_m_is_the_fit_on_the_dummies():
    data = panel(share=0.1, shift=(0, 12))
    res, dense = methods.m(FORMULA, data, absorb=BOTH), methods.m(DUMMIES, data)
    np.testing.assert_allclose(res.params, dense.params[SLOPES], atol=1e-6)
    np.testing.assert_allclose(res.bse, dense.bse[SLOPES], rtol=1e-5)
    assert (res.scale, res.df_resid) == pytest.approx((dense.scale, dense.df_resid), rel=1e-5)


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("shift", [(0, 12), (10, 15), (10, -20)])
def test_outliers_within_levels(method, shift):
    data = panel(share=0.1, shift=shift)
    res, oracle = method(FORMULA, data, absorb=BOTH), smf.ols(DUMMIES, data[~data["bad"]]).fit()
    assert res.outliers.tolist() == data.index[data["bad"]].tolist()
    assert (np.abs(res.params - oracle.params[SLOPES]) < oracle.bse[SLOPES] / 2).all()
    np.testing.assert_allclose(res.bse, oracle.bse[SLOPES], rtol=0.2)


@pytest.mark.parametrize("share", [0, 0.1])
def test_cbi_agrees_with_its_fit_on_the_dummies(share):
    data = panel(share=share)
    res, dense = cbi(FORMULA, data, absorb=BOTH), cbi(DUMMIES, data)
    assert res.outliers.equals(dense.outliers)
    assert (np.abs(res.params - dense.params[SLOPES]) < 0.05 * res.bse).all()
    assert (res.scale, res.df_resid) == pytest.approx((dense.scale, dense.df_resid), rel=0.03)


@pytest.mark.slow
def test_intervals_cover_with_small_levels():
    with quietly():
        fits = [cbi(FORMULA, panel(150, 6, seed, 0.1), absorb=BOTH) for seed in range(60)]
    assert np.mean([np.abs(res.params - [2, -1]) < 1.96 * res.bse for res in fits]) >= 0.9


@pytest.mark.parametrize("years", [2, 3])
def test_levels_of_two_or_three_rows(years):
    data = panel(400, years, share=0.08)
    with quietly():
        res = cbi(FORMULA, data, absorb=BOTH)
    assert (np.abs(res.params - [2, -1]) < 3 * res.bse).all() and res.bse.max() < 0.07
    assert res.scale == pytest.approx(1, abs=0.12)
    assert np.isfinite(res.effects["firm"]).all()


def test_a_level_that_loses_every_row():
    data = panel().query("firm > 0 or year < 2")
    data.loc[0, "y"] += 30
    with pytest.warns(FitWarning, match=r"Every row is rejected in 1 level of firm \(0\)"):
        res = cbi(FORMULA, data, absorb=BOTH)
    assert res.outliers.tolist() == [0, 1]
    assert res.resid[:2].sum() == pytest.approx(0, abs=2)
    assert np.isinf(res.get_prediction().se_mean[:2]).all()


@pytest.mark.parametrize("method", EVERY)
def test_levels_of_one_row_change_nothing(method):
    data = panel(share=0.1, shift=(0, 12))
    lone = panel(300, 1, seed=1).assign(firm=lambda d: d["firm"] + 1000)
    options = {"absorb": BOTH, "cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    res = method(FORMULA, pd.concat([data, lone], ignore_index=True), **options)
    without = method(FORMULA, data, **options)
    assert (np.abs(res.params - without.params) < 0.05 * res.bse).all()
    np.testing.assert_allclose(res.bse, without.bse, rtol=0.03)
    np.testing.assert_allclose(res.resid[240:], 0, atol=1e-5)


@given(seed=st.integers(0, 10**6), method=st.sampled_from(EVERY))
def test_row_order_and_effects_change_nothing(seed, method):
    data = panel(12, 6, seed, share=0.1)
    with quietly():
        res = method(FORMULA, data, absorb="firm")
        shuffled = method(FORMULA, data.sample(frac=1, random_state=seed), absorb="firm")
        moved = method(FORMULA, data.assign(y=data["y"] + 100 * data["firm"]), absorb="firm")
    np.testing.assert_array_equal(res.params, shuffled.params)
    assert (np.abs(res.params - moved.params) < 0.5 * res.bse).all()


def test_a_wild_code_stays_in_its_row():
    data = panel()
    data.loc[5, "x1"], data.loc[50, "y"] = 1e30, -1e30
    res = cbi(FORMULA, data, absorb=BOTH)
    assert res.outliers.tolist() == [5, 50]
    assert (np.abs(res.params - [2, -1]) < 3 * res.bse).all()


@pytest.mark.parametrize("method", ROBUST)
def test_exact_fit(method):
    data = panel(share=0.1).assign(y=lambda d: d["x1"] + d["firm"] + d["year"] ** 2 + 9 * d["bad"])
    with pytest.warns(ExactFitWarning, match="216 of 240 rows"):
        res = method(FORMULA, data, absorb=BOTH)
    np.testing.assert_allclose(res.params, [1, 0], atol=1e-9)


@pytest.mark.parametrize("method", EVERY)
def test_regressors_that_the_effects_explain(method):
    data = panel().assign(size=lambda d: np.sqrt(d["firm"]), age=lambda d: d["year"] + d["firm"])
    for name in ("size", "age"):
        with pytest.raises(DataError, match=f"'{name}' does not vary once the effects of firm and"):
            method(f"{FORMULA} + {name}", data, absorb=BOTH)
    with pytest.raises(DataError, match="combination of 'x1' and the effects of firm"):
        method(FORMULA + " + I(x1 + size)", data, absorb="firm")
    res = method("y ~ size + x1 + x2", data, absorb=BOTH, collinear="drop")
    assert res.aliased == ["size"]
    np.testing.assert_allclose(res.predict(data), method(FORMULA, data, absorb=BOTH).fittedvalues)


def test_disconnected_factors():
    data = panel().query("(firm < 15) == (year < 4)")
    res = methods.ols(FORMULA, data, absorb=BOTH)
    assert res.df_resid == len(data) - 2 - (30 + 8 - 2)
    np.testing.assert_allclose(res.effects["year"].groupby(lambda t: t < 4).mean(), 0, atol=1e-9)
    with pytest.raises(DataError, match="row 0 is not estimable: no chain"):
        res.predict({"x1": [0], "x2": [0], "firm": [0], "year": [7]})


def test_predictions():
    data = panel()
    new = pd.DataFrame({"x1": [0, 3, 1], "x2": [1, 0, 1], "firm": [4, 9, None], "year": 2})
    res = methods.ols(FORMULA, data, absorb=BOTH)
    peer = smf.ols(DUMMIES, data).fit().get_prediction(new[:2]).summary_frame()
    np.testing.assert_allclose(res.get_prediction(new[:2]).summary_frame(), peer)
    assert res.predict(new).isna().tolist() == [False, False, True]
    with pytest.raises(DataError, match="unknown level 99"):
        res.predict(new.assign(firm=99))
    arrays = methods.OLS(data["y"], data[SLOPES], absorb=data[BOTH]).fit()
    np.testing.assert_allclose(arrays.predict(new[SLOPES][:2], absorb=new[BOTH][:2]), peer["mean"])


def test_tests_allow_for_the_effects():
    data = panel()
    res, peer = methods.ols(FORMULA, data, absorb=BOTH), smf.ols(DUMMIES, data).fit()
    smaller = methods.ols("y ~ x1", data, absorb=BOTH)
    assert res.compare_f_test(smaller)[0] == pytest.approx(peer.tvalues["x2"] ** 2)
    assert res.fvalue == pytest.approx(peer.f_test("x1 = 0, x2 = 0").fvalue)
    studentized = peer.get_influence().resid_studentized_external
    np.testing.assert_allclose(res.outlier_test()["student_resid"], studentized, rtol=1e-7)
    for refit in (False, True):
        boot = res.bootstrap(150, refit=refit, progress=False)
        np.testing.assert_allclose(boot.bse, res.bse, rtol=0.3)
    with pytest.raises(DataError, match="absorb the same factors"):
        res.compare_f_test(methods.ols("y ~ x1", data, absorb="firm"))


@pytest.mark.parametrize(
    ("method", "refit"), [(methods.ols, False), (methods.ols, True), (cbi, False)]
)
@pytest.mark.parametrize(("formula", "absorb"), [(FORMULA, "firm"), (f"{FORMULA} + C(firm)", None)])
def test_the_bootstrap_by_firm_adds_no_noise_for_the_firm_effects(method, refit, formula, absorb):
    data = panel(60, 2)
    res = method(formula, data, absorb=absorb)
    boot = res.bootstrap(400, groups="firm", refit=refit, progress=False)
    clustered = method(FORMULA, data, absorb="firm").get_robustcov_results("cluster", groups="firm")
    np.testing.assert_allclose(boot.bse[SLOPES], clustered.bse, rtol=0.13)
    if absorb is None:  # a level's own error, of variance 1/2, is all hidden and must still show
        assert boot.bse.filter(like="firm").mean() == pytest.approx(res.scale, rel=0.25)


def test_reports_and_saving():
    data = panel(share=0.1).assign(source=lambda d: np.where(d["bad"], "fax", "web"))
    with quietly():
        res = cbi(FORMULA, data, absorb=BOTH, weights="w")
    explained = res.explain(data)
    assert "fax" in explained.groups["traits"].iloc[0]
    raised = res.weights.mask(data["bad"], 1) * data["w"]
    kept = smf.wls(DUMMIES, data, weights=raised).fit().params[SLOPES]
    np.testing.assert_allclose(explained.params_if_kept.iloc[:, -1], kept, rtol=1e-5)
    assert "Absorbed: firm (30 levels), year (8 levels)" in str(res.summary())
    for figure in (res.plot_diagnostics(), res.plot_partial()):
        assert figure.axes
        plt.close(figure)
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary(full=True)) == str(res.summary(full=True))
    pd.testing.assert_series_equal(loaded.predict(data), res.fittedvalues)
    again = [r.get_robustcov_results("cluster", groups=data["firm"]).bse for r in (loaded, res)]
    pd.testing.assert_series_equal(*again)


def test_many_dummies_beside_a_column_that_they_nearly_give():
    data = panel(70, 4).assign(x2=lambda d: d["firm"] + 1e-8 * d["x2"])
    data["x2"] += data["x1"]
    with quietly():
        assert np.isfinite(cbi(f"{FORMULA} + C(firm)", data).params).all()


def test_compare_takes_the_methods_that_absorb():
    assert list(compare(FORMULA, panel(), absorb=BOTH).results) == ["OLS", "M", "MM", "CBI"]


def test_refusals():
    data = panel()
    with pytest.raises(OptionError, match='absorb needs variant="refined"'):
        cbi(FORMULA, data, absorb="firm", variant="published")
    with pytest.raises(DataError, match="at least one regressor"):
        cbi("y ~ 1", data, absorb="firm")
    with pytest.raises(DataError, match="takes 240 of the 240 rows"):
        CBI(data["y"], data[SLOPES], absorb=np.arange(240)).fit()


@pytest.mark.parametrize("formula", [DUMMIES, "y ~ 0 + C(firm) + C(year) + x1 + x2"])
def test_a_formula_with_many_levels_is_still_its_own_model(formula):
    data = panel(150, 6, share=0.1).query("firm > 0 or year < 2")
    data.loc[0, "y"] += 40
    with quietly():
        res = cbi(formula, data)
    assert res.weights[data["bad"]].mean() < 0.06
    assert (np.abs(res.params[SLOPES] - [2, -1]) < 3 * res.bse[SLOPES]).all()
    assert np.count_nonzero(res.weights[:2]) == 1  # a dummy must be determined
    peer = smf.wls(formula, data, weights=res.weights).fit()
    np.testing.assert_allclose(res.params, peer.params, atol=1e-5)
    assert res.clusters.index.equals(data.index) and len(res.cluster_history.final.main) > 400
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


@pytest.mark.parametrize("seed", range(2))
def test_a_formula_with_many_levels_agrees_with_the_truth_and_with_plain_columns(seed):
    data = panel(70, 12, seed, share=0.05)
    res, oracle = cbi(DUMMIES, data), smf.ols(DUMMIES, data[~data["bad"]]).fit()
    assert res.outliers.tolist() == data.index[data["bad"]].tolist()
    assert (np.abs(res.params[SLOPES] - [2, -1]) < 4 * oracle.bse[SLOPES]).all()
    assert (np.abs(res.params - oracle.params) < oracle.bse).all()
    assert res.scale == pytest.approx(np.sqrt(oracle.scale), rel=0.04)
    # A matrix names no factor, so none is absorbed on the way.
    columns = smf.ols(DUMMIES, data).data.orig_exog
    plain = CBI(data["y"], columns).fit()
    assert res.outliers.equals(plain.outliers)
    assert (np.abs(res.params - plain.params) < 0.1 * oracle.bse).all()
    np.testing.assert_allclose(res.weights, plain.weights, atol=0.05)


def test_a_refused_group_stays_out_of_a_formula_with_many_levels():
    """Its residuals are small enough for weight, so only the verdict keeps it out."""
    firm, bad, right = np.arange(1400) // 20, np.arange(1400) % 10 == 0, 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, errors = rng.normal(size=(2, 1400)) * np.where(bad, 0.2, 1) + np.outer([15, 3.5], bad)
        y = 2 * x + rng.normal(0, 5, 70)[firm] + errors
        with quietly():
            res = cbi("y ~ x + C(firm)", {"y": y, "x": x, "firm": firm})
        right += res.weights[bad].mean() < 0.05 and abs(res.params["x"] - 2) < 0.11
    assert right >= 5
