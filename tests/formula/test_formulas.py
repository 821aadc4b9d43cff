"""A formula means what its writer meant, or they are told."""

import copy
import pickle
import re

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from support import EVERY, SEVERAL, least_squares, linear, quietly

from cbireg import CBI, DataError, FitWarning, OptionError, cbi, diagnostics, load, methods
from cbireg._design.selection import DataOptions
from cbireg._formula.formula import formula_design
from cbireg._formula.functions import FUNCTIONS
from cbireg.methods import ols

N = 60


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    married = np.arange(N) % 2
    return linear(N).assign(
        married=married,
        spouse=np.where(married, rng.uniform(20, 60, N), np.nan),
        k=np.arange(N) % 5,
        g=np.resize(list("abc"), N),
        h=rng.choice(np.array(["u", "v", None]), N),
    )


def column(term, data):
    design = formula_design(f"y ~ {term}", data, DataOptions())
    return pd.Series(design.exog[:, -1], design.index)


def warning_of(formula, data):
    with pytest.warns(FitWarning) as caught:
        ols(formula, data)
    assert len(caught) == 1 and caught[0].filename == __file__
    return str(caught[0].message)


def fill(values):
    return values.fillna(0)


def patch(values):
    return np.where(pd.notna(values), values, -1)


def hinge(values):
    return np.maximum(np.where(np.isnan(values), 0, values) - 30, 0)


def over_forty(values):
    return values > 40


def above_median(values):
    return values > np.nanmedian([30, 40, np.nan, 50])


def rise(values):
    return (values > values.shift(0) / 2 + 20).astype(float)


def row_total(*columns):
    return np.nansum(np.column_stack(columns), axis=1)


def through_a_helper(values):
    return 2 * fill(values)


def cube(values):
    return values**3


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("np.where(married == 1, spouse, 0)", lambda s: s.fillna(0)),
        ("ifelse(married == 0, 0, np.log(spouse))", lambda s: np.log(s).fillna(0)),
        ("center(fill(spouse))", lambda s: s.fillna(0) - s.fillna(0).mean()),
        ("center(np.where(married, spouse, 0))", lambda s: s.fillna(0) - s.fillna(0).mean()),
        ("fill(center(spouse))", lambda s: (s - s.mean()).fillna(0)),
        ("I(fill(spouse) > 40)", lambda s: s > 40),
        ("I((married == 1) & (spouse > 40))", lambda s: s > 40),
        ("I(spouse.notna() & over_forty(spouse))", lambda s: s > 40),
        ("np.select([married == 1], [spouse], 7)", lambda s: s.fillna(7)),
        ("spouse.where(married == 1, 0)", lambda s: s.fillna(0)),
        ("spouse.combine_first(x1)", lambda s: s.fillna(linear(N)["x1"])),
        ("spouse.replace(np.nan, 40)", lambda s: s.fillna(40)),
        ("patch(spouse)", lambda s: s.fillna(-1)),
        ("hinge(spouse)", lambda s: (s - 30).clip(0).fillna(0)),
        ("I(spouse != spouse)", lambda s: s.isna()),
        ("pd.isna(Q('spouse'))", lambda s: s.isna()),
        ("spouse.add(x1, fill_value=0)", lambda s: s.fillna(0) + linear(N)["x1"]),
        ("np.nansum([spouse, x1], axis=0)", lambda s: s.fillna(0) + linear(N)["x1"]),
        ("I([0 if pd.isna(v) else v for v in spouse])", lambda s: s.fillna(0)),
        ("spouse.map(lambda v: 0 if np.isnan(v) else v)", lambda s: s.fillna(0)),
        ("I((spouse > 40).fillna(False))", lambda s: s > 40),
        ("np.logical_or(spouse.isna(), spouse > 40)", lambda s: ~(s <= 40)),
        ("spouse.mask(other=0, cond=married == 0)", lambda s: s.fillna(0)),
        ("spouse.to_numpy(na_value=0)", lambda s: s.fillna(0)),
        ("row_total(spouse, married)", lambda s: (s + 1).fillna(0)),
        ("through_a_helper(spouse)", lambda s: 2 * s.fillna(0)),
        ("np.vectorize(lambda v: 0.0 if np.isnan(v) else v)(spouse)", lambda s: s.fillna(0)),
        ("pd.concat([spouse, spouse * 0], axis=1).sum(axis=1)", lambda s: s.fillna(0)),
        ("I((married == 0) | (spouse > 40))", lambda s: ~(s <= 40)),
    ],
)
@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_rows_stay_if_the_missing_value_does_not_matter(data, term, expected, dtype):
    wanted, data = expected(data["spouse"]), data.astype({"spouse": dtype})
    np.testing.assert_allclose(column(term, data), wanted, atol=1e-12)
    res = ols(f"y ~ {term}", data)
    np.testing.assert_allclose(res.predict(data[:1]), res.fittedvalues[:1])


