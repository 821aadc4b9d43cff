"""What explain() finds, and what it does not invent."""

import html
import pickle
import re
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import EVERY, THREE, least_squares, linear, matrix, quietly

from cbireg import CBI, DataError, OptionError, cbi, compare, methods
from cbireg._explain.rules import _surprise


def with_extras(n=400, seed=0):
    """Clean data, with columns that the model does not use."""
    rng = np.random.default_rng([seed, 1])
    return linear(n, seed).assign(
        lab=rng.choice(list("ABCDEFGHIJKL"), n),
        humidity=rng.uniform(20, 90, n),
        shift=rng.integers(1, 4, n),
        taken=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.permutation(n), "D"),
    )


def moved(data, rows, by=12.0):
    return data.assign(y=data["y"] + by * np.asarray(rows))


def groups_of(data, formula=THREE, method=cbi):
    with quietly():
        return method(formula, data).explain(data).groups


def only_trait(data, rows, formula=THREE):
    groups = groups_of(data, formula)
    assert groups["members"].tolist() == [data.index[rows].tolist()]
    return groups.loc[1, "traits"]


@pytest.mark.parametrize(("n", "second"), [(300, 12), (300, -12), (1000, 25), (40_000, 12)])
@pytest.mark.parametrize("seed", range(3))
def test_two_causes_give_two_groups(n, second, seed):
    data = with_extras(n, seed)
    lab, damp = data["lab"] == "C", data["humidity"] > data["humidity"].quantile(0.94)
    damp &= ~lab
    unchecked = partial(cbi, check_values=False)  # or a far x1 may take the blame for its row
    groups = groups_of(moved(moved(data, lab), damp, second), method=unchecked)
    groups = groups[groups["size"] > n / 5000]  # chance rejects a few of very many rows
    assert len(groups) == 2
    found = {traits.split()[0]: set(rows) for traits, rows in groups[["traits", "members"]].values}
    both = data["humidity"] >= data["humidity"][damp].min()
    assert found["lab"] ^ set(data.index[lab]) <= set(data.index[lab & both])
    assert found["humidity"] ^ set(data.index[damp]) <= set(data.index[lab & both])
    assert groups["traits"].str.contains("lab = C").sum() == 1
    assert not groups["traits"].str.contains("shift|taken|index").any()


def test_a_rule_on_one_side_does_not_leak_into_the_other():
    data = with_extras(3000)
    high = (data["humidity"] > 65) & (data.index % 2 == 0) & (data["lab"] != "C")
    low = (data["lab"] == "C") & (data["humidity"] > 60)
    groups = groups_of(moved(moved(data, high), low, -12))
    assert groups["members"].tolist() == [data.index[rows].tolist() for rows in (high, low)]


def test_downweighted_rows_have_traits_too():
    data = with_extras(600)
    rare = data.index % 50 == 0
    data["y"] += rare * (3.9 - cbi(THREE, data).resid)
    why = cbi(THREE, data).explain(data.assign(make=np.where(rare, "rare", "common")))
    assert why.groups.empty and "make = rare" in str(why)


def test_a_group_is_told_in_the_users_units():
    data = linear(500).assign(size=np.exp(np.random.default_rng(1).normal(size=500) / 4))
    data.loc[:13, "size"] = np.linspace(30, 50, 14)
    res = cbi(THREE + " + np.log(size)", moved(data, data.index < 14, -20), check_values=False)
    why, kept = res.explain(), data["size"][14:]
    resid = (res.resid / res.scale)[:14].median()
    assert why.groups.loc[1, "resid"] == pytest.approx(resid)
    assert f"14 rows, {-resid:.2g}σ below the fit" in str(why)
    others = f"the others run from {kept.min():.3g} to {kept.max():.3g}"
    assert why.groups.loc[1, "traits"] == f"size 30 to 50, where {others}"


@pytest.mark.parametrize(
    "form",
    [lambda d: d, lambda d: d.astype(str), lambda d: d.dt.date, lambda d: d.dt.to_period("D")],
)
def test_a_run_of_dates(form):
    data = with_extras()
    rows = data["taken"].between("2020-03-01", "2020-03-20")
    data = moved(data, rows).assign(taken=form(data["taken"]))
    assert only_trait(data, rows).startswith("taken 2020-03-01 to 2020-03-20")


def test_the_index_is_searched():
    data = with_extras()
    run, lab = (data.index >= 100) & (data.index < 120), data["lab"] == "C"
    assert only_trait(moved(data, run), run).startswith("index 100 to 119")
    named = moved(data, run).set_axis([f"s{i}" for i in range(400)])
    assert "s100 to s119" in only_trait(named, run)
    nested = moved(data, lab).set_index(["lab", "taken"])
    assert only_trait(nested, lab.to_numpy()).startswith("lab = C")


