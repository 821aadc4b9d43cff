"""The adapters to other packages, against statsmodels and the delta method by hand."""

import pickle
import subprocess
import sys

import maketables
import marginaleffects as me
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.formula.api as smf
from marginaleffects.datagrid import datagrid
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.imputation import mice
from support import SINGLE, THREE, linear, quietly

import cbireg
from cbireg import CBI, DataError, cbi, methods
from cbireg.adapters import for_marginaleffects, register_stargazer

EXACT = {"eps_vcov": 1.0}  # any step will do in a linear model, and the default loses digits
FIGURES = ["estimate", "std_error", "conf_low", "conf_high"]


def as_polars(data):
    return pl.from_pandas(data).cast({"h": pl.Enum(data["h"].cat.categories.tolist())})


@pytest.fixture
def data():
    frame = linear(90, bad=6).assign(g=["b", "c", "a"] * 30, k=np.arange(90) % 4 * 10)
    return frame.assign(y=frame["y"] + (frame["g"] == "c") + frame["k"] / 10)


def test_importing_cbireg_imports_no_other_package():
    others = {"sklearn", "stargazer", "marginaleffects", "maketables", "joblib"}
    code = f"import sys, cbireg; cbireg.adapters; print(sorted({others} & sys.modules.keys()))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "[]\n"


def test_maketables_prints_our_ols_as_it_does_that_of_statsmodels(data):
    fits = [methods.ols(THREE, data), smf.ols(THREE, data).fit()]
    cells = maketables.ETable(fits, model_stats=["N", "r2", "adj_r2", "fvalue"]).df
    assert len(cells) == 8 and cells.iloc[:, 0].tolist() == cells.iloc[:, 1].tolist()


@pytest.mark.parametrize("method", SINGLE)
def test_tables_take_every_method(data, method):
    with quietly():
        res = method(THREE, data)
    register_stargazer()
    made = maketables.ETable([res], coef_fmt="b:.3f (se:.3f)", model_stats=["N", "aic"])
    for text in (made.make("tex"), Stargazer([res]).render_latex(), Stargazer([res]).render_html()):
        assert f"{res.params['x2']:.3f}" in text and f"({res.bse['x2']:.3f})" in text


@pytest.mark.parametrize("intervals", [False, True])
def test_stargazer_prints_our_ols_as_it_does_that_of_statsmodels(data, intervals):
    register_stargazer()
    tables = [Stargazer([fit]) for fit in (methods.ols(THREE, data), smf.ols(THREE, data).fit())]
    for table in tables:
        table.show_confidence_intervals(intervals)
    assert tables[0].render_latex() == tables[1].render_latex()


def test_stargazer_has_the_robust_scale_and_refuses_several_responses(data):
    register_stargazer()
    res = cbi(THREE, data)
    assert f"{res.scale:.3f} (df=" in Stargazer([res]).render_html() and res.scale < 2
    with quietly(), pytest.raises(DataError, match="MLTS fits several"):
        Stargazer([methods.mlts("y + x3 ~ x1", data)])


def test_stargazer_leaves_out_what_is_undefined(data):
    register_stargazer()
    few = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(90) % 2}}
    with quietly():
        fits = [cbi("y ~ 1", data), methods.ols(THREE, data, **few)]
        fits.append(methods.ols("y ~ x1", data.assign(y=0.0)))
    assert all(np.isnan(fit.fvalue) for fit in fits) and fits[2].pvalues.isna().all()
    full = methods.ols(THREE, data)
    for text in (Stargazer([*fits, full]).render_latex(), Stargazer([*fits, full]).render_html()):
        assert "nan" not in text and f"{full.fvalue:.3f}" in text
    assert "F Statistic" not in Stargazer(fits).render_latex()
    assert "0.000$^{***}$" not in Stargazer(fits[2:]).render_latex()