@pytest.mark.parametrize(
    ("term", "source"),
    [
        ("I(spouse > 40)", "spouse"),
        ("I(~(Q('spouse') > 40))", "spouse"),
        ("over_forty(spouse)", "spouse"),
        ("spouse.between(30, 50)", "spouse"),
        ("np.where(spouse > 40, spouse, 0)", "spouse"),
        ("np.where(spouse < 30, 'a', np.where(spouse > 50, 'c', 'b'))", "spouse"),
        ("C(np.digitize(spouse, [30, 50]))", "spouse"),
        ("spouse.apply(lambda v: 1 if v > 40 else 0)", "spouse"),
        ("I([int(v > 40) for v in spouse])", "spouse"),
        ("center((spouse > 40).astype(int))", "spouse"),
        ("I(x1.fillna(0) + (spouse > 40))", "spouse"),
        ("np.round(spouse / 20).eq(2)", "spouse"),
        ("I(np.log(2 * married - 1) + x1 > 0)", "spouse"),
        ("center(np.sqrt(married - 0.5) * x1)", "spouse"),
        ("I(h == 'u')", "h"),
        ("h.astype(pd.CategoricalDtype(['u', 'v'])).cat.codes", "h"),
        ("np.where(h.astype('string') == 'u', 1, 0)", "h"),
        ("spouse.to_numpy().astype(int)", "spouse"),
        ("h.isin(['u'])", "h"),
        ("h.map(lambda text: ord(text[0]))", "h"),
        ("I([text[0] == 'u' for text in h])", "h"),
        ("np.fmax(spouse, 40)", "spouse"),
        ("I(list(map(over_forty, spouse)))", "spouse"),
        ("np.column_stack([x1, spouse > 40])", "spouse"),
        ("np.c_[x1, Q('spouse') > 40]", "spouse"),
        ("I([value > 40 for value in Q('spouse')])", "spouse"),
        ("np.vstack([spouse > 40, x1 > 0]).sum(axis=0)", "spouse"),
        ("pd.DataFrame({'a': spouse > 40, 'b': x1 > 0}).sum(axis=1)", "spouse"),
        ("above_median(spouse)", "spouse"),
        ("rise(spouse)", "spouse"),
        ("I(h.astype('string[pyarrow]') == 'u')", "h"),
        ("spouse.between(limits[0], limits[1])", "spouse"),
        ("h.str.startswith('u')", "h"),
        ("h.astype('category').isin(['u'])", "h"),
    ],
)
def test_rows_go_if_a_missing_value_would_pass_for_another(data, term, source):
    limits = (30, 50)  # noqa: F841
    res = ols(f"y ~ {term}", data)
    pd.testing.assert_series_equal(
        res.params, ols(f"y ~ {term}", data.dropna(subset=source)).params
    )
    assert res.dropped.equals(data.index[data[source].isna()])
    assert res.predict(data).isna().equals(data[source].isna())
    assert res.predict(data.loc[res.dropped[:1]]).isna().all()


def test_the_code_runs_once_on_the_real_rows(data):
    seen = []

    def watched(values):
        seen.append(values.copy())
        return values**2

    data["total"] = data["y"]
    columns = ["total", "spouse", "k"]
    res = ols("watched(total) ~ . + center(watched(spouse)) + watched(k)", data[columns])
    res.predict(data[columns])
    for name, values in zip(columns, seen, strict=False):
        np.testing.assert_array_equal(values, data[name])
    assert len(seen) == 3 + 2


def test_a_generator_advances(data):
    rng, twin = np.random.default_rng(0), np.random.default_rng(0)  # noqa: F841
    for _ in range(3):
        shuffled = ols("y ~ rng.permutation(married)", data).model.exog[:, 1]
        np.testing.assert_array_equal(shuffled, twin.permutation(data["married"]))


def test_a_function_of_integers_keeps_its_own_values(data):
    wanted = pd.util.hash_array(data["k"].to_numpy()) % 7
    np.testing.assert_array_equal(column("I(pd.util.hash_array(k.values) % 7)", data), wanted)


