"""Which value is wrong, and why. The right answers are the values before they were spoilt."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EVERY, SEVERAL, THREE, linear

import cbireg
from cbireg import CBI, OptionError, cbi, methods

pytestmark = pytest.mark.filterwarnings("ignore::cbireg.FitWarning")
MODEL = "weight ~ height + age + sex"
COLUMNS = ["row", "variable", "value", "expected", "cause", "mended"]


def people(n=300, seed=0):
    rng = np.random.default_rng(seed)
    sex = rng.choice(["F", "M"], n)
    height = (164 + 12 * (sex == "M") + rng.normal(0, 6, n)).round()
    age = rng.integers(18, 70, n).astype(float)
    weight = (0.8 * height - 75 + 0.1 * age + 6 * (sex == "M") + rng.normal(0, 3, n)).round(1)
    return pd.DataFrame({"weight": weight, "height": height, "age": age, "sex": sex})


def named(res):
    found = res.suspect_values()
    return found[found["cause"] != "unknown"].set_index(["row", "variable"])


def text(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("variable", ["weight", "height", "age"])
@pytest.mark.parametrize("factor", [10, 100, 0.1])
def test_a_shifted_decimal_point(variable, factor):
    true = people()
    data = true.copy()
    data.loc[7, variable] *= factor
    res = cbi(MODEL, data)
    if 7 not in res.outliers:  # an age of 4 for 40 does no harm
        assert (variable, factor) == ("age", 0.1)
        return
    line = named(res).loc[7, variable]
    assert list(named(res).index) == [(7, variable)] and line["cause"] == "typo"
    assert line["mended"] == true.loc[7, variable] and line["value"] == data.loc[7, variable]


def test_exchanged_digits_and_a_lost_sign():
    data = people()
    data.loc[3, ["height", "weight", "sex", "age"]] = 618, 63.0, "F", 40
    data.loc[9, "weight"] *= -1
    found = named(cbi(MODEL, data))
    assert found["mended"].to_dict() == {(3, "height"): 168, (9, "weight"): -data.loc[9, "weight"]}


def test_two_columns_swapped():
    true = people()
    data = true.copy()
    data.loc[11, ["height", "weight"]] = true.loc[11, ["weight", "height"]].to_numpy()
    res = cbi(MODEL, data)
    found = named(res).loc[11]
    assert found["mended"].to_dict() == true.loc[11, ["height", "weight"]].to_dict()
    assert set(found["cause"]) == {"swap"}
    assert found["expected"].to_numpy() == pytest.approx(found["mended"].to_numpy(), abs=10)
    assert "in row 11, height = " in text(res.summary()) and "look swapped" in text(res.summary())
    assert res.explain().groups.loc[1, "traits"] == "height and weight look swapped"


@pytest.mark.parametrize("offset", [0, 50])
def test_a_swap_is_found_among_more_pairs_than_are_tried(offset, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 30))).add_prefix("x")
    data["y"] = data.sum(axis=1) + 9 * data["x28"] + rng.normal(0, 0.3, 400)
    rows = data.index[(data["x28"] - data["x29"]).abs() > 1.5][:20]
    data["x29"] += offset  # Without one, the swapped values stay within their columns' ranges.
    data.loc[rows, ["x28", "x29"]] = data.loc[rows, ["x29", "x28"]].to_numpy()
    found = named(cbi("y ~ .", data))
    assert set(found["cause"]) == {"swap"}
    assert set(found.index) <= {(row, name) for row in rows for name in ("x28", "x29")}
    monkeypatch.setattr("cbireg._causes.repairs._MOST_PAIRS", np.inf)
    pd.testing.assert_frame_equal(found, named(cbi("y ~ .", data)))


def test_two_other_units_are_two_groups_and_no_advice_on_weights():
    data = people(600).assign(height=lambda d: d["height"] / 2.54)
    data.loc[:59, "height"] *= 2.54
    data.loc[60:109, "height"] /= 12
    res = cbi("height ~ sex", data)
    found = named(res)
    assert set(found["cause"]) == {"unit"} and len(found) >= 105
    true = people(600)["height"][:110].loc[found.index.get_level_values("row")] / 2.54
    assert found["mended"].to_numpy() == pytest.approx(true.to_numpy())
    assert res.explain().groups["traits"][:2].tolist() == [
        "height about 2.54 times too large, perhaps centimetres among inches",
        "height about 12 times too small, perhaps feet or years among inches or months",
    ]
    assert "weights=" not in text(res.explain()) + text(res.summary())


def test_an_unfamiliar_factor_is_estimated():
    data = people()
    data.loc[:29, "weight"] *= 17
    found = named(cbi(MODEL, data))
    assert len(found) == 30
    assert (found["value"] / found["mended"]).to_numpy() == pytest.approx(17, rel=0.03)


def test_fahrenheit_among_celsius():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"heat": rng.uniform(5, 30, 200).round(1)})
    data["sales"] = 100 + 8 * data["heat"] + rng.normal(0, 10, 200)
    true = data["heat"][:15].copy()
    data.loc[:14, "heat"] = 32 + 1.8 * true
    assert named(cbi("sales ~ heat", data))["mended"].to_numpy() == pytest.approx(true.to_numpy())


def test_a_variable_inside_a_product_with_errors_that_grow():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(3, 7, (3000, 3)).round(2), columns=["a", "b", "c"])
    data["volume"] = data.prod(axis=1) * rng.normal(1, 0.015, 3000)
    true = data["b"][[5, 50]]
    data.loc[[5, 50], "b"] *= 10
    res = cbi("volume ~ I(a * b * c)", data)
    assert len(res.outliers) > 5
    assert named(res)["mended"].to_dict() == {(row, "b"): true[row] for row in true.index}
    assert named(res)["expected"].to_numpy() == pytest.approx(true.to_numpy(), rel=0.05)
    assert [5, 50] in res.explain().groups["members"].tolist()


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(weight) ~ np.log(height) + age + sex",
        "np.sqrt(weight) ~ bs(height, df=4) + C(sex) * age",
        "center(weight) ~ poly(height, 2) * sex + I(age > 40)",
        "I(weight / age) ~ I(height / age) + I(1 / age) + sex:I(1 / age)",
    ],
)
@pytest.mark.parametrize("variable", ["weight", "height"])
def test_the_variables_are_found_behind_transforms_also_in_a_saved_fit(formula, variable):
    true = people()
    data = true.copy()
    data.loc[7, variable] *= 10
    data.loc[20, "age"] = np.nan
    res = cbi(formula, data)
    line = named(res).loc[7, variable]
    assert line["mended"] == true.loc[7, variable]
    assert line["expected"] == pytest.approx(true.loc[7, variable], abs=12)
    res.save(file := io.BytesIO())
    loaded = cbireg.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.suspect_values(), res.suspect_values())


def test_the_expected_response_is_the_fit_in_its_own_units():
    data = people()
    data.loc[4, "weight"] += 31
    for response, undo in (("weight", float), ("np.log(weight)", np.exp)):
        res = cbi(f"{response} ~ height + age + sex", data)
        line = res.suspect_values().set_index("row").loc[4]
        assert (line["variable"], line["cause"]) == ("weight", "unknown")
        assert line["expected"] == pytest.approx(undo(res.fittedvalues[4]))
        assert f"weight is {data.loc[4, 'weight']:g}, and the fit" in text(res.explain())


def test_the_expected_regressor_is_its_regression_on_all_the_other_values():
    data = people(3000)
    data.loc[:19, "height"] = 999
    found = named(cbi(MODEL, data))
    assert set(found["cause"]) == {"code"} and found["mended"].isna().all()
    naive = methods.ols("height ~ weight + age + sex", data[20:]).predict(data[:20])
    assert found["expected"].to_numpy() == pytest.approx(naive.to_numpy(), abs=0.6)


def test_a_row_with_two_wrong_values():
    data = people()
    data.loc[:5, "age"] = 999
    data.loc[0, "weight"] *= 10
    assert named(cbi(MODEL, data)).loc[0, "cause"].to_dict() == {"age": "code", "weight": "typo"}


@pytest.mark.parametrize("method", EVERY)
def test_every_method(method):
    data = people().set_axis([f"p{i}" for i in range(300)])
    data.loc["p7", "weight"] *= 10
    data.loc[["p1", "p2", "p3"], "weight"] = -99
    before = data.copy()
    res = method("weight ~ height + age", data)
    found = res.suspect_values()
    assert found.columns.tolist() == COLUMNS and set(found["row"]) == set(res.outliers)
    if method is not methods.ols:
        causes = named(res)["cause"].droplevel(1).to_dict()
        assert causes == {"p1": "code", "p2": "code", "p3": "code", "p7": "typo"}
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"freq_weights": "w"},
        {"sampling_weights": "w"},
        {"absorb": "town"},
        {"absorb": ["town", "w"], "weights": "w"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "town"}},
        {"check_values": False},
        {"variant": "published"},
    ],
)
def test_crossed_with_the_options(options):
    true = people().assign(w=[1, 2, 3] * 100, town=np.arange(300) // 10)
    true["weight"] += 2 * true["town"] * ("absorb" in options)
    data = true.copy()
    data.loc[7, "height"] *= 10
    data.loc[150, "weight"] /= 10
    found = named(cbi(MODEL, data, **options))["mended"].to_dict()
    assert found == {cell: true.loc[cell] for cell in [(7, "height"), (150, "weight")]}


def test_arrays_and_an_exact_fit():
    x = np.column_stack([np.ones(40), np.arange(20.0, 60), np.arange(40) % 7 + 10])
    y = x @ [5, 2, 1]
    y[3] *= 10
    assert named(CBI(y, x).fit())["mended"].to_dict() == {(3, "y"): y[3] / 10}


@pytest.mark.parametrize("method", SEVERAL)
def test_several_responses_are_refused_but_explained(method):
    data = people()
    data.loc[:9, "weight"] *= 100
    res = method("weight + height ~ age + sex", data)
    with pytest.raises(OptionError, match="suspect_values needs a fit to one response"):
        res.suspect_values()
    assert "weight about 100 times too large" in res.explain().groups["traits"].tolist()


@pytest.mark.parametrize("kind", ["long tails", "skewed", "curve", "shifted", "growing"])
def test_sound_rows_seldom_get_a_cause(kind):
    rejected = caused = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, z, e = rng.lognormal(3, 0.6, 400).round(1), rng.normal(50, 9, 400), rng.normal(size=400)
        errors = {
            "long tails": 4 * rng.standard_t(1.5, 400),
            "skewed": 5 * np.exp(1.3 * e),
            "curve": e + 0.04 * x**2,
            "shifted": 3 * e + 90 * (np.arange(400) < 50),
            "growing": e * x**2 / 100,
        }[kind]
        res = cbi("y ~ x + z", {"y": (20 + x + z + errors).round(1), "x": x, "z": z.round()})
        rejected, caused = rejected + len(res.outliers), caused + len(named(res))
    assert rejected > 50 and caused <= 0.02 * rejected


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_order_of_the_rows_does_not_matter(seed):
    data = people(120, seed)
    data.loc[:2, "height"] *= 10
    data.loc[3:12, "weight"] *= 2.20462
    first, second = (
        cbi(MODEL, rows).suspect_values().set_index(["row", "variable"]).sort_index()
        for rows in (data, data.sample(frac=1, random_state=seed))
    )
    pd.testing.assert_frame_equal(first, second)


def test_explain_extends_a_cause_from_a_sample_to_all_its_rows():
    data = people(30_000)
    data.loc[:5999, "weight"] *= 2.20462
    groups = cbi(MODEL, data).explain().groups
    assert groups.loc[1, "traits"].startswith("weight about 2.2 times too large, perhaps pounds")
    assert groups.loc[1, "size"] > 5990 and max(groups.loc[1, "members"]) < 6000


def test_many_kinds_of_typo_make_one_group():
    data = people()
    for row, (name, factor) in enumerate([("weight", 10), ("weight", 0.1), ("height", 10)] * 2):
        data.loc[row, name] *= factor
    data.loc[6, "height"] /= 10
    groups = cbi(MODEL, data).explain().groups
    assert groups["members"].tolist() == [[*range(7)]]
    assert f"in row 6, height = {data.loc[6, 'height']:g} is probably" in groups.loc[1, "traits"]


# The words of warnings and summaries.


def wings():
    rng = np.random.default_rng(0)
    wing = rng.uniform(150, 450, 150).round()
    data = pd.DataFrame({"wing": wing, "mass": wing**2.7 / 1e4 * rng.lognormal(0, 0.05, 150)})
    return data


def test_no_curve_is_advised_for_typos():
    data = wings()
    data.loc[:5, "wing"] /= 10
    res = methods.mm("np.log(mass) ~ np.log(wing)", data)
    assert not res.warnings and "wing about 10 times too small (6 rows)" in text(res.summary())


@pytest.mark.parametrize("seed", range(2))
def test_no_transform_is_advised_for_a_tail_that_another_unit_accounts_for(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(3, 0.8, 400).round(1)
    data = pd.DataFrame({"x": x, "y": (3 * x + rng.normal(0, 5, 400)).round(1)})
    data.loc[:79, "x"] /= 2.54
    res = cbi("y ~ x", data)
    assert not res.warnings and "x about 2.54 times too small" in text(res.summary())


def test_a_bend_is_told_with_counts_and_in_the_variables_own_units():
    data = wings()
    data["mass"] *= np.exp(np.maximum(200 - data["wing"], 0) / 30)
    for term, end in (("np.log(wing)", "low"), ("I(1 / wing)", "low")):
        res = cbi(f"np.log(mass) ~ {term}", data if "log" in term else data.eval(_FLATTEN))
        (warning,) = [each for each in res.warnings if "gather" in each]
        limit = float(warning.split("from ")[1].split()[0])
        assert f"{end} end of wing" in warning and 150 < limit < 200
        rows = data["wing"] <= limit
        assert f"({(res.sresid[rows] > 4.685).sum()} of {rows.sum()} rows, against" in warning


_FLATTEN = "mass = mass / wing**2.7 * exp(-300 / wing)"


def test_the_summary_says_where_contradicted_rows_lie():
    data = linear(100, bad=10, shift=(8, 8), spread=0.2)
    res = cbi(THREE, data.assign(x1=data["x1"].round(2)), check_values=False)
    assert "contradicted by the other rows" in res.activation["reason"].tolist()
    low, high = data["x1"][:10].round(2).agg(["min", "max"])
    assert f"lie apart in x1 {low:g} to {high:g} (10 rows)" in text(res.summary())


def test_a_pair_of_levels_is_named():
    data = pd.MultiIndex.from_product([list("ABCDE"), list("uvwx"), range(6)]).to_frame(index=False)
    data.columns = ["lab", "specimen", "run"]
    data["y"] = np.random.default_rng(0).normal(size=120)
    data.loc[(data["lab"] == "D") & (data["specimen"] == "v"), "y"] += 12
    traits = cbi("y ~ lab + specimen", data).explain(data).groups.loc[1, "traits"]
    assert traits.startswith("lab = D with specimen = v, shared by none of the others")


def test_a_constant_fit_has_no_spread_that_grows_with_it():
    data = {"y": np.random.default_rng(0).lognormal(6, 0.7, 140).round()}
    assert not any("spread" in each for each in cbi("y ~ 1", data).warnings)