@pytest.mark.parametrize("column", ["y", "x1"])
@pytest.mark.parametrize("count", [1, 12])
def test_a_code(column, count):
    data, rows = with_extras(), np.random.default_rng(2).permutation(400) < count
    data.loc[rows, column] = 999
    assert only_trait(data, rows).startswith(f"{column} = 999")
    assert "If 999 is a code" in str(cbi(THREE, data).explain())


def test_a_missing_value_or_several_levels():
    data, rows = with_extras(), np.random.default_rng(2).random(400) < 0.05
    gaps = moved(data, rows).assign(humidity=data["humidity"].mask(rows))
    assert only_trait(gaps, rows).startswith("humidity missing")
    labs = data["lab"].isin(["B", "K"])
    assert re.match("lab = (B or K|K or B),", only_trait(moved(data, labs), labs))


def test_two_conditions_at_once():
    data = with_extras(1500)
    rows = (data["shift"] == 2) & (data["humidity"] < 30)
    traits = only_trait(moved(data, rows), rows)
    assert "shift = 2" in traits and "humidity 20" in traits


@pytest.mark.parametrize(
    ("factor", "words"),
    [(10, "10 times too large"), (1000, "1,000 times too large"), (0.01, "100 times too small")],
)
@pytest.mark.parametrize("response", ["y", "np.log(y)"])
def test_a_slip_of_units(factor, words, response):
    data, rows = with_extras(), np.random.default_rng(2).random(400) < 0.04
    data["y"] = (data["y"] + 50) * np.where(rows, factor, 1)
    assert only_trait(data, rows, THREE.replace("y", response)) == f"y about {words}"


def test_a_shift_of_the_same_size_is_no_slip():
    data, rows = with_extras(), np.random.default_rng(2).random(400) < 0.08
    assert only_trait(moved(data.assign(y=data["y"] + 50), rows, 9 * 51), rows) == "nothing found"