@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_method_that_is_told_what_a_missing_value_means(data, gap):
    res = ols("y ~ h.str.contains('u', na=False)", data)
    np.testing.assert_array_equal(res.model.exog[:, 1], data["h"] == "u")
    assert res.predict(pd.DataFrame({"h": [gap]})).item() == res.params.iloc[0]


@pytest.mark.parametrize("dtype", [object, float, "string"])
@pytest.mark.parametrize("term", ["h.isin(['u'])", "h.str.startswith('u')", "I(h == 'u')"])
def test_one_missing_value_of_any_type_predicts_nan(data, term, dtype):
    new = pd.DataFrame({"h": pd.Series([None], dtype=dtype)})
    assert ols(f"y ~ {term}", data).predict(new).isna().all()


def test_a_summary_or_a_lag_does_not_need_the_row_s_own_value(data):
    assert not len(
        ols("y ~ I(x1 - spouse.mean()) + spouse.groupby(k).transform('mean')", data).dropped
    )
    assert ols("y ~ spouse.shift(1)", data).dropped.tolist() == [0, *range(1, N, 2)]


def test_the_name_of_a_column_says_nothing_of_its_missing_values(data):
    data = data.rename(columns={"spouse": "serum_na"})
    assert ols("y ~ I([value > 40 for value in serum_na])", data).nobs == N // 2


def test_a_span_of_time_is_no_integer(data):
    data["t"] = pd.Timestamp("2020") + pd.to_timedelta(np.arange(N), "D")
    np.testing.assert_allclose(column("I((t - t.min()) / np.timedelta64(1, 'D'))", data), range(N))


def test_a_lag_moves_what_was_missing(data):
    data["x1"] = data["x1"].mask(data.index == 10)
    assert ols("y ~ I((x1 > 0).astype(float).shift(1))", data).dropped.tolist() == [0, 11]


@pytest.mark.parametrize(
    "term",
    [
        "bs(x1, **options)",
        "bs(x1, *options.values())",
        "poly(spouse, 2)[:, 1]",
        "np.c_[center(x1), center(x2)]",
        "I(+center(x1))",
        "patsy.center(x1)",
    ],
)
def test_a_transform_remembers_wherever_it_stands(data, term):
    options = {"df": 4}  # noqa: F841
    res = ols(f"y ~ {term}", data)
    for fit in (res, pickle.loads(pickle.dumps(res))):
        np.testing.assert_allclose(fit.predict(data[1:2]), res.fittedvalues.loc[[1]])


def test_a_lookup_as_long_as_the_new_data_is_no_column(data):
    rates = pd.Series({"a": 1.0, "_": np.nan, "b": 2.0, "c": 5.0})  # noqa: F841
    res = ols("y ~ g.map(rates * 2)", data)
    np.testing.assert_allclose(res.predict(data[:4]), res.fittedvalues[:4])


def test_a_function_may_write_to_its_argument(data):
    def spoil(values):
        values[:] = values**2
        return values

    before = data.copy()
    np.testing.assert_array_equal(ols("y ~ spoil(x1) + I(x1)", data).model.exog[:, 2], before["x1"])
    pd.testing.assert_frame_equal(data, before)


def test_a_column_does_not_hide_a_contrast(data):
    assert ols("y ~ C(g, Sum)", data.assign(Sum=1.5)).params.index[1] == "C(g, Sum)[S.a]"


@pytest.mark.parametrize("term", ["d.x1", "d['x1']", "center(d.x1)", "cube(d.x1)"])
def test_a_frame_in_the_formula_gives_and_stores_only_its_named_column(data, term, tmp_path):
    d = data.assign(salary=987654.0)
    res = ols(f"y ~ {term}", data)
    assert res.nobs == N  # though other columns of d have missing values
    res.save(tmp_path / "fit")
    assert np.float64(987654).tobytes() not in (tmp_path / "fit").read_bytes()
    np.testing.assert_allclose(load(tmp_path / "fit").predict({"d": d}), res.fittedvalues)


def test_a_whole_frame_that_a_transform_learns_from_is_named(data, tmp_path):
    def first(frame):
        return frame["x1"]

    d = data[["x1", "x2"]]  # noqa: F841
    with pytest.warns(UserWarning, match="'d' takes data .* columns x1, x2"):
        ols("y ~ center(first(d))", data).save(tmp_path / "fit")


def test_a_missing_condition_drops_only_its_own_row(data):
    data["married"] = data["married"].astype("boolean").mask(data.index == 1)
    assert ols("y ~ np.where(married, spouse, 0)", data).dropped.tolist() == [1]