@pytest.mark.parametrize("vcov", [True, "HC3"])
def test_marginal_effects_of_ols_are_contrasts_in_statsmodels(data, vcov):
    formula = "y ~ x1 * g + I(x1**2) + np.exp(x2) + flag + coin + count"
    data = data.assign(flag=data["x3"] > 0, coin=np.arange(90) // 45, count=np.arange(90) % 7)
    model = for_marginaleffects(methods.ols(formula, data))
    peer = smf.ols(formula, data).fit(cov_type="nonrobust" if vcov is True else vcov, use_t=True)

    def columns(**changes):
        both = pd.concat([data.assign(**changes), data])  # so that every level is there
        return np.asarray(patsy.dmatrix(formula[3:], both))[:90]

    def by_hand(contrasts):
        test = peer.t_test(np.array(contrasts))
        return np.column_stack([test.effect, np.ravel(test.sd), test.conf_int()])

    def change(name, low, high):
        return (columns(**{name: high}) - columns(**{name: low})).mean(axis=0)

    slopes = columns(x1=data["x1"] + 0.5) - columns(x1=data["x1"] - 0.5)  # exact for a square
    by_level = [columns()[data["g"] == level].mean(axis=0) for level in "abc"]
    for effect, options, contrasts in [
        (me.slopes, {"variables": "x1"}, slopes),
        (me.avg_slopes, {"variables": "x1"}, [slopes.mean(axis=0)]),
        (me.avg_slopes, {"variables": "count"}, [change("count", 0, 1)]),
        (me.avg_slopes, {"variables": "coin"}, [change("coin", 0, 1)]),
        (me.avg_comparisons, {"variables": "flag"}, [change("flag", False, True)]),
        (me.avg_comparisons, {"variables": "g"}, [change("g", "a", "b"), change("g", "a", "c")]),
        (me.avg_predictions, {"by": "g"}, by_level),
    ]:
        found = effect(model, vcov=vcov, **options, **EXACT).select(FIGURES)
        np.testing.assert_allclose(found, by_hand(contrasts), rtol=1e-6)


@pytest.mark.parametrize("frame", [pd.DataFrame, as_polars])
def test_marginal_effects_of_a_robust_fit_follow_from_its_coefficients(data, frame):
    data = data.rename(columns={"x3": "a b"}).assign(group=1, odd=[1, 2.5] * 45)
    data["h"] = pd.Categorical(
        ["low", "high"] * 5 + ["low"] * 40 + ["high"] * 40, ["unused", "low", "high"]
    )
    data.loc[7, "x2"] = np.nan
    formula = "np.negative(y) ~ center(x1) + I(x2**2) + Q('a b') + g + h + C(k)"
    res = cbi(formula, frame(data), cov_type="cluster", cov_kwds={"groups": np.arange(90) // 2})
    table = (
        me.avg_slopes(for_marginaleffects(res), **EXACT).to_pandas().set_index(["term", "contrast"])
    )
    factor = 2 * data["x2"].mean()
    for row, name, times in [
        (("x1", "dY/dX"), "center(x1)", 1),
        (("x2", "dY/dX"), "I(x2 ** 2)", factor),
        (("a b", "dY/dX"), "Q('a b')", 1),
        (("g", "c - a"), "g[T.c]", 1),
        (("h", "high - low"), "h[T.high]", 1),
        (("k", "30 - 0"), "C(k)[T.30]", 1),
    ]:
        limits = np.sort(times * res.conf_int().loc[name])
        expected = [times * res.params[name], abs(times) * res.bse[name], *limits]
        np.testing.assert_allclose(table.loc[row, FIGURES].astype(float), expected, rtol=1e-5)


@pytest.mark.parametrize("contrast", ["Sum", "Sum()", "Treatment('y')"])
def test_a_contrast_is_not_taken_for_a_column_of_the_same_name(data, contrast):
    data = data.assign(h=["n", "y"] * 45)
    res = methods.ols(f"y ~ x1 + C(h, {contrast})", data)
    found = me.avg_slopes(for_marginaleffects(res, data.assign(Sum=data["x2"])), **EXACT)
    assert found["term"].to_list() == ["h", "x1"]
    expected = methods.ols("y ~ x1 + h", data).params[["h[T.y]", "x1"]]
    np.testing.assert_allclose(found["estimate"], expected, rtol=1e-6)


def test_a_grid_keeps_what_a_spline_learnt(data):
    data = data.assign(odd=[1, "a"] * 45, k=pd.Categorical(data["k"]))
    res = cbi("y ~ x1 + bs(x2, df=4) + k + g", data)
    model = for_marginaleffects(res)
    grid = datagrid(model=model, x2=[-1.0, 0.5], g=["a", "c"])
    expected = res.get_prediction(grid).summary_frame()[["mean", "mean_se"]]
    found = me.predictions(model, newdata=grid).select(FIGURES[:2])
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    joint = me.hypotheses(model, joint=[1, 2])["statistic"][0]
    assert joint == pytest.approx(res.f_test("k[T.10], k[T.20]").fvalue)


def test_marginaleffects_needs_a_formula_one_response_and_the_data(data):
    res = cbi(THREE, data)
    loaded = pickle.loads(pickle.dumps(res))
    slopes = me.avg_slopes(for_marginaleffects(loaded, data))["estimate"]
    np.testing.assert_allclose(slopes, res.params[1:], rtol=1e-6)
    with quietly():
        refused = {
            "pass data": loaded,
            "with a formula": CBI(data["y"], data[["x1", "x2"]]).fit(),
            "one response": methods.mlts("y + x3 ~ x1", data),
            "regressors": cbi("y ~ 1", data),
        }
    for message, fit in refused.items():
        with pytest.raises(DataError, match=message):
            for_marginaleffects(fit)


def test_an_absorbed_factor_gives_the_effects_and_tables_of_its_dummies(data):
    absorbed = methods.ols("y ~ x1 + I(x1**2)", data, absorb="g")
    dummies = methods.ols("y ~ x1 + I(x1**2) + g", data)
    models = for_marginaleffects(absorbed), for_marginaleffects(dummies)
    slopes = [me.avg_slopes(m, variables="x1", by="g", **EXACT).select(FIGURES) for m in models]
    np.testing.assert_allclose(*slopes, rtol=1e-6)
    predicted = me.predictions(models[0], vcov=False)["estimate"]
    np.testing.assert_allclose(predicted, dummies.fittedvalues)
    register_stargazer()
    for text in (maketables.ETable([absorbed]).make("tex"), Stargazer([absorbed]).render_latex()):
        assert f"({dummies.bse['x1']:.3f})" in text


@pytest.mark.parametrize("model", [cbireg.CBI, methods.MM])
def test_multiple_imputation_pools_by_rubins_rules(model):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(80, 3)), columns=["x", "z", "y"])
    table.loc[:9, "z"] = np.nan
    imputer = mice.MICE("y ~ x + z", model, mice.MICEData(table))
    with quietly():
        pooled = imputer.fit(n_burnin=1, n_imputations=3)
    params = np.array([res.params for res in imputer.results_list])
    within = np.mean([res.bse**2 for res in imputer.results_list], axis=0)
    np.testing.assert_allclose(pooled.params, params.mean(axis=0))
    np.testing.assert_allclose(pooled.bse**2, within + 4 / 3 * params.var(axis=0, ddof=1))
    assert "Intercept" in str(pooled.summary())


def test_the_manuals_recipe_for_weighted_averages():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 3, 200), "everyone": 1})
    table = table.assign(y=table.x**2 + rng.normal(size=200), pw=1 + table.x)
    res = cbi("y ~ x + I(x**2)", table, sampling_weights="pw")
    model = for_marginaleffects(res)
    mean = me.avg_predictions(model, by="everyone", wts="pw")["estimate"][0]
    assert mean == pytest.approx(np.average(res.fittedvalues, weights=table.pw))
    slopes = res.params.iloc[1] + 2 * res.params.iloc[2] * table.x
    slope = me.avg_slopes(model, wts="pw")["estimate"][0]
    assert slope == pytest.approx(np.average(slopes, weights=table.pw), rel=1e-4)


