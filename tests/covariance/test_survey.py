"""The design-based covariance, against R's svyglm and a naive computation."""

import numpy as np
import pandas as pd
import pytest
from support import THREE, matrix, quietly, recorded, sampled, thin_sandwich

from cbireg import FitWarning, OptionError, cbi, compare, methods

SURVEY = recorded("survey")
DESIGNS = {
    "rows": None,
    "strata": {"strata": "stratum"},
    "clusters": {"groups": "cluster"},
    "both": {"groups": "psu", "strata": "stratum"},
    "domain": {"groups": "psu", "strata": "stratum"},
    "domain_of_rows": {"strata": "stratum"},
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("cov_type", [None, "design", "cluster"])
def test_least_squares_is_svyglm(name, cov_type):
    data, keywords = pd.DataFrame(SURVEY["data"]), DESIGNS[name]
    with quietly():
        res = methods.ols(
            "y ~ x",
            data,
            sampling_weights="pw",
            subset=data["domain"] if name.startswith("domain") else None,
            cov_type=keywords and cov_type,
            cov_kwds=keywords,
        )
    for figure, wanted in SURVEY["fits"][name].items():
        np.testing.assert_allclose(getattr(res, figure), wanted, rtol=1e-8)


@pytest.mark.parametrize("method", [cbi, methods.ols])
def test_strata_alone_choose_the_design_based_sandwich(method):
    data, strata = sampled(), {"strata": "region"}
    res = method(THREE, data, cov_kwds=strata)
    spelled = method(THREE, data, cov_type="cluster", cov_kwds=strata)
    assert (res.cov_type, spelled.cov_type) == ("design", "cluster")
    np.testing.assert_allclose(res.conf_int(), spelled.conf_int())
    np.testing.assert_allclose(res.get_robustcov_results("design", **strata).bse, spelled.bse)
    with pytest.raises(OptionError, match="belongs to cov_type='design' or 'cluster'"):
        method(THREE, data, cov_type="HC3", cov_kwds=strata)
    with pytest.raises(OptionError, match="belongs to cov_type='cluster'"):
        method(THREE, data, cov_kwds={"groups": "firm"})


@pytest.mark.parametrize("design", [{"strata": "region"}, {"groups": "firm"}])
def test_compare_takes_a_design_as_each_method_does(design):
    options = {"sampling_weights": "pw", "cov_kwds": design}
    table = compare(THREE, sampled(), ["OLS", "CBI"], **options)
    for name, method in {"OLS": methods.ols, "CBI": cbi}.items():
        np.testing.assert_allclose(table.bse[name], method(THREE, sampled(), **options).bse)


def test_the_robust_sandwich_against_a_naive_one():
    data = sampled(400)
    keywords = {"groups": "firm", "strata": "region", "use_correction": False}
    res = cbi(THREE, data, sampling_weights="pw", cov_type="cluster", cov_kwds=keywords)
    x, taper = matrix(data), np.sqrt(res.weights)
    bread = np.linalg.inv((x.T * (data["pw"] * taper * (5 * taper - 4)).to_numpy()) @ x)
    scores = pd.DataFrame(x).mul(data["pw"] * res.weights * res.resid, axis=0)
    totals = scores.groupby([data["region"], data["firm"]]).sum()
    totals -= totals.groupby(level=0).transform("mean")
    np.testing.assert_allclose(res.cov_params(), bread @ (totals.T @ totals) @ bread, rtol=1e-5)


def test_a_design_with_no_degrees_of_freedom_warns():
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "strata": "pair"}}
    data = sampled(bad=0).assign(pair=lambda d: d["firm"] // 2, k=np.arange(200) % 23)
    with pytest.warns(FitWarning, match="more coefficients than the design has degrees"):
        assert (
            methods.ols("y ~ C(k)", data, sampling_weights="pw", **design).df_resid_inference == 1
        )


def pairs_of_rows(n, seed=0):
    rng, row = np.random.default_rng(seed), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "y"])
    return data.assign(pair=row // 2, psu=row % 20, wave=row // 100, w=rng.uniform(1, 3, n))


@pytest.mark.parametrize("method", [cbi, methods.m, methods.mm])
def test_the_leverage_of_absorbed_pairs_counts(method):
    data = pairs_of_rows(3000).assign(w=1.0)
    res = method("y ~ x", data, absorb="pair", sampling_weights="w")
    best = 1 / np.linalg.norm(data.x - data.groupby("pair").x.transform("mean"))  # as sigma is 1
    assert 0.95 * best < res.bse["x"] < 1.2 * best


def test_absorbed_effects_that_cross_the_units_cost_degrees_of_freedom():
    data = pairs_of_rows(600)
    options = {"sampling_weights": "w", "cov_type": "cluster", "cov_kwds": {"groups": "psu"}}
    absorbed = methods.ols("y ~ x", data, absorb="wave", **options)
    dummies = methods.ols("y ~ x + C(wave)", data, **options)
    assert absorbed.df_resid_inference == dummies.df_resid_inference == 20 - 1 - 7 + 1
    assert absorbed.pvalues["x"] == pytest.approx(dummies.pvalues["x"])


@thin_sandwich
@pytest.mark.parametrize("how", ["subset", "weight", "missing"])
def test_rows_out_of_use_count_in_a_design_without_strata(how):
    y = [2, 1, 5, 3, 8, 4, 9, 7, 6, 12, 9, 15, 11, 13, 18, 14]
    data = pd.DataFrame({"x": np.arange(1, 17), "y": y, "w": [1, 2, 3, 4] * 4})
    used = data.x <= 12
    data = data.assign(
        **{"weight": {"w": data.w * used}, "missing": {"y": data.y[used]}}.get(how, {})
    )
    res = methods.ols("y ~ x", data, sampling_weights="w", subset=used if how == "subset" else None)
    # R's survey 4.1 gives these in all three ways, for svydesign(~1, weights=~w) and svyglm(y ~ x).
    np.testing.assert_allclose(res.bse, [1.209002039149, 0.191065808943])
    assert res.df_resid_inference == 10