def test_a_gap_that_a_lag_makes_is_missing(data):
    assert ols("y ~ I(x1.diff() > 0) + center(x2.shift(2))", data).dropped.tolist() == [0, 1]


@pytest.mark.parametrize(
    "term", ["C(g, Treatment('b'))", "C(g, Sum('a'))", "C(g, Poly([1, 2, 5]))", "C(g, coding)"]
)
def test_contrasts_can_be_copied(data, term):
    coding = patsy.ContrastMatrix(np.array([[1, 0], [0, 2], [-1, -1]]), ["p", "q"])  # noqa: F841
    res = cbi(f"y ~ x1 + {term}", data)
    for again in (pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        np.testing.assert_allclose(again.predict(data), res.fittedvalues)
    draws = [res.bootstrap(4, n_jobs=jobs, progress=False).draws for jobs in (1, 2)]
    pd.testing.assert_frame_equal(*draws)


def test_patsys_own_c_in_a_function(data):
    def summed(values):
        return patsy.builtins.C(values, patsy.Sum)

    assert ols("y ~ summed(k)", data).params.index[1] == "summed(k)[S.0]"


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, lambda d: pl.from_pandas(d).to_arrow(), lambda d: dict(d.items())],
)
def test_columns_of_any_frame_are_matched_by_name(data, convert):
    res = CBI(data["y"], convert(data[["x1", "x2"]])).fit()
    assert res.params.index.tolist() == ["x1", "x2"]
    for new in (convert(data[["x2", "g", "x1"]]), data[["x2", "x1"]].to_records(index=False)):
        np.testing.assert_allclose(res.predict(new), res.fittedvalues)
    with pytest.raises(DataError, match="no column 'x2'"):
        res.predict(convert(data[["x1", "x3"]]))


def test_later_changes_to_the_scope_do_not_move_predictions(data):
    knots, scores = np.array([-0.5, 0.5]), {"a": 1, "b": 2, "c": 4}
    res = ols("y ~ bs(x1, knots=knots) + g.map(scores)", data)
    knots[0], scores["a"] = -1, 9
    np.testing.assert_allclose(res.predict(data[:9]), res.fittedvalues[:9])


def test_a_function_that_has_changed_is_noticed(data):
    def scaled(values):
        return values * factor

    factor = 2
    res = ols("y ~ scaled(x1)", data)
    factor = 3
    with pytest.warns(FitWarning, match="changed since the fit"):
        res.predict(data)


@pytest.mark.parametrize(
    ("contrast", "expected"),
    [
        ("Treatment(1)", [[0, 0], [1, 0], [0, 1]]),
        ("Treatment(-2)", [[1, 0], [0, 0], [0, 1]]),
        ("Sum(1)", [[-1, -1], [1, 0], [0, 1]]),
        ("[[9, 9], [1, 0], [2, 1], [0, 3]]", [[1, 0], [2, 1], [0, 3]]),
        ("Poly([0, 1, 2, 5])", patsy.Poly([1, 2, 5]).code_without_intercept([*"qrs"]).matrix),
    ],
)
def test_contrasts_count_unused_levels(data, contrast, expected):
    data["g"] = pd.Categorical(np.resize(list("qrs"), N), list("pqrs"))
    np.testing.assert_allclose(ols(f"y ~ C(g, {contrast})", data).model.exog[:3, 1:], expected)


def test_a_reference_without_rows(data):
    data["k"] = pd.Categorical(np.resize([0, 2, 3], N), range(4))
    with pytest.raises(DataError, match=r"reference level of .* is 1, which no row"):
        ols("y ~ C(k, Treatment(1))", data)
    data["g"] = pd.Categorical(data["g"], list("_abc"))
    assert "is '_', which no row" in warning_of("y ~ C(g, Treatment(0))", data)


@pytest.mark.parametrize(
    "term",
    [
        "I(big**3)",
        "I(year**6)",
        "I(big * big * big)",
        "np.power(big, 3)",
        "cube(big)",
        "np.log(cube(big))",
        "center(big**3)",
        "I(big**3 > 1e19)",
        "I(year**-1)",
        "I(big**2 / (big**2 * 10**5).sum())",
        "I(unsigned - 2000)",
        "I(small * small)",
        "big.multiply(big)",
        "np.power(year.astype('int32'), 3)",
        "np.square(np.where(married, big * 10**4, 0))",
        "np.polyval([1, 0, 0, 0], big)",
        "I(x1 * big.max()**3)",
        "I((np.column_stack([big, year])**4)[:, 0])",
        "I((np.column_stack([big, year]) * year.values[:, None]**3 * big.values[:, None])[:, 0])",
    ],
)
def test_integers_do_not_overflow(data, term):
    year = 1960 + np.arange(N)
    whole = {"big": (year - 1959) * 100_000, "year": year, "unsigned": year.astype("uint64")}
    whole["small"] = (year - 1950).astype("int8")
    floats = {name: values.astype(float) for name, values in whole.items()}
    np.testing.assert_allclose(
        column(term, data.assign(**whole)), column(term, data.assign(**floats))
    )