def test_imputing_by_cbi_is_not_misled_by_outlying_responses():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=1000), "z": rng.normal(size=1000)})
    table["z"] = 0.6 * table["x"] + 0.8 * table["z"]
    table["y"] = 2 * table["x"] - table["z"] + rng.normal(size=1000)
    table.loc[:69, "y"] += 12
    table.loc[rng.random(1000) < 0.4, "z"] = np.nan
    slopes = []
    for model in (None, CBI):  # None is least squares
        imputed = mice.MICEData(table, rng=np.random.default_rng(0))
        imputed.set_imputer("z", "x + y", model_class=model)
        with quietly():
            slopes.append(mice.MICE("y ~ x + z", CBI, imputed, n_skip=1).fit(1, 4).params[2])
    assert slopes[0] > -0.8
    assert slopes[1] == pytest.approx(-1, abs=0.1)


def test_a_models_predict_refuses_what_only_a_fit_can_predict():
    table = pd.DataFrame({"x": np.arange(12.0) ** 2, "g": list("abc") * 4, "y": np.arange(12.0)})
    model = CBI.from_formula("y ~ x", table)
    np.testing.assert_allclose(model.predict([1, 2]), 1 + 2 * table["x"])
    with pytest.raises(DataError, match="The model has 2 columns"):
        model.predict([1, 2], table[["x"]])
    with pytest.raises(DataError, match="must be numbers"):
        model.predict(table)
    with pytest.raises(cbireg.OptionError, match="absorbed effects"):
        CBI.from_formula("y ~ x", table, absorb="g").predict([2])


