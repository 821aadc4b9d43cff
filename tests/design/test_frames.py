"""Frames that people really have, with every method."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from support import EVERY, HIGH_BREAKDOWN, SINGLE, THREE, least_squares, linear, matrix, quietly

from cbireg import CBI, ExactFitWarning, FitWarning, cbi, compare, datasets, methods

ROBUST = [method for method in EVERY if method is not methods.ols]


def with_factor(n, levels, seed=0, bad=0):
    data = linear(n, seed, bad)
    rng = np.random.default_rng([seed, 1])
    codes = rng.permutation(np.arange(n) % levels)
    effects = 5 * rng.normal(size=levels)
    return data.assign(g=[f"level{code:02}" for code in codes], y=data["y"] + effects[codes])


@pytest.mark.parametrize(
    "terms",
    [
        "x1 * g",
        "g:h + x1",
        "0 + g + x1:x2",
        "C(k, Sum) + flag",
        "C(g, Treatment('level01')) + np.exp(x1)",
        "C(k, levels=[2, 0, 1]):x2",
        "bs(x1, df=5):h + center(x2)",
        "cr(x1, df=4) - 1",
        "I(x1 > 0) + standardize(x3)",
    ],
)
def test_columns_are_patsys(terms):
    data = with_factor(90, 3).assign(h=np.resize(["u", "v"], 90), k=np.arange(90) % 3)
    data["flag"] = data["x2"] > 0
    expected = patsy.dmatrix(terms, data)
    res = methods.ols(f"y ~ {terms}", data)
    assert res.params.index.tolist() == expected.design_info.column_names
    np.testing.assert_allclose(res.model.exog, expected)
    np.testing.assert_allclose(res.predict(data[5:7]), res.fittedvalues[5:7])


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize(
    "terms", ["x1 + g", "x1 * g", "g", "1", "0 + x1", "x1 + tied + dummy", "bs(x1, df=5)"]
)
def test_kinds_of_model(method, terms):
    data = with_factor(120, 3).assign(
        dummy=np.arange(120) < 9, tied=lambda d: np.maximum(d["x3"], 0.3)
    )
    x = np.asarray(patsy.dmatrix(terms, data))
    mean = x @ np.arange(1, 1 + x.shape[1])
    data["y"] = mean + np.random.default_rng(5).normal(size=120)
    with quietly():
        res = method(f"y ~ {terms}", data)
    assert np.median(np.abs(np.ravel(res.fittedvalues) - mean)) < 0.6
    assert np.isfinite(res.bse).all(axis=None)


@pytest.mark.parametrize("method", SINGLE)
def test_education(method):
    with quietly():
        res = method(THREE + " + C(region)", datasets.load("education"))
    assert "C(region)[T.4]" in res.params.index and res.resid.idxmax() == 50


@pytest.mark.filterwarnings("ignore:Most of a level")
@pytest.mark.parametrize(("n", "levels"), [(100, 4), (300, 30)])
def test_cbi_with_a_factor(n, levels):
    errors = np.zeros(2)
    for seed in range(12):
        assert set(range(n // 5)) <= set(
            cbi(THREE + " + g", with_factor(n, levels, seed, n // 5)).outliers
        )
        data = with_factor(n, levels, seed)
        mean = data["y"] - np.random.default_rng(seed).normal(size=(n, 4))[:, 3]
        errors += [
            np.sum((fit(THREE + " + g", data).fittedvalues - mean) ** 2)
            for fit in (cbi, methods.ols)
        ]
    assert errors[0] <= 1.25 * errors[1]


@pytest.mark.parametrize("method", EVERY)
def test_rare_and_unused_levels(method):
    data = with_factor(60, 2)
    data.loc[[3, 4, 5], "g"] = ["one", "two", "two"]
    data["g"] = pd.Categorical(data["g"], ["unused", "level00", "level01", "one", "two"])
    with quietly():
        res = method(THREE + " + g", data)
    assert res.params.index[1:4].tolist() == ["g[T.level01]", "g[T.one]", "g[T.two]"]
    assert res.resid.loc[3].item() == pytest.approx(0, abs=1e-6)


def test_warns_when_most_of_a_level_is_rejected():
    data = with_factor(100, 2)
    data.loc[:4, "g"] = "odd"
    data.loc[:2, "y"] += [100, -200, 300]
    with pytest.warns(FitWarning, match=r"Most of a level.*g = odd \([34] of 5 rows\)"):
        cbi(THREE + " + g", data)


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("kind", ["all", "majority", "constant", "tied"])
@pytest.mark.parametrize("n", [41, 1001])
def test_exact_fits(method, kind, n):
    data = linear(n)
    params = [0.3, 0, 0, 0] if kind in ("constant", "tied") else [0.1, 0.7, -1 / 3, 5]
    off = {"majority": n // 3, "tied": n // 2}.get(kind, 0)
    data["y"] = np.where(np.arange(n) < off, data["y"], matrix(data) @ params)
    with pytest.warns(ExactFitWarning) as caught:
        res = method(THREE, data)
    assert len(caught) == 1 and caught[0].filename == __file__
    np.testing.assert_allclose(np.ravel(res.params), params, atol=1e-10)
    assert np.all(res.scale == 0) and res.outliers.tolist() == [*range(off)]
    assert "Exact fit" in str(res.summary())


def test_exact_ols():
    with pytest.warns(ExactFitWarning, match="all 30 rows"):
        assert methods.ols(THREE, linear(30).assign(y=lambda d: d["x1"] / 3)).scale == 0


def test_small_noise_is_not_an_exact_fit():
    data = linear(100).assign(y=lambda d: d["y"] + 1e9 * d["x1"])
    assert cbi(THREE, data).scale == pytest.approx(cbi(THREE, linear(100)).scale, rel=1e-3)


@pytest.mark.parametrize(
    ("dtype", "gap"),
    [
        (float, np.nan),
        (object, None),
        (object, pd.NA),
        ("Float64", pd.NA),
        ("double[pyarrow]", pd.NA),
    ],
)
def test_missing_values(dtype, gap):
    whole = with_factor(60, 3, bad=5).set_axis([f"row{i}" for i in range(60)])
    data = whole.astype({"x1": dtype, "y": dtype, "g": "string"}).assign(unused=np.nan)
    data.loc["row7", "x1"] = data.loc["row8", "y"] = gap
    data.loc["row9", "g"] = pd.NA
    formula = "y ~ center(x1) + x2 + g"
    res = cbi(formula, data)
    assert res.dropped.tolist() == ["row7", "row8", "row9"]
    pd.testing.assert_series_equal(
        res.resid, cbi(formula, whole.drop(res.dropped)).resid, atol=1e-6
    )
    assert "Rows dropped (missing)" in str(res.summary())
    assert res.predict(data).isna().loc[lambda s: s].index.tolist() == ["row7", "row9"]
    assert res.predict(data.loc[["row7"]]).isna().all()


def test_comparison_with_a_missing_value_is_missing():
    data = linear(40)
    data.loc[3, "x2"] = np.nan
    assert cbi("y ~ x1 + I(x2 > 0)", data).dropped.tolist() == [3]
    assert cbi("y ~ x1 + I(x2.fillna(0))", data).dropped.empty


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"x1": "float32", "g": "category", "k": "uint8"}),
        lambda d: d.assign(x1=d["x1"].map(Decimal)),
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(index=False),
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy(),
        lambda d: pl.from_pandas(d).cast({"g": pl.Categorical}),
        lambda d: pl.from_pandas(d).to_arrow(),
    ],
)
def test_kinds_of_frame(convert):
    data = with_factor(70, 3, bad=6).assign(k=np.arange(70) % 4, flag=lambda d: d["x3"] > 0)
    data["x1"] = (data["x1"] * 64).round() / 64
    formula = "y ~ x1 + np.abs(x2) + g + C(k) + flag"
    res = cbi(formula, convert(data))
    pd.testing.assert_series_equal(res.params, cbi(formula, data).params)
    np.testing.assert_allclose(res.predict(convert(data)), res.fittedvalues)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7] * 20 + [8] * 20),
        pd.Index([f"<{i}>" for i in range(40)]),
        pd.date_range("2020-01-01", periods=40, tz="UTC"),
        pd.MultiIndex.from_product([list("ab"), range(20)]),
    ],
)
def test_kinds_of_index(index):
    data = linear(40, bad=3).set_axis(index)
    res = cbi(THREE, data)
    assert res.outliers.equals(index[:3])
    for values in (
        res.weights,
        res.resid,
        res.clusters,
        res.predict(data),
        compare(THREE, data, ["OLS", "CBI"]).weights,
    ):
        assert values.index.equals(index)
    assert "Outliers (3 of 40 rows)" in str(res.summary())
    assert res.cluster_history.final.table().shape == (40, 40)


def test_duplicate_rows():
    data = linear(40, bad=4)
    res = cbi(THREE, pd.concat([data] * 3))
    assert sorted(set(res.outliers)) == [0, 1, 2, 3]
    np.testing.assert_allclose(res.params, cbi(THREE, data).params, atol=0.02)


def test_subset_by_mask_or_label(hbk):
    expected = cbi(THREE, hbk.loc[11:]).params
    for subset in (hbk.index > 10, range(11, 76), (hbk["y"] < 5)[::-1]):
        pd.testing.assert_series_equal(cbi(THREE, hbk, subset=subset).params, expected)


def test_names_from_the_callers_scope_survive_pickling():
    data = linear(50).rename(columns={"x2": "odd name"})
    power, extra = 3, data["x3"].to_numpy()  # noqa: F841

    def cube(values):
        return values**power

    formula = 'y ~ cube(x1) + Q("odd name") + I(x3**power)'
    x = np.column_stack([np.ones(50), data["x1"] ** 3, data["odd name"], data["x3"] ** 3])
    table = compare(formula, data, ["OLS", "CBI"])
    np.testing.assert_allclose(table.params["OLS"], least_squares(x, data["y"]))
    loaded = pickle.loads(pickle.dumps(table.results["CBI"]))
    np.testing.assert_allclose(loaded.predict(data), x @ loaded.params)
    assert str(loaded.summary()) == str(table.results["CBI"].summary())
    assert cbi("y ~ x1 + extra", data, subset=range(40)).nobs == 40


def test_the_users_data_are_neither_changed_nor_kept():
    def spoil(values):
        values.iloc[:] = values * 2
        return values

    data = linear(30)
    res = cbi("y ~ spoil(x1) + center(x2)", data)
    pd.testing.assert_frame_equal(data, linear(30))
    resid, predicted = res.resid, res.predict(data)
    data.iloc[:, :] = 0.0
    pd.testing.assert_series_equal(res.resid, resid)
    pd.testing.assert_series_equal(res.predict(linear(30)), predicted)


@pytest.mark.parametrize("method", EVERY)
def test_scales_and_offsets(method):
    data = linear(80, bad=5, shift=(0, 12))
    units = np.array([1e6, 1e-6, 100])
    moved = data.assign(x1=data["x1"] * 1e6, x2=data["x2"] * 1e-6, x3=data["x3"] * 100 + 1.7e9)
    plain, res = method(THREE, data), method(THREE, moved)
    for name in ("params", "bse"):
        np.testing.assert_allclose(
            np.ravel(getattr(res, name))[1:] * units, np.ravel(getattr(plain, name))[1:], rtol=1e-5
        )
    np.testing.assert_allclose(
        res.get_prediction(moved).se_mean, plain.get_prediction(data).se_mean, rtol=1e-5
    )
    slopes = np.eye(4)[1:]
    assert res.f_test(slopes).fvalue == pytest.approx(plain.f_test(slopes).fvalue, rel=1e-4)


def test_cubic_in_years():
    year = np.arange(1960.0, 2021)
    data = {"year": year, "t": year - 1990, "y": np.random.default_rng(0).normal(size=61)}
    raw, centred = (cbi(f"y ~ {v} + I({v}**2) + I({v}**3)", data) for v in ("year", "t"))
    np.testing.assert_allclose(raw.fittedvalues, centred.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("method", [*HIGH_BREAKDOWN, methods.bi, methods.cmr])
@pytest.mark.parametrize("column", ["x1", "y"])
@pytest.mark.parametrize("code", [1e30, -1.7e308])
def test_wild_code_is_an_outlier(method, column, code):
    data = linear(100)
    data.loc[7, column] = code
    res = method(THREE, data)
    assert 7 in res.outliers
    np.testing.assert_allclose(np.ravel(res.params), [1, 2, -1, 0.5], atol=0.5)


@pytest.mark.parametrize("code", [9999, 1e30])
def test_wild_code_in_a_regressor_without_effect(code):
    data = linear(100).assign(y=lambda d: d["y"] - 0.5 * d["x3"])
    data.loc[7, "x3"] = code
    assert cbi(THREE, data).outliers.tolist() == [7]


def test_class_form(hbk):
    expected = cbi(THREE, hbk)
    plain = CBI(hbk["y"].to_numpy(), matrix(hbk)).fit()
    assert plain.params.index.tolist() == ["const", "x1", "x2", "x3"]
    np.testing.assert_array_equal(plain.params, expected.params)
    np.testing.assert_allclose(plain.predict(matrix(hbk)[3]), expected.fittedvalues.iloc[3])
    frame = hbk.assign(const=1.0).drop(columns="y")
    named = CBI(hbk["y"], frame).fit()
    assert named.outliers.equals(expected.outliers)
    np.testing.assert_allclose(named.predict(frame.iloc[:, ::-1]), expected.fittedvalues, atol=1e-6)
    pd.testing.assert_series_equal(CBI.from_formula(THREE, hbk).fit().params, expected.params)


@pytest.mark.parametrize("method", [method for method in SINGLE if method is not methods.lts])
@pytest.mark.parametrize("rows", [1, 2])
def test_standard_error_of_a_rare_level(method, rows):
    for seed in range(8):
        data = linear(100, seed).assign(g=["a"] * (100 - rows) + ["rare"] * rows)
        with quietly():
            error = method(THREE + " + g", data).bse["g[T.rare]"]
        assert 0.4 < error * rows**0.5 < 2.5


def test_transforms_see_every_row_that_they_can():
    data = linear(40)
    data.loc[30, "x2"] = np.nan
    lagged = methods.ols("y ~ center(x2) + x1.shift(1)", data)
    np.testing.assert_array_equal(lagged.model.exog[:, 2], data["x1"].shift(1).drop([0, 30]))
    for term in ("center(x2.fillna(0))", "I(x2.fillna(0) > 0)"):
        assert methods.ols(f"y ~ {term}", data).nobs == 40


def test_constants_from_the_scope_are_not_columns_of_new_data():
    knots = np.array([-0.5, 0, 0.5])
    data = linear(60)
    res = methods.ols("y ~ bs(x1, knots=knots)", data)
    np.testing.assert_allclose(res.predict(data[: len(knots)]), res.fittedvalues[:3])


def test_exact_fit_in_single_precision():
    data = linear(100).assign(y=lambda d: 0.1 + 0.3 * d["x1"]).astype("float32")
    with pytest.warns(ExactFitWarning, match="all 100 rows"):
        cbi(THREE, data)


def test_subset_is_read_like_loc():
    data = linear(40)
    dated = data.set_axis(pd.date_range("2020-01-01", periods=40))
    nested = data.set_axis(pd.MultiIndex.from_product([list("ab"), range(20)]))
    days = [f"2020-01-{day:02}" for day in range(1, 21)]
    for frame, labels in ((data, [3, 3, 3, *range(20)]), (dated, days), (nested, ["b"])):
        np.testing.assert_array_equal(
            cbi(THREE, frame, subset=labels).params, cbi(THREE, frame.loc[labels]).params
        )
