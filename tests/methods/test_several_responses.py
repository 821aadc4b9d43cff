"""Several responses: the screen of the regressors, the covariances, and the tests across them."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.multivariate.manova import MANOVA
from support import SEVERAL, quietly, thin_sandwich

import cbireg
from cbireg import ExactFitWarning, FitWarning, OptionError, compare, methods

RIGHT = " ~ x1 + x2 + g"
BOTH = "y1 + y2" + RIGHT
COVARIANCES = {
    "HC0": None,
    "HC3": None,
    "cluster": {"groups": "firm"},
    "HAC": {"maxlags": 2},
    "hac-panel": {"groups": "firm", "time": "year", "maxlags": 1},
    "hac-groupsum": {"time": "firm", "maxlags": 1},
}
WEIGHTS = [{}, {"weights": "w"}, {"freq_weights": "k"}, {"sampling_weights": "w"}]


def table(n=240, seed=0):
    rng, row = np.random.default_rng(seed), np.arange(n)
    x1, x2, e1, e2 = rng.normal(size=(4, n))
    data = pd.DataFrame({"x1": x1, "x2": x2, "y1": x1 + e1, "y2": 100 * (0.6 * e1 + e2 - x2)})
    data = data.assign(g=rng.choice(list("abc"), n), firm=row // 4, year=row % 4)
    return data.assign(w=rng.uniform(0.5, 2, n), k=rng.integers(1, 4, n))


def coded_ages(n, count, slope, seed=0):
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 65, n).round()
    y1, y2 = slope * age + rng.normal(size=(2, n))
    return pd.DataFrame({"y1": y1, "y2": y2, "age": np.where(np.arange(n) < count, 999, age)})


@pytest.mark.parametrize("seed", range(4))
def test_cmr_rejects_a_code_that_hides_a_weak_slope(seed):
    res = methods.cmr("y1 + y2 ~ age", coded_ages(10_000, 100, 0.008, seed))
    assert not res.weights[:100].any()
    np.testing.assert_allclose(res.params.loc["age"], 0.008, atol=0.002)


@thin_sandwich
def test_a_code_that_cannot_be_checked_gives_a_rival():
    data = coded_ages(100, 25, 0)
    data["age"] = (data["age"] + 200).mask(data.index < 25, 0)  # too many to be called wrong
    with pytest.warns(FitWarning, match=r"rows 0-24, where age = 0.*age for y[12] is"):
        res = methods.cmr("y1 + y2 ~ age", data)
    clean = methods.ols("y1 + y2 ~ age", data[25:])
    assert ((res.rival.params - clean.params).abs() < 0.5 * clean.bse).all(axis=None)
    res.save(file := io.BytesIO())
    loaded = cbireg.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary()) and "y1: age" in str(res.summary())
    assert res.get_robustcov_results("HC1").rival.cov_type == "HC1"


@thin_sandwich
@pytest.mark.parametrize("weights", WEIGHTS, ids=str)
@pytest.mark.parametrize("cov_type", [None, *COVARIANCES])
def test_each_column_of_ols_is_the_fit_to_that_response(cov_type, weights):
    if "freq_weights" in weights and cov_type in ("HAC", "hac-panel"):
        cov_type = "HC1"  # copies have no order in time
    data, options = (
        table(),
        {"cov_type": cov_type, "cov_kwds": COVARIANCES.get(cov_type), **weights},
    )
    res = methods.ols(BOTH, data, **options)
    for name in ("y1", "y2"):
        alone = methods.ols(name + RIGHT, data, **options)
        np.testing.assert_allclose(res.tidy().loc[name], alone.tidy(), rtol=1e-7, atol=1e-12)
        np.testing.assert_allclose(res.cov_params().loc[name, name], alone.cov_params(), rtol=1e-6)
        assert res.rsquared[name] == pytest.approx(alone.rsquared)
        assert res.rsquared_adj[name] == pytest.approx(alone.rsquared_adj)
        np.testing.assert_allclose(
            res.marginal_means("g", response=name).table, alone.marginal_means("g").table
        )
    # The covariance across the responses is that which the fit to their sum implies.
    total = methods.ols("I(y1 + y2)" + RIGHT, data, **options)
    assert res.t_test("y1:x1 + y2:x1").sd.item() == pytest.approx(total.bse["x1"])


def test_the_clustered_covariance_of_cmr_by_hand():
    data = table(1200)
    data.loc[:39, "y1"] += 15
    kwds = {"groups": "firm", "use_correction": False}
    res = methods.cmr("y1 + y2 ~ x1", data, cov_type="cluster", cov_kwds=kwds)
    x, weights = np.c_[np.ones(1200), data.x1], res.weights.to_numpy()
    scores = np.hstack([x * (weights * res.resid[y]).to_numpy()[:, None] for y in ("y1", "y2")])
    totals = pd.DataFrame(scores).groupby(data.firm).sum().to_numpy()
    # With two responses, psi' of a downweighted row averages to 0 over the directions.
    bread = np.kron(np.eye(2), np.linalg.inv(x.T * (weights == 1) @ x))
    np.testing.assert_allclose(res.cov_params(), bread @ totals.T @ totals @ bread, rtol=1e-6)


def test_the_manova_of_ols_is_hotelling_s():
    data = table(40).assign(y3=lambda d: d.w)
    formula = "y1 + y2 + y3" + RIGHT
    ours = methods.ols(formula, data).wald_test_terms(typ=2).table
    theirs = MANOVA.from_formula(formula, data).mv_test().results
    trace = "Hotelling-Lawley trace"
    assert ours.loc["x1", "pvalue"] == pytest.approx(theirs["x1"]["stat"].loc[trace, "Pr > F"])
    # For a term of several columns, this is the approximation of R's summary.manova.
    value, s, m, n = theirs["g"]["stat"].loc[trace, "Value"], 2, 0, (35 - 3 - 1) / 2
    expected = 2 * (s * n + 1) * value / (s * s * (2 * m + s + 1))
    assert ours.loc["g", ["statistic", "df_denom"]].tolist() == pytest.approx([expected, 64])


@pytest.mark.parametrize("method", SEVERAL)
@pytest.mark.slow
def test_tests_hold_their_size_in_fifty_rows(method):
    rejected = []
    for seed in range(60):
        data = pd.DataFrame(np.random.default_rng([7, seed]).normal(size=(50, 6)))
        with quietly():
            res = method("y0 + y1 + y2 ~ y3 + y4 + y5", data.add_prefix("y"))
        rejected += list(res.wald_test_terms(typ=2).table["pvalue"] < 0.05)
    assert 0.01 < np.mean(rejected) < 0.1


@pytest.mark.slow
def test_the_default_of_cmr_allows_for_unequal_variances():
    fits = []
    for rng in map(np.random.default_rng, range(80)):
        x, errors = rng.normal(size=200), rng.normal(size=(2, 200))
        y1, y2 = errors * np.sqrt(0.5 + 0.5 * x**2)
        with quietly():
            fits.append(methods.cmr("y1 + y2 ~ x", {"x": x, "y1": y1, "y2": y2}))
    errors, slopes = ([getattr(fit, name).loc["x"] for fit in fits] for name in ("bse", "params"))
    assert np.mean(errors) == pytest.approx(np.std(slopes), rel=0.15)


@pytest.mark.parametrize("method", SEVERAL)
def test_r_squared_is_the_population_s(method):
    data = table(4000)
    data.loc[:199, "y2"] += 2000
    res = method("y1 + y2 ~ x1 + x2", data)
    np.testing.assert_allclose(res.rsquared, [0.5, 1 / 2.36], atol=0.025)
    assert "MANOVA" in str(res.summary()) and "R²" in str(res.summary())


@pytest.mark.parametrize("method", SEVERAL[:2])
def test_a_response_that_is_mostly_zero(method):
    data = table(100).assign(y2=lambda d: d.y2.where(d.index < 20, 0))
    with (
        quietly(),
        pytest.warns(ExactFitWarning, match="fixes y2 exactly in 80 of 100 rows") as seen,
    ):
        res = method("y1 + y2 ~ x1 + x2", data)
    assert seen and (res.params["y2"] == 0).all() and res.pvalues["y2"].isna().all()
    assert res.bse["y1"].between(0.05, 0.25).all() and set(range(20)) <= set(res.outliers)
    assert res.f_test("x1 = 0").df_num == 1


def test_a_comparison_uses_the_covariance_or_names_those_that_cannot():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    with pytest.warns(FitWarning, match="does not apply to MLTS, MCDreg, MSreg"):
        found = compare(BOTH, table(), **options)
    for name, method in {"OLS": methods.ols, "CMR": methods.cmr}.items():
        expected = method(BOTH, table(), **options).tidy()["std_err"]
        np.testing.assert_allclose(found.bse[name], expected)
    assert "y2: R²" in str(found) and "does not apply" in str(found.summary(labels={"x1": "X"}))


def test_the_diagnostics_of_one_response():
    res = methods.cmr(BOTH, table())
    figure = res.plot_diagnostics(response="y2")
    assert max(abs(ax.get_xlim()[0]) for ax in figure.axes) > 100
    plt.close(figure)


def test_what_several_responses_cannot_have_is_refused():
    with pytest.raises(OptionError, match="one response only"):
        methods.ols(BOTH, table(), absorb="firm")
    with pytest.raises(OptionError, match="does not take CMR"):
        methods.cmr(BOTH, table()).hausman_test()