def test_integers_stay_integers_where_that_matters(data):
    table = np.array([3.0, 1, 4, 1, 5])
    data["id"] = 10**18 + data["k"]
    np.testing.assert_array_equal(ols("y ~ I(table[k])", data).model.exog[:, 1], table[data["k"]])
    np.testing.assert_array_equal(column("I(id % 10)", data), data["k"])
    data["k"] = data["k"].astype("Int64").mask(data.index == 0)
    assert ols("y ~ C(Q('k'))", data).params.index[1] == "C(Q('k'))[T.1]"


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ I(k^2)", "I(k**2)"),
        ("y ~ I(x1^2)", "I(x1**2)"),
        ("y ~ k + k^2", "I(k**2)"),
        ("y ~ I(married^2)", "I(married**2)"),
        ("y ~ x1**0.5", "I(x1**0.5)"),
        ("y / x1 ~ x2", "inside I()"),
        ("cbind(y, x1) ~ x2", "y1 + y2 ~ x"),
        ("y ~ x1 + offset(x2)", "I(y - z)"),
        ("y ~ ns(x1, 3)", "cr(x, df=3"),
        ("y ~ x1 | g", "absorb="),
        ("y ~ x1 + (1 | g)", "absorb="),
        ("y ~ k %in% g", "a:b"),
        ("y ~ is.na(spouse)", "x.isna()"),
        ("y ~ as.numeric(k)", "astype(float)"),
        ("y ~ cut(x1, c(0, 1))", "[1, 2]"),
        ("y ~ x1 + inf", 'Q("inf")'),
        ("y ~ data$x1", "Name the column alone"),
        ("y ~ np.log(g)", "'g' is text, with 'a' in row 0"),
        ("y ~ center(np.log(k))", "infinite in row 0"),
        ("y ~ poly(married, 2)", "degree must be"),
    ],
)
def test_errors_say_what_to_write(data, formula, advice):
    with pytest.raises(DataError, match=re.escape(advice)):
        ols(formula, data)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x1 + x1**2", "I(x1**2)"),
        ("y ~ np.exp(x1) ** 3", "I(np.exp(x1)**3)"),
        ("y**2 ~ x1", "I(y**2)"),
        ("y ~ x1 + x1*x1", "I(x1**2)"),
        ("y ~ x1 - x2", "I(... - x2)"),
        ("y - x2 ~ x1", "I(... - x2)"),
        ("y - 1 ~ x1", "I(y - 1)"),
        ("y ~ k | married", "absorb="),
        ("y ~ I((x1 > 0) + (x2 > 0))", "not 2"),
        ("y ~ cube(np.arange(1, 61) * 10**6 + k.values)", "may have wrapped around"),
        ("y ~ x1 + I(g == 1)", "is False in every row"),
    ],
)
def test_likely_slips_are_warned_of(data, formula, advice):
    assert advice in warning_of(formula, data)


@pytest.mark.parametrize(
    ("ours", "patsys"),
    [
        ("y ~ .", "x1 + x2 + x3 + Q('a b') + Q('c.d') + g"),
        ("np.exp(Q(name) / 9) ~ . - Q('a b') - c.d - 1", "0 + x1 + x3 + y + g"),
        ('y ~ (. - x3 - Q("a b") - c.d - g)^2', "x1 * x2"),
        ("y ~ (x1 + x2 + x3)**2 - x1:x2 - x3", "x1 + x2 + x1:x3 + x2:x3"),
        ("y ~ Q(name) + np.exp(Q(name))", "x2 + np.exp(x2)"),
        ("y ~ `a b` + sqrt(c.d) + c.d.clip(1)", "Q('a b') + np.sqrt(Q('c.d')) + Q('c.d').clip(1)"),
        ("y ~ log(c.d) + log(c.d + 1, 10)", "np.log(Q('c.d')) + np.log10(Q('c.d') + 1)"),
        ("y ~ factor(x1 > 0) + as.factor(g)", "C(x1 > 0) + C(g)"),
        ("y ~ relevel(factor(g), ref='b')", "C(g, Treatment('b'))"),
        ("y ~ poly(x1, 2, raw=TRUE)", "x1 + I(x1**2)"),
        ("y ~ I((x1 > 0) ^ (x2 > 0))", "I((x1 > 0) != (x2 > 0))"),
    ],
)
def test_spellings_from_r(data, ours, patsys):
    name = "x2"  # noqa: F841
    data = linear(N).assign(**{"a b": data["k"], "c.d": np.arange(N) ** 2 + 0.5, "g": data["g"]})
    res = ols(ours, data)
    np.testing.assert_allclose(res.model.exog, patsy.dmatrix(patsys, data))
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(res)).predict(data[:2]), res.fittedvalues[:2]
    )


