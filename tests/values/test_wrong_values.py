"""Which values are called wrong, and which are left alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from support import quietly

from cbireg import FitWarning, cbi, datasets, methods

N = 500
COLUMNS = {
    "age": lambda rng: rng.integers(18, 81, N),
    "scale": lambda rng: rng.integers(1, 6, N),
    "bmi": lambda rng: rng.normal(30, 6, N),
    "weight": lambda rng: rng.normal(75, 13, N),
    "year": lambda rng: rng.integers(1970, 1990, N),
    "visits": lambda rng: rng.integers(0, 11, N),
    "income": lambda rng: rng.lognormal(size=N),
    "cigarettes": lambda rng: (rng.random(N) < 0.25) * rng.choice([2, 5, 10, 20, 40], N),
    "cylinders": lambda rng: rng.choice([3, 4, 5, 6, 8], N, p=[0.01, 0.5, 0.01, 0.22, 0.26]),
    "dose": lambda rng: rng.choice(10 * 2.0 ** np.arange(7), N),
    "change": lambda rng: rng.integers(-3, 4, N),
    "normal": lambda rng: rng.normal(size=N),
}


def table(kind, slope, wrong=(), seed=0):
    """The first rows have the ``wrong`` values of x, and ordinary responses."""
    rng = np.random.default_rng(seed)
    x, z = COLUMNS[kind](rng).astype(float), rng.normal(size=N)
    y = slope * x + z + rng.normal(size=N)
    x[: len(wrong)] = wrong
    return pd.DataFrame({"x": x, "z": z, "y": y})


def fit(formula, data, **options):
    with quietly():
        return cbi(formula, data, **options)


def suspect_rows(res):
    reasons = res.activation["reason"].str.startswith("suspect value")
    return sorted(row for rows in res.activation["members"][reasons] for row in rows)


@pytest.mark.parametrize(
    ("kind", "slope", "wrong"),
    [
        ("age", 0.005, [999] * 15),
        ("age", 0.02, [99] * 25),
        ("age", 0.02, [-9] * 10 + [-8] * 10 + [999] * 5),
        ("age", 0, [99] * 220),
        ("scale", 0.3, [9] * 25),
        ("scale", 0.5, [7, 8, 9] * 15),
        ("scale", 0.5, [-1, -2, -7, -8, -9] * 10),
        ("age", 0.02, [*range(993, 1000)] * 10),
        ("bmi", 0.05, [0] * 10),
        ("weight", 0.01, [812]),
        ("weight", 0.03, [7.1, 8.2, 690, 745, 812]),
        ("year", 0, [19750, 19880, 9172, 198.1, 4983, 5977]),
    ],
    ids=lambda value: str(value)[:12],
)
def test_the_fit_is_that_without_the_wrong_values(kind, slope, wrong):
    for seed in range(10):
        data = table(kind, slope, wrong, seed)
        res, oracle = fit("y ~ x + z", data), smf.ols("y ~ x + z", data[len(wrong) :]).fit()
        assert set(suspect_rows(res)) >= set(range(len(wrong)))
        assert ((res.params - oracle.params).abs() < oracle.bse).all()
        np.testing.assert_allclose(res.bse, oracle.bse, rtol=0.2)


@pytest.mark.parametrize(
    "term",
    ["np.log1p(x)", "bs(x, df=4)", "x:z", "x * z", "x + I(x**2)", "np.sqrt(x + 1)", "I(x > 5)"],
)
def test_a_transform_hides_no_code(term):
    res = fit(f"y ~ {term} + z", table("visits", 0.1, [98] * 10 + [99] * 12))
    assert suspect_rows(res) == [*range(22)]
    assert "x = 99 (12 rows), x = 98 (10 rows)" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    "term", ["center(x) * z", "standardize(x)", "poly(x, 2)", "cr(x, df=3) - 1"]
)
def test_a_transform_learns_nothing_from_a_code(term):
    data = table("age", 0.02, [9999] * 5)
    res, cleaned = fit(f"y ~ {term}", data), fit(f"y ~ {term}", data.replace(9999, np.nan))
    np.testing.assert_allclose(res.params, cleaned.params)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), res.fittedvalues)


def test_a_b_spline_says_that_a_code_has_placed_its_knots():
    with pytest.warns(FitWarning, match="knots .* include x = 999"):
        cbi("y ~ bs(x, df=4)", table("age", 0.02, [999] * 5))


def test_a_code_that_the_formula_deals_with_is_left_to_it():
    res = cbi("y ~ np.where(x == 999, 45, x) + I(x == 999)", table("age", 0.02, [999] * 15))
    assert not suspect_rows(res)


def test_a_top_bracket_stays_though_the_trend_flattens():
    data = table("visits", 0.3)
    data.loc[:69, "x"] = 22
    assert not suspect_rows(fit("y ~ x + z", data))


def test_a_far_top_dose_stays():
    rng = np.random.default_rng(0)
    dose = np.repeat([0, 0.05, 0.075, 0.1, 0.2, 0.375, 0.5, 0.75, 5], 12)
    assert not suspect_rows(fit("y ~ dose", {"dose": dose, "y": rng.normal(size=len(dose))}))


def test_a_code_in_the_response_is_named_in_its_own_units():
    data = table("age", 0.02).assign(cost=lambda d: np.exp(d["y"] / 4 + 2).round(1))
    data.loc[:11, "cost"] = 999
    assert "cost = 999 (12 rows)" in str(fit("np.log(cost) ~ x + z", data).summary())


@pytest.mark.parametrize("kind", list(COLUMNS))
@pytest.mark.parametrize("effect", [0, 1])
def test_true_tails_counts_doses_and_zeros_stay(kind, effect):
    slope = effect / COLUMNS[kind](np.random.default_rng(0)).std()
    fits = [fit("y ~ x + z", table(kind, slope, seed=seed)) for seed in range(10)]
    assert sum(bool(suspect_rows(res)) for res in fits) <= (kind == "income")


def test_the_response_takes_back_a_far_value():
    for seed in range(10):
        wrong = table("weight", 0.1, [200, 215], seed)
        true = wrong.assign(y=wrong["y"].mask(wrong.index < 2, 0.1 * wrong["x"] + wrong["z"]))
        assert suspect_rows(fit("y ~ x + z", wrong))[:2] == [0, 1]
        assert fit("y ~ x + z", true).weights[:2].min() > 0.5


def test_scattered_cells_in_most_rows_do_not_hide_each_other():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 15))
    y, moved = x.sum(axis=1) + rng.normal(size=300), rng.random(x.shape) < 0.055
    data = pd.DataFrame(x + 8 * moved).add_prefix("x").assign(y=y)
    with pytest.warns(FitWarning, match="rows are rejected.* for a suspect value"):
        res = cbi("y ~ .", data)
    assert moved.any(axis=1).mean() > 0.5 and not res.weights[moved.any(axis=1)].any()
    assert (res.params.iloc[1:] - 1).abs().max() < 0.35


def test_a_zero_in_a_third_of_the_rows_is_left_to_the_rival():
    res = fit("y ~ x + z", table("bmi", 0.05, [0] * 166))
    assert not suspect_rows(res) and "where x = 0" in res.warnings[0]
    assert res.rival.params["x"] == pytest.approx(0.05, abs=0.02)


def test_a_level_that_has_only_a_code_is_kept_with_a_warning():
    data = table("age", 0.02, [999] * 30)
    data["site"] = np.where(data.index < 12, "c", np.where(data.index % 2, "a", "b"))
    with pytest.warns(FitWarning, match=r"keeps a suspect value: x = 999 \(12 rows\)"):
        res = cbi("y ~ x + z + site", data)
    assert suspect_rows(res) == [*range(12, 30)]
    with quietly():
        assert not any("suspect" in text for text in res.model.fit(check_values=False).warnings)


@pytest.mark.parametrize("how", [{"absorb": "firm"}, {}], ids=["absorbed", "dummies"])
def test_a_large_firm_is_no_typo(how):
    data = table("normal", 0).assign(firm=np.arange(N) // 10)
    data["x"] += 300 * (data["firm"] == 0)
    formula = "y ~ x + z" if how else "y ~ x + z + C(firm)"
    assert not suspect_rows(fit(formula, data, **how))
    data.loc[77, "x"] = 900
    assert suspect_rows(fit(formula, data, **how)) == [77]


def test_a_large_clean_table_loses_no_tail():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.exponential(size=200_000), "y": rng.normal(size=200_000)})
    assert not suspect_rows(fit("y ~ x", data))


@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(list(COLUMNS)),
    wrong=st.lists(st.sampled_from([-99, -1, 0, 9, 99, 999.9, 1e4, 1e30, 1e-9]), max_size=12),
)
def test_any_fit_is_the_unchecked_fit_of_the_other_rows_in_any_order(seed, kind, wrong):
    data = table(kind, 0.05, wrong * 2, seed)[:120]
    res, shuffled = fit("y ~ x + z", data), fit("y ~ x + z", data.sample(frac=1, random_state=seed))
    assert suspect_rows(res) == suspect_rows(shuffled)
    rest = fit("y ~ x + z", data.drop(suspect_rows(res)), check_values=False)
    np.testing.assert_allclose(res.params, rest.params, rtol=1e-9)
    np.testing.assert_allclose(res.bse, rest.bse, rtol=1e-9)


def test_rows_that_are_extreme_in_every_variable_are_no_typos():
    """The fir pulps of these data are another kind of wood, and their values are true."""
    with quietly():
        res = methods.cmr("y1 + y2 + y3 + y4 ~ x1 + x2 + x3 + x4", datasets.load("pulp_fiber"))
    assert not suspect_rows(res)


def in_two_units(factor, slope, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.lognormal(3, 0.3, 400).round(1), rng.normal(size=400)
    data = pd.DataFrame({"x": x, "z": z, "y": slope * x + z + rng.normal(size=400)})
    data.loc[:79, "x"] *= factor
    return data


@pytest.mark.filterwarnings("ignore::cbireg.FitWarning")
@pytest.mark.parametrize("factor", [1000, 12, 1 / 12, 1 / 1000])
def test_a_batch_in_another_unit_is_left_out_though_its_slope_is_weak(factor):
    data = in_two_units(factor, 0.03)
    res, clean = cbi("y ~ x + z", data), cbi("y ~ x + z", data[80:])
    assert set(range(80)) <= set(res.outliers)
    assert res.params.to_numpy() == pytest.approx(clean.params.to_numpy(), abs=1e-6)


@pytest.mark.filterwarnings("ignore::cbireg.FitWarning")
@pytest.mark.parametrize("sign", ["the response", "another variable"])
def test_a_true_second_mode_stays(sign):
    data = in_two_units(12, 0.0)
    if sign == "the response":
        data["y"] += 0.03 * data["x"]
    else:
        data.loc[:79, ["z", "y"]] += 1.5
    assert len(cbi("y ~ x + z", data).outliers) < 5


@pytest.mark.filterwarnings("ignore::cbireg.FitWarning")
def test_a_slope_that_is_not_significant_confirms_no_batch():
    for seed in range(6):
        assert set(range(80)) <= set(cbi("y ~ x + z", in_two_units(1000, 0.008, seed)).outliers)
