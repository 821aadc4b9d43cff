"""Every covariance, against statsmodels or a naive computation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.robust import norms
from support import THREE, linear, matrix, quietly, thin_sandwich

from cbireg import DataError, FitWarning, OptionError, cbi, methods
from cbireg._covariance.equations import Equations
from cbireg._covariance.heteroskedastic import Heteroskedastic

WITH_EQUATIONS = [cbi, methods.mm, methods.ols, methods.m, methods.bi]
WITH_EQUATIONS += [methods.s1s, methods.m1s, methods.rewls]
SANDWICHES = [(f"HC{kind}", {}) for kind in range(4)] + [
    ("cluster", {"groups": "g"}),
    ("cluster", {"groups": "g", "use_correction": False, "df_correction": False}),
    ("cluster", {"groups": ["g", "t"]}),
    ("HAC", {"maxlags": 3}),
    ("HAC", {"maxlags": 0, "use_correction": True}),
]


def panel(bad=0):
    """25 groups by 24 periods, with shared errors, unequal variances and weights."""
    rng, (g, t) = np.random.default_rng(1), np.divmod(np.arange(600), 24)
    data = linear(600).assign(g=g, t=t, w=rng.uniform(1, 9, 600))
    data["y"] += 25 * (np.arange(600) * 7 % 600 < bad)
    for name in ("y", "x1", "x2", "x3"):
        data[name] += 0.5 * (rng.normal(size=25)[g] + rng.normal(size=24)[t])
    return data.sample(frac=1, random_state=0)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("cov_type", "kwds"), SANDWICHES)
def test_ols_has_statsmodels_covariances(cov_type, kwds, weights):
    data = panel()
    data.loc[[3, 77, 300], "x2"] = np.nan
    subset = data["x3"] < 2
    ours = methods.ols(
        THREE, data, cov_type=cov_type, cov_kwds=kwds, weights=weights, subset=subset
    )
    used = data[subset].dropna()
    kwds = {
        key: used[value].to_numpy() if key == "groups" else value for key, value in kwds.items()
    }
    model = smf.wls(THREE, used, weights=used["w"] if weights else 1.0)
    theirs = model.fit(cov_type=cov_type, cov_kwds=kwds, use_t=True)
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8)
    np.testing.assert_allclose(ours.conf_int(), theirs.conf_int())
    for name in ("pvalues", "fvalue", "f_pvalue", "df_resid"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), err_msg=name)


def naive_parts(res):
    """Return x, the scores, their derivatives, and the hat matrix."""
    x, w, r = res.model.exog, res.weights.to_numpy(), res.resid.to_numpy()
    u = r / (res.scale * np.asarray(getattr(res, "leverage_weights", 1)))
    norm = norms.HuberT() if isinstance(res.model, methods.M) else norms.TukeyBiweight(4.685)
    return x, w * r, norm.psi_deriv(u) * (w > 0), (x.T * w).T @ np.linalg.inv(x.T * w @ x) @ x.T


@pytest.mark.parametrize("method", [cbi, methods.mm, methods.m])
def test_robust_sandwiches_by_hand(method):
    data = panel(bad=40)
    res = method(THREE, data)
    x, scores, slopes, hat = naive_parts(res)
    bread = np.linalg.inv(x.T * slopes @ x)
    n, h, rows = (res.weights > 0).sum(), np.diag(hat), np.arange(600)

    def check(scores, kernel, cov_type, **kwds):
        expected = bread @ (x.T * scores) @ kernel @ (x.T * scores).T @ bread
        found = res.get_robustcov_results(cov_type, **kwds).cov_params()
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-8)

    for kind, factor in enumerate([1, n / (n - 4), 1 / (1 - h), 1 / (1 - h) ** 2]):
        check(scores * np.sqrt(factor), np.eye(600), f"HC{kind}")
    check(scores, np.maximum(1 - np.abs(rows - rows[:, None]) / 5, 0), "HAC", maxlags=4)
    g, t = (np.equal.outer(*[data[name].to_numpy()] * 2) * 1.0 for name in "gt")
    check(scores, g + t - g * t, "cluster", groups=["g", "t"], use_correction=False)
    enlarged = scores + (hat * g) @ scores / 2
    check(enlarged, (g - 1 / 25) * 25 / 24 * (n - 1) / (n - 4), "cluster", groups="g")


@pytest.mark.parametrize("method", [cbi, methods.mm])
def test_adaptive_covariance_by_hand(method):
    data = linear(150, bad=10, shift=(0, 30))
    data["y"] += np.exp(data["x1"] / 2) * np.random.default_rng(3).normal(size=150)
    with quietly():
        res, pooled = method(THREE, data), method(THREE, data, cov_type="vw2").cov_params()
    x, scores, slopes, hat = naive_parts(res)
    w, h = res.weights.to_numpy(), np.diag(hat)
    mean_square = (pooled @ (x.T * w @ x)).iloc[0, 0]
    steadied = slopes + h / (1 - h) * np.maximum(w * slopes.sum() / w.sum() - slopes, 0)
    bread = np.linalg.inv(x.T * steadied @ x)
    sandwich = bread @ (x.T * (scores**2 + mean_square * h * slopes**2) @ x) @ bread
    ratios, axes = linalg.eigh(sandwich, pooled)
    assert ratios.min() < 0.95 and ratios.max() > 1.2
    back = np.linalg.inv(axes)
    expected = back.T * np.where(ratios > 1, ratios, 0.4 + 0.6 * ratios) @ back
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-3)
    assert res.cov_type == "adaptive" and "adaptive" in str(res.summary())


def test_vw2_is_birchs_formula_and_the_published_default():
    res = cbi(THREE, data := linear(40, bad=3), cov_type="vw2")
    x = matrix(data)
    expected = res.vw2 * np.linalg.inv(x.T * res.weights.to_numpy() @ x)
    np.testing.assert_allclose(res.cov_params(), expected)
    with quietly():
        assert cbi(THREE, data, variant="published").cov_type == "vw2"


def test_the_default_follows_the_true_spread_under_unequal_variances():
    fits = []
    for seed in range(100):
        x, e = np.random.default_rng(seed).normal(size=(2, 200))
        with quietly():
            fits.append(cbi("y ~ x", {"x": x, "y": (0.3 + np.abs(x)) * e}))
    spread = np.std([fit.params["x"] for fit in fits])
    assert np.mean([fit.bse["x"] for fit in fits]) == pytest.approx(spread, rel=0.2)
    assert np.mean([fit.get_robustcov_results("vw2").bse["x"] for fit in fits]) < 0.7 * spread


@pytest.mark.parametrize("cov_type", ["adaptive", "HC2", "HC3"])
def test_a_level_of_one_row_has_the_error_of_one_row(cov_type):
    data = linear(80).assign(g=["a"] * 79 + ["b"])
    with quietly():
        res = cbi(THREE + " + g", data, cov_type=cov_type)
    assert res.bse["g[T.b]"] == pytest.approx(res.scale, rel=0.12)


def two_levels(weights, slopes):
    """Return the HC0 errors of two means, whose rows have these weights and slopes in pairs."""
    weights, x = np.repeat(weights, [20, 2]), np.repeat(np.eye(2), [20, 2], axis=0)
    scores = weights * np.tile([1, -1], 11)
    equations = Equations(x, weights, scores, np.repeat(slopes, [20, 2]), 1.0)
    return np.linalg.norm(Heteroskedastic(0).estimate(equations).root, axis=1)


def test_a_level_whose_slopes_cancel_has_a_large_but_finite_error():
    # The floor is a tenth of the mean slope, 20 / 21, for each of the level's one unit of weight.
    np.testing.assert_allclose(two_levels([1, 0.5], [1.0, 0]), [20**-0.5, 0.5**0.5 / (2 / 21)])


def test_a_level_without_weight_is_unknown():
    errors = two_levels([1.0, 0], [1.0, 0])
    assert errors[0] == pytest.approx(20**-0.5) and errors[1] > 1000


@given(seed=st.integers(0, 10**6), n=st.sampled_from([12, 20, 60]), which=st.integers(0, 3))
def test_covariances_are_proper_and_equivariant(seed, n, which):
    data, mix = linear(n, seed, bad=n // 10), np.random.default_rng(seed).normal(size=(4, 4))
    cov_type, kwds = [
        ("adaptive", {}),
        ("HC3", {}),
        ("HAC", {"maxlags": 2}),
        ("cluster", {"groups": [np.arange(n) % 5, np.arange(n) // 3]}),
    ][which]
    mix[:, 0] = [1, 0, 0, 0]
    with quietly():
        first, second = (
            methods.MM(factor * data["y"], x).fit(cov_type=cov_type, cov_kwds=kwds)
            for factor, x in [(1, matrix(data)), (-50, matrix(data) @ mix)]
        )
    expected = first.cov_params().to_numpy()
    found = mix @ second.cov_params().to_numpy() @ mix.T / 2500
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())
    assert np.linalg.eigvalsh(expected)[0] > -1e-12 * expected.max()


@pytest.mark.parametrize("method", WITH_EQUATIONS)
def test_changing_the_covariance_equals_fitting_with_it(method):
    data = panel(bad=30).assign(
        x1=lambda d: 1e4 + 100 * d["x1"], x3=lambda d: d["x2"] + d["x3"] / 1e3
    )
    with quietly():
        plain = method(THREE, data, weights="w")
        direct = method(THREE, data, weights="w", cov_type="cluster", cov_kwds={"groups": "g"})
    before = str(plain.summary())
    changed = pickle.loads(pickle.dumps(plain)).get_robustcov_results("cluster", groups=data["g"])
    np.testing.assert_allclose(changed.conf_int(), direct.conf_int(), rtol=1e-6)
    assert changed.fvalue == pytest.approx(direct.fvalue)
    assert changed.df_resid_inference == 24 and changed.df_resid == plain.df_resid
    assert "clustered by g (25 groups)" in " ".join(str(changed.summary()).split())
    back = direct.get_robustcov_results(plain.cov_type)
    np.testing.assert_allclose(back.conf_int(), plain.conf_int(), rtol=1e-6)
    assert plain.get_robustcov_results("HC0").cov_type == "HC0" and str(plain.summary()) == before


@pytest.mark.parametrize("method", [methods.bi, methods.s1s, methods.m1s, methods.rewls])
def test_sandwiches_of_the_other_methods_agree_with_their_own_on_normal_errors(method):
    res = method(THREE, linear(3000))
    np.testing.assert_allclose(res.get_robustcov_results("HC1").bse, res.bse, rtol=0.08)


def test_time_is_the_order_of_the_data_whatever_that_of_the_subset():
    data, options = panel(), {"cov_type": "HAC", "cov_kwds": {"maxlags": 5}}
    expected = methods.ols(THREE, data.iloc[:200], **options).bse
    found = methods.ols(THREE, data, subset=sorted(data.index[:200]), **options).bse
    pd.testing.assert_series_equal(found, expected)


@thin_sandwich
def test_few_clusters():
    data = panel().assign(g=lambda d: d["g"] % 3)
    with pytest.warns(FitWarning, match="only 3 clusters"):
        res = cbi(THREE, data, cov_type="cluster", cov_kwds={"groups": "g"})
    np.testing.assert_allclose(res.conf_int()[1] - res.params, stats.t.ppf(0.975, 2) * res.bse)
    assert np.isnan(res.fvalue) and "only 3 clusters" in str(res.summary())
    assert res.f_test("x1, x2").df_denom == 2
    with pytest.warns(FitWarning, match="cannot test 3 constraints"):
        assert np.isnan(res.f_test("x1, x2, x3").pvalue)
    assert not res.get_robustcov_results("HC1").warnings


def test_a_mean_for_every_cluster_warns():
    with pytest.warns(FitWarning, match="fits every cluster separately"):
        methods.ols("y ~ C(g)", panel(), cov_type="cluster", cov_kwds={"groups": "g"})


def test_an_exact_fit_has_no_error_under_any_covariance():
    data = panel().assign(y=lambda d: d["x1"] + (d["t"] == 0))
    with quietly():
        res = cbi(THREE, data, cov_type="HC3")
    assert not res.bse.any() and not res.get_robustcov_results("cluster", groups="g").bse.any()


@pytest.mark.parametrize(
    ("cov_type", "kwds", "error", "message"),
    [
        ("robust", None, OptionError, "cov_type must be one of"),
        ("cluster", None, OptionError, "needs cov_kwds"),
        ("cluster", "g", OptionError, "must be a dict"),
        ("cluster", {"group": "g"}, OptionError, "Did you mean 'groups'"),
        (None, {"groups": "g"}, OptionError, "belongs to cov_type='cluster'"),
        ("cluster", {"groups": ["g", "t", "w"]}, OptionError, "one factor or two, not 3"),
        ("cluster", {"groups": "firm"}, DataError, "no column 'firm'"),
        ("cluster", {"groups": np.arange(7)}, DataError, "7 values for 600 rows"),
        ("cluster", {"groups": np.zeros(600)}, DataError, "at least 2 groups"),
        ("cluster", {"groups": np.full(600, np.nan)}, DataError, "missing in row"),
        ("HAC", {}, OptionError, "maxlags"),
        ("HAC", {"maxlags": -1}, OptionError, "maxlags must be a whole number"),
    ],
)
def test_bad_options(cov_type, kwds, error, message):
    with pytest.raises(error, match=message):
        cbi(THREE, panel(), cov_type=cov_type, cov_kwds=kwds)


def test_a_method_without_equations_says_so():
    with pytest.raises(OptionError, match="LTS has only its own covariance"):
        methods.lts(THREE, linear(30)).get_robustcov_results("HC1")