def test_dot_leaves_out_weights_and_absorbed_factors_and_takes_many_columns():
    wide = pd.DataFrame(np.random.default_rng(0).random((490, 480))).assign(y=1, w=2, firm="a")
    design = formula_design("y ~ .", wide, DataOptions(weights="w", absorb="firm"))
    np.testing.assert_array_equal(design.exog, wide.iloc[:, :480])


def test_poly_is_orthonormal_and_remembers_the_data(data):
    res = ols("y ~ poly(x1, 3)", data)
    basis, upper = np.linalg.qr(np.vander(data["x1"], 4, increasing=True))
    np.testing.assert_allclose(res.model.exog[:, 1:], (basis * np.sign(np.diag(upper)))[:, 1:])
    cubic = np.polyfit(data["x1"], data["y"], 3)
    np.testing.assert_allclose(res.predict({"x1": [0, 9]}), np.polyval(cubic, [0, 9]))


@pytest.mark.parametrize(
    "levels",
    [
        ["north", "North ", "NORTH"],
        ["caf\u00e9", "cafe\u0301"],
        ["New York", "New\u00a0York", "New  York"],
        ["a", "\ufeffa"],
        [1, "1"],
        [""],
        ["n/a"],
    ],
)
@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_levels_that_look_alike(data, levels, term):
    data["g"] = np.resize(np.array([*levels, "x", "y"], dtype=object), N)
    message = warning_of(f"y ~ {term}", data)
    assert all(repr(level) in message or ascii(level) in message for level in levels)
    assert "'x'" not in message
    assert len(ols("y ~ C(g, levels=[*levels, 'x', 'y'])", data).params) == len(levels) + 2


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%b %d, %Y", "%d-%b-%y", "%Y-%m-%dT%H:%M:%SZ", "%B %Y"],
)
def test_dates_as_text(data, form):
    days = pd.date_range("2020", periods=600, freq="32D").strftime(form)
    advice = r"'day' is text but looks like dates.*to_datetime.*C\(day\)"
    assert re.search(advice, warning_of("y ~ day", data.assign(day=np.resize(days[:20], N))))
    assert len(ols("y ~ C(day)", data.assign(day=np.resize(days[:20], N))).params) == 20
    for n in (N, 600):
        with pytest.raises(DataError, match=advice):
            cbi("y ~ x1 + day", linear(n).assign(day=days[:n]))


def test_an_identifier_is_named_when_rows_are_too_few(data):
    with pytest.raises(DataError, match="'who' has 60 levels"):
        cbi("y ~ x1 + who", data.assign(who=[f"person {k}" for k in range(N)]))


@pytest.mark.parametrize(
    "term",
    [
        "I(x1 - x1.mean())",
        "I(x1 / np.std(x1))",
        "I(x1 > x1.median())",
        "spouse.fillna(spouse.mean())",
        "x1.rank()",
        "x1.groupby(g).transform('mean')",
        "np.cumsum(x1)",
    ],
)
def test_terms_that_depend_on_other_rows(data, term):
    res = ols(f"y ~ {term}", data)
    np.testing.assert_allclose(res.predict(data), res.fittedvalues)
    with pytest.warns(FitWarning, match=re.escape(term) + r".*center\(\)") as caught:
        pickle.loads(pickle.dumps(res)).predict(data.head(3))
    assert caught[0].filename == __file__