def test_tables_name_absorbed_factors_and_call_a_within_r2_so(data, monkeypatch):
    # This is maketables as it is just after its import, whatever tests ran before.
    own = [e for e in maketables.extractors._EXTRACTOR_REGISTRY if "cbireg" not in e.__module__]
    monkeypatch.setattr(maketables.extractors, "_EXTRACTOR_REGISTRY", own)
    fits = [methods.ols("y ~ x1", data, absorb=["g", "k"]), methods.ols("y ~ x1", data)]
    within = (
        1 - smf.ols("y ~ x1 + g + C(k)", data).fit().ssr / smf.ols("y ~ g + C(k)", data).fit().ssr
    )
    plain = smf.ols("y ~ x1", data).fit().rsquared
    cells = maketables.ETable(fits).df.droplevel(0).rename(str.strip)
    assert cells.loc["g"].tolist() == cells.loc["k"].tolist() == ["x", "-"]
    assert cells.loc["Within R²"].tolist() == [f"{within:.3f}", "-"]
    assert cells.loc["R²"].tolist() == ["-", f"{plain:.3f}"]
    register_stargazer()
    table = Stargazer(fits)
    table.show_within_r2 = True
    lines = [" ".join(line.split()) for line in table.render_latex().splitlines()]
    assert rf"Within $R^2$ & {within:.3f} & \\" in lines and rf"$R^2$ & & {plain:.3f} \\" in lines


def test_stargazer_gives_f_the_degrees_of_freedom_of_the_clusters(data):
    register_stargazer()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(90) % 45}}
    with quietly():
        text = Stargazer([methods.ols(THREE, data, **options)]).render_latex()
    assert "(df=3; 44)" in text and "(df=44)" not in text


@pytest.mark.parametrize(("term", "absorb"), [("C(dose)", None), ("C(half)", None), ("0", "dose")])
def test_a_plot_holds_numbered_levels_at_the_commonest(data, term, absorb):
    data = data.assign(dose=[1, 2, 2, 2, 7] * 18).eval("half = dose / 2")
    res = methods.ols(f"y ~ x1 + {term}", data, absorb=absorb)
    drawn = me.plot_predictions(for_marginaleffects(res), condition="x1", draw=False)
    grid = {"x1": np.linspace(data.x1.min(), data.x1.max(), 100), "dose": 2}
    expected = smf.ols("y ~ x1 + C(dose)", data).fit().predict(pd.DataFrame(grid))
    np.testing.assert_allclose(drawn["estimate"], expected)


def test_each_covariance_brings_its_own_degrees_of_freedom(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(90) % 9}}
    with quietly():
        res = methods.ols("y ~ x1", data, **options)
        model = for_marginaleffects(res)
        matrix = res.cov_params().to_numpy()
        for vcov, df in [("HC3", 88), (True, 8), ("HC3", 88), (matrix, 8)]:
            row = me.avg_slopes(model, vcov=vcov)
            multiple = (row["conf_high"][0] - row["estimate"][0]) / row["std_error"][0]
            assert multiple == pytest.approx(stats.t.ppf(0.975, df))