@pytest.mark.parametrize("width", [2, 40])
def test_random_outliers_name_no_column(width):
    rng, named = np.random.default_rng(width), 0
    data = linear(150)
    data["y"] += (rng.random(150) < 0.12) * rng.choice([-10, 10, 30], 150)
    res = cbi(THREE, data)
    for _ in range(25):
        extras = {f"u{k}": rng.normal(size=150) for k in range(width // 2)}
        extras |= {f"u{k}f": rng.integers(2 + k, size=150).astype(str) for k in range(width // 2)}
        why = res.explain(data.assign(**extras))
        named += bool(re.search(r"u\d", str(why)))
    assert named <= 1 and "Nothing found that sets them apart" in str(why)


@given(st.integers(1, 60), st.integers(0, 200), st.integers(0, 60), st.integers(0, 900))
def test_the_bound_on_chance_is_safe_and_close(hits, misses, left, outside):
    cases, total = hits + left, hits + misses + left + outside
    bound = _surprise(hits, hits + misses, cases, total)
    exact = -stats.hypergeom.logsf(hits - 1, total, cases, hits + misses)
    assert bound == 0 or exact - 0.5 <= bound <= exact + 1e-6


def test_what_restates_the_response_is_no_explanation():
    data = linear(400).assign(y=lambda d: d["y"] + 20 * (d.index % 10 == 0))
    data = data.sort_values("y", ignore_index=True).assign(copy=lambda d: np.exp(d["y"]))
    assert groups_of(data)["traits"].tolist() == ["nothing found"]


def test_without_the_frame_only_the_model_is_searched():
    data = with_extras()
    data = moved(data, data["lab"] == "C")
    res = cbi(THREE, data)
    assert res.explain().groups["traits"].tolist() == ["nothing found"]
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.explain()) == str(res.explain())
    assert str(loaded.explain(data.iloc[::-1])) == str(res.explain(data))
    with pytest.raises(DataError, match="no row 0"):
        res.explain(data[1:])


def test_any_frame_and_any_column():
    data = with_extras()
    data = moved(data, data["lab"] == "C")
    data.loc[:9, "x2"] = np.nan
    odd = data.assign(
        lab=data["lab"].astype("category"),
        lists=[[1]] * 400,
        empty=None,
        mixed=[1, "a", None, 2.5] * 100,
        flag=pd.array([True, None] * 200),
        wait=pd.to_timedelta(data["shift"], "h"),
        zoned=data["taken"].dt.tz_localize("UTC"),
        wild=np.resize([np.inf, -np.inf, 1e300, 0], 400),
    )
    before = odd.copy()
    arrays = CBI(data["y"], data[["x1", "x2", "x3"]].assign(one=1.0)).fit()
    frames = [groups_of(odd), groups_of(pl.from_pandas(data)), arrays.explain(data).groups]
    for groups in frames:
        assert groups["traits"].tolist() == ["lab = C, shared by none of the others"]
    pd.testing.assert_frame_equal(odd, before)


@pytest.mark.parametrize("method", EVERY)
def test_every_method_puts_each_outlier_in_one_group(method):
    data = with_extras(200)
    res = method(THREE, data := moved(data, data["lab"] == "C", 20))
    why = res.explain(data)
    assert sorted(row for rows in why.groups["members"] for row in rows) == res.outliers.tolist()
    assert ("lab = C" in str(why)) == (method is not methods.ols)
    assert why.groups.columns.tolist() == ["size", "members", "resid", "traits"]


def test_several_responses_and_an_exact_fit():
    data = with_extras(200).assign(w=np.random.default_rng(5).normal(size=200))
    data = moved(data, data["lab"] == "C", -20)
    text = str(methods.cmr("w + " + THREE, data).explain(data))
    assert "below the fit, most of all in y" in text and "lab = C" in text
    with quietly():
        exact = cbi("y ~ x1", data := moved(data.assign(y=2 * data["x1"]), data["lab"] == "C", 7))
    assert re.search("rows, 7 above the fit\n  - lab = C", str(exact.explain(data)))


@pytest.mark.parametrize("weighted", [False, True])
def test_coefficients_if_a_group_were_kept(weighted):
    data = linear(100, bad=10).assign(w=np.linspace(1, 2, 100) if weighted else 1.0)
    res = methods.mm(THREE, data, weights="w" if weighted else None)
    why = res.explain()
    weights = res.weights.mask(data.index.isin(why.groups.loc[1, "members"]), 1) * data["w"]
    expected = least_squares(matrix(data), data["y"], weights)
    np.testing.assert_allclose(why.params_if_kept[1], expected, atol=1e-5)


def test_heavily_downweighted_rows_are_named():
    data = linear(200).rename(index={0: "odd one"})
    data.loc["odd one", "y"] += 3.9 - cbi(THREE, data).resid["odd one"]
    res = cbi(THREE, data)
    why = res.explain()
    assert why.groups.empty and "None of the 200 rows is rejected" in str(why)
    assert set(why.downweighted.index) == set(res.weights.index[res.weights < 0.25])
    assert f"odd one ({res.weights['odd one']:.2f}, +3." in str(why)


def test_users_text_stays_text():
    data = with_extras()
    data = moved(data, data["lab"] == "C").replace({"C": "<b>_$&"}).rename(columns={"lab": "<i>%"})
    why = cbi(THREE, data).explain(data)
    assert "<b>" not in why._repr_html_() and "<i>" not in why._repr_html_()
    assert "<i>% = <b>_$&" in html.unescape(why.as_html())
    assert not re.search(r"(?<!\\)[_$%#]|[<>σ]", why.as_latex())


def advised(data, formula=THREE, **options):
    """Return the terms that explain() advises, once each has been tried."""
    with quietly():
        why = cbi(formula, data, **options).explain(data)
        terms = re.findall(r"sound, add (.*?): a refit", " ".join(str(why).split()))
        for term in terms:
            assert len(cbi(f"{formula} + {term}", data, **options).outliers) < len(data) / 50
    return terms


@pytest.mark.parametrize("n", [400, 70_000])
def test_an_advised_term_brings_the_group_back(n):
    data = with_extras(n)
    assert advised(moved(data, data["lab"] == "C")) == ["C(lab)"]
    (step,) = advised(moved(data, data["humidity"] > 84))
    assert re.fullmatch(r"I\(humidity >= 84(\.\d+)?\)", step)


def test_no_term_is_advised_that_would_not_help():
    data = with_extras(900)
    some = (data["lab"] == "C") & (np.random.default_rng(3).random(900) < 0.4)
    assert "lab = C" in groups_of(moved(data, some)).loc[1, "traits"]
    assert not advised(moved(data, some))
    run = (data.index >= 100) & (data.index < 140)
    assert not advised(moved(data, run).assign(rownames=data.index + 1))


def skewed(n=2000):
    data = with_extras(n)
    return data.assign(y=np.exp(2 + 0.1 * data["x1"] + np.random.default_rng(4).normal(size=n)))


def test_a_smooth_tail_is_no_slip_and_its_rounded_log_no_cause():
    data = skewed()
    data["logged"] = np.log(data["y"] * np.random.default_rng(5).uniform(0.99, 1.01, 2000)).round(2)
    assert set(groups_of(data)["traits"]) == {"nothing found"}


@pytest.mark.parametrize("seed", range(4))
def test_top_earners_are_no_slip(seed):
    rng = np.random.default_rng(seed)
    pay = rng.lognormal(0, 1, 450) * (rng.random(450) < 0.7) + rng.normal(0, 0.5, 450)
    groups = groups_of(pd.DataFrame({"pay": pay, "treat": np.arange(450) % 2}), "pay ~ treat")
    assert len(groups) and not groups["traits"].str.contains("times too").any()


def test_a_slip_under_a_log_with_a_base():
    data, rows = with_extras(), np.random.default_rng(2).random(400) < 0.04
    data["y"] = (data["y"] + 50) * np.where(rows, 100, 1)
    assert only_trait(data, rows, THREE.replace("y", "log(y, 2)")) == "y about 100 times too large"


@pytest.mark.parametrize("top", [19.99, 80])
def test_a_ceiling_is_at_the_maximum_and_quoted_as_it_is(top):
    data = with_extras()
    data["y"] = 10 + 2.5 * data["x1"] + 0.3 * data["x2"]
    data.loc[data.index % 40 == 0, "y"], data.loc[1, "y"] = 19.99, top
    with quietly():
        text = str(cbi("y ~ x1", data).explain())
    assert "y = 19.99" in text
    assert ("ceiling" in text) == (top == 19.99)


def test_leftover_rows_get_no_trait_by_default():
    data, rng = with_extras(3000), np.random.default_rng(6)
    data["black"] = np.where(rng.random(3000) < 0.5, "yes", "no")
    groups = groups_of(moved(data, rng.random(3000) < np.where(data["black"] == "yes", 0.2, 0.02)))
    assert groups["traits"].str[:11].tolist() == ["black = yes", "nothing fou"]


@pytest.mark.parametrize("formula", [THREE, "I(2 * y) ~ I(2 * x1)"])
def test_a_frame_in_another_order_is_refused(formula):
    data = with_extras()
    res = cbi(formula, data := moved(data, data["lab"] == "C", 20))
    other = data.sort_values("humidity", ignore_index=True)
    for fit in (res, pickle.loads(pickle.dumps(res))):
        assert "lab = C" in str(fit.explain(data.astype({"x1": "float32"})))
        for frame in (other, pl.from_pandas(other)):
            with pytest.raises(DataError, match="not the frame that was fitted"):
                fit.explain(frame)


def nations():
    nation, year = np.divmod(np.arange(360), 12)
    data = linear(360).assign(id=nation, nation=[f"N{k}" for k in nation], year=1960 + 4 * year)
    return moved(data, data["id"].isin([2, 7]) & (year % 4 == 0), 15)


@pytest.mark.parametrize(("unit", "name"), [("nation", "N2 1976"), ("id", "id 2 1976")])
def test_rows_of_a_panel_are_named_by_their_levels(unit, name):
    data = nations()
    res = cbi(THREE, data, absorb=["year", unit])
    why = res.explain(data.assign(rownames=data.index + 1))
    assert name in str(compare([res])) and "index" not in why.groups.loc[1, "traits"]
    assert res.outliers.tolist() == [24, 28, 32, 84, 88, 92] == why.groups.loc[1, "members"]
    assert name in str(res.summary()) and name in str(why) and "add" not in str(why)
    assert re.match(f"{unit} = N?[27] or N?[27],", why.groups.loc[1, "traits"])
    figure = res.plot_residuals()
    assert any(name[:-4] in t.get_text() or "7 19" in t.get_text() for t in figure.axes[0].texts)
    plt.close(figure)


@pytest.mark.parametrize(
    "plot", ["weights", "outlier_map", "fit", "residuals", "qq", "partial", "diagnostics"]
)
def test_plots_colour_by_the_groups_of_an_explanation(plot):
    data = with_extras()
    lab, damp = data["lab"] == "C", (data["humidity"] > 86) & (data["lab"] != "C")
    res = cbi(THREE, data := moved(moved(data, lab), damp))
    figure = getattr(res, f"plot_{plot}")(explanation=res.explain(data))
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    texts = [text.get_text() for legend in legends for text in legend.get_texts()]
    assert f"group 1 ({lab.sum()})" in texts and f"group 2 ({damp.sum()})" in texts
    plt.close(figure)
    with pytest.raises(OptionError, match="this fit's explain"):
        getattr(res, f"plot_{plot}")(explanation=methods.ols(THREE, data).explain())


def test_a_group_within_one_absorbed_level_names_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"firm": np.arange(600) // 12, "x": rng.normal(size=600)})
    data["y"] = data["x"] + data["firm"] + rng.normal(size=600)
    data.loc[24:27, "y"] += 15
    said = str(cbi("y ~ x", data, absorb="firm").explain(data))
    assert "All belong to firm = 2, which has 12 rows." in said
    data.loc[[26, 27], "y"] -= 15
    data.loc[100::100, "y"] += 15
    assert "All belong" not in str(cbi("y ~ x", data, absorb="firm").explain())