def test_labels_in_another_order(data):
    def sort(values):
        return values.sort_values()

    shuffled, counted = data["x1"][::-1], data["x1"].copy()
    for term, frame, how in [
        ("shuffled", data, "label"),
        ("counted", data[::-1], "label"),
        ("counted", data.set_axis(data.index + 100), "position"),
        ("sort(x1)", data, "label"),
        ("x", {"y": data["y"], "x": shuffled}, "label"),
    ]:
        with pytest.warns(FitWarning, match=f"{re.escape(term)}.*matched by {how}"):
            slope = ols(f"y ~ {term}", frame).params.iloc[1]
        assert slope == pytest.approx(np.polyfit(counted, data["y"], 1)[0])


@pytest.mark.parametrize("method", [*EVERY, diagnostics.forward_search, diagnostics.k_clusters])
def test_every_method_passes_warnings_on(data, method):
    with pytest.warns(FitWarning, match=r"I\(x1\*\*2\)"):
        res = method("y ~ x1 + x1**2 + x2 + x3", data)
    assert method not in EVERY or "I(x1**2)" in str(res.summary())


def empty_cell():
    data = linear(120).assign(a=np.resize(list("pq"), 120), b=np.resize(list("uvw"), 120))
    return data[(data["a"] != "q") | (data["b"] != "w")], data


@pytest.mark.parametrize("method", EVERY)
def test_an_empty_cell(method):
    data, whole = empty_cell()
    with pytest.raises(DataError, match=r"'a\[T.q\]:b\[T.w\]' is all zeros.*collinear=\"drop\""):
        method("y ~ x1 + a * b", data)
    x = patsy.dmatrix("x1 + a * b", data, return_type="dataframe").drop(columns="a[T.q]:b[T.w]")
    with quietly():
        res = method("y ~ x1 + a * b", data, collinear="drop")
    assert res.aliased == ["a[T.q]:b[T.w]"] and res.aliased[0] in str(res.summary())
    with pytest.raises(OptionError, match="not estimable"):
        res.t_test(("y:" if method in SEVERAL else "") + "a[T.q]:b[T.w] = 0")
    assert res.params.index.equals(x.columns)
    np.testing.assert_array_equal(res.model.exog, x)
    np.testing.assert_allclose(res.predict(data[:7]), res.fittedvalues[:7])
    with pytest.raises(DataError, match="row 5 is not estimable"):
        res.predict(whole)


def test_diagnostics_can_drop_aliased_columns():
    data = linear(30).eval("total = x1 + x2")
    for measure in (
        lambda *args, **options: diagnostics.forward_search(*args, **options).params,
        lambda *args, **options: diagnostics.joint_influence(*args, [3, 4], **options),
        diagnostics.k_clusters,
    ):
        found = measure("y ~ x1 + x2 + total", data, collinear="drop")
        assert found.equals(measure("y ~ x1 + x2", data))


def test_nested_factors_lose_the_later_columns():
    data = linear(120).assign(town=np.arange(120) % 6, state=lambda d: d["town"] // 2)
    formula = "y ~ C(state) + C(town) + x1"
    res = methods.OLS.from_formula(formula, data, collinear="drop").fit()
    x = patsy.dmatrix("C(state) + C(town) + x1", data, return_type="dataframe")
    ranks = [np.linalg.matrix_rank(x.iloc[:, : k + 1]) for k in range(x.shape[1])]
    assert res.params.index.equals(x.columns[np.diff(ranks, prepend=0) > 0])
    np.testing.assert_allclose(res.fittedvalues, x @ least_squares(x.to_numpy(), data["y"]))
    grid = pd.DataFrame({"town": range(6), "state": np.arange(6) // 2, "x1": 0})
    assert np.isfinite(res.predict(grid)).all()
    with pytest.raises(DataError, match="not estimable"):
        res.predict(grid.assign(state=1))


@pytest.mark.parametrize(
    ("total", "partners"),
    [
        ("x1 + x2", "'x1', 'x2'"),
        ("x1 + 3", "'Intercept', 'x1'"),
        ("1e-3 * x3 + 1e3 * x2", "'x2', 'x3'"),
        ("1 * dummy", "'dummy'"),
        ("1 - dummy", "'Intercept', 'dummy'"),
    ],
)
def test_the_error_names_the_right_partners(total, partners):
    data = (linear(50) + 100).assign(dummy=np.arange(50) % 3 // 2).eval(f"total = {total}")
    with pytest.raises(
        DataError, match=f"'total' is an exact linear combination of {partners}, so"
    ):
        cbi("y ~ x1 + x2 + x3 + dummy + total", data)


def test_zeros_with_rounding_error_are_not_taken_for_the_scale_of_a_column():
    data = linear(90).assign(
        k=np.resize([0.1 + 0.2 - 0.3, -1, 1], 90), g=np.resize([*"aab", "b"], 90)
    )
    for terms in ("0 + g + k + x1", "0 + g + C(k, Poly) + x1", "x1 * C(k, Poly)"):
        x = np.asarray(patsy.dmatrix(terms, data))
        np.testing.assert_allclose(ols(f"y ~ {terms}", data).params, least_squares(x, data["y"]))


def test_a_total_in_single_precision_is_aliased_but_a_large_offset_is_not():
    data = (
        linear(200)
        .eval("total = x1 + x2")
        .astype("float32")
        .assign(t=lambda d: d["x3"].astype(float) + 1.7e9)
    )
    res = cbi("y ~ x1 + x2 + total + t", data[:150], collinear="drop")
    assert res.params.index.tolist() == ["Intercept", "x1", "x2", "t"]
    assert res.predict(data).notna().all()
    with pytest.raises(
        DataError, match="'total' is an exact linear combination of 'x1', 'x2', but"
    ):
        res.predict(data.assign(total=data["total"] + 0.01))


def test_long_lists_end_in_one_full_stop(data):
    with pytest.raises(DataError, match=r"'g' and 1 more\.$"):
        ols("y ~ zzzz", data)


@pytest.mark.parametrize(
    ("term", "width"),
    [
        ("bs(x1, df=5000)", "5,000"),
        ("bs(x1, knots=np.linspace(-1, 1, 600))", "600"),
        ("cr(x1, 700, constraints='center')", "700"),
        ("cc(x1, df=700)", "700"),
        ("poly(x1, 800, raw=True)", "800"),
        ("te(np.ones((len(x1), 30)) * x1.values[:, None], np.ones((len(x1), 30)))", "900"),
    ],
)
def test_too_wide_a_basis_is_refused_before_it_is_built(data, term, width, monkeypatch):
    for name in ("bs", "cr", "cc", "te", "poly"):
        monkeypatch.setattr(FUNCTIONS[name].__patsy_stateful_transform__, "transform", None)
    with pytest.raises(DataError, match=f"at least {width} columns.*widest term is .{term[:2]}"):
        ols(f"y ~ {term}", data)


def test_too_many_terms_of_one_column_each():
    data = pd.DataFrame(np.eye(41)).add_prefix("x")
    with pytest.raises(DataError, match=r"821 columns.*widest term is 'x39:x40'"):
        ols(f"x0 ~ ({' + '.join(data.columns[1:])})**2", data)


@pytest.fixture
def gaps():
    frame = linear(N)
    frame.loc[:4, "x1"] = frame.loc[3:9, "x2"] = np.nan
    return frame


@pytest.mark.parametrize(
    "score",
    [
        lambda x, z: (x > 0) + z.fillna(0),
        lambda x, z: np.exp(x).gt(1) + fill(z),
        lambda x, z: [(a > 0) + b for a, b in zip(x, z.fillna(0), strict=True)],
        lambda x, z: x.between(0, np.inf) + z.where(z.notna(), 0),
    ],
)
def test_filling_one_argument_does_not_hide_a_comparison_of_another(gaps, score):
    res = ols("y ~ score(x1, x2)", gaps)
    assert res.dropped.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(res.model.exog[:, 1], ((gaps.x1 > 0) + gaps.x2.fillna(0))[5:])
    assert res.predict(gaps[:6]).isna().tolist() == [True] * 5 + [False]


@pytest.mark.parametrize(
    "score",
    [
        lambda x, z: np.where(x > 0, z.fillna(0), 1),
        lambda x, z: (np.asarray(x) > 0) + z.fillna(0),
        lambda x, z: (x > 0) + np.nan_to_num(z),
    ],
)
def test_a_comparison_that_cannot_be_followed_is_warned_of(gaps, score):
    with pytest.warns(FitWarning, match="'x1' or 'x2' is missing in 10 rows"):
        ols("y ~ score(x1, x2)", gaps)


@pytest.mark.parametrize(
    "score",
    [
        lambda x, z: x.fillna(0) > z.fillna(0),
        lambda x, z: (x.notna() & (x > 0)) + z.fillna(0),
        lambda x, z: np.where(x.fillna(1) > 0, z.fillna(0), 1),
    ],
)
def test_a_function_that_handles_what_it_compares_keeps_every_row(gaps, score):
    res = ols("y ~ score(x1, x2)", gaps)
    np.testing.assert_allclose(res.model.exog[:, 1], score(gaps.x1, gaps.x2))
