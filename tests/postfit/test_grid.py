"""The reference grid takes each variable as the design coded it, and in its fitted type."""

import datetime
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import quietly

from cbireg import DataError, FitWarning, OptionError, cbi, methods

TIMES = {
    "seconds": ("pd.to_numeric(t)", lambda days: dates(days, "s")),
    "microseconds": ("pd.to_numeric(t)", lambda days: dates(days, "us")),
    "nanoseconds": ("pd.to_numeric(t)", lambda days: dates(days, "ns")),
    "1500": ("pd.to_numeric(t)", lambda days: dates(days, "s", "1500-03-01")),
    "zoned": ("pd.to_numeric(t)", lambda days: dates(days, "us").dt.tz_localize("Asia/Tokyo")),
    "arrow": ("pd.to_numeric(t.astype('int64[pyarrow]'))", lambda days: arrow(days)),
    "date objects": ("t.map(datetime.date.toordinal)", lambda days: dates(days, "s").dt.date),
    "duration": ("t.dt.total_seconds()", lambda days: pd.to_timedelta(days, "D")),
    "whole days": ("t.dt.days", lambda days: pd.to_timedelta(days, "D")),
    "duration objects": (
        "t.map(lambda d: d.days)",
        lambda days: pd.Series([datetime.timedelta(d) for d in days], dtype=object),
    ),
}


def dates(days, unit, start="2020-01-01"):
    return pd.Series((np.datetime64(start) + days.to_numpy()).astype(f"M8[{unit}]"))


def arrow(days):
    return dates(days, "us").astype("timestamp[us][pyarrow]")


def table(seed=0, n=120):
    """Return a frame whose ``days`` have the whole mean 50."""
    rng = np.random.default_rng(seed)
    half = rng.integers(0, 101, n // 2)
    data = pd.DataFrame({"a": rng.permutation(np.resize(list("pqr"), n))})
    data = data.assign(days=np.r_[half, 100 - half], age=rng.integers(1, 90, n))
    data = data.assign(x=rng.uniform(1, 9, n), z=rng.normal(size=n), k=rng.integers(1, 4, n))
    return data.assign(y=data.eval("days / 20 + age / 10 + x * (a == 'q')") + rng.normal(size=n))


@pytest.mark.parametrize("kind", TIMES)
def test_a_time_in_a_numeric_term_is_a_count_of_days(kind):
    term, make = TIMES[kind]
    data = table().assign(t=lambda data: make(data["days"]))
    timed, plain = (methods.ols(f"y ~ a * center({code})", data) for code in (term, "days"))
    for at, count in [(None, None), ({"t": data["t"][3]}, {"days": data["days"][3]})]:
        np.testing.assert_allclose(
            timed.marginal_means("a", at=at).table, plain.marginal_means("a", at=count).table
        )
    np.testing.assert_allclose(
        timed.marginal_slopes("t", by="a").table, plain.marginal_slopes("days", by="a").table
    )
    assert "per day" in str(timed.marginal_slopes("t"))
    with pytest.raises(OptionError, match=r"at needs (dates|durations) for 't'"):
        timed.marginal_means("a", at={"t": 3})


@pytest.mark.parametrize("fitted", ["s", "us", "ns"])
def test_equal_times_in_another_unit_or_zone_predict_the_same(fitted):
    data = table()
    day = dates(data["days"], fitted).dt.tz_localize("Asia/Tokyo") + pd.to_timedelta(data["k"], "h")
    data = data.assign(t=day.dt.as_unit(fitted), wait=pd.to_timedelta(data["age"], "h"))
    res = methods.ols("y ~ pd.to_numeric(t) + t.dt.hour + pd.to_numeric(wait)", data)
    for unit in ("s", "ms", "ns"):
        t = day.dt.as_unit(unit).dt.tz_convert("UTC")
        new = pd.DataFrame({"t": t, "wait": data["wait"].dt.as_unit(unit)})
        np.testing.assert_allclose(res.predict(new), res.fittedvalues)
    with pytest.raises(DataError, match="'wait' held durations"):
        res.predict(data.assign(wait="soon"))


def test_the_hour_of_a_time_survives_the_grid():
    data = table().assign(t=lambda d: dates(d["days"], "ns") + pd.to_timedelta(d["k"] + 9, "h"))
    res = methods.ols("y ~ a + C(t.dt.hour)", data)
    rows = pd.DataFrame(product("pqr", data["t"].unique()), columns=["a", "t"])
    expected = res.predict(rows).groupby(rows["a"]).mean()
    np.testing.assert_allclose(res.marginal_means("a").table["mean"], expected)


# Each term, with its variable and whether the design codes it as a factor.
TERMS = {
    "x": [("x", False), ("np.log(x)", False), ("bs(x, df=4)", False), ("I(x > 4)", True)],
    "age": [
        ("pd.cut(age, [0, 30, 60, 90])", True),
        ("C(age // 30)", True),
        ("np.where(age < 40, 'young', 'old')", True),
        ("age + I(age > 50)", False),
        ("age + C(age > 50)", True),
        ("poly(age, 2)", False),
    ],
    "day": [
        ("pd.to_numeric(day)", False),
        ("C(day.dt.quarter)", True),
        ("I(day > '2020-02-10')", True),
    ],
    "wait": [("wait.dt.total_seconds()", False), ("I(wait.dt.days > 0)", True)],
    "k": [("C(k)", True), ("k.astype(str)", True), ("I(k**2)", False)],
}


@settings(max_examples=20)
@given(st.data(), st.integers(0, 99), st.sampled_from(["s", "ms", "us", "ns"]))
def test_a_mean_is_the_average_prediction_on_a_grid_built_by_hand(data, seed, unit):
    frame = table(seed)
    frame["day"] = dates(frame["days"], unit)
    frame["wait"] = pd.to_timedelta(frame["age"], "h").dt.as_unit(unit)
    names = data.draw(st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=2, unique=True))
    terms = {name: data.draw(st.sampled_from(TERMS[name])) for name in names}
    joint = data.draw(st.sampled_from([" + ", " * "]))
    formula = "y ~ a" + joint + f"({' + '.join(code for code, _ in terms.values())})"
    res = methods.ols(formula, frame, collinear="drop")
    values = [
        frame[n].unique() if is_cut else [frame[n].mean()] for n, (_, is_cut) in terms.items()
    ]
    rows = pd.DataFrame(product("pqr", *values), columns=["a", *names])
    found = res.marginal_means("a").table["mean"]
    if not res._fit.design.aliases:
        with quietly():
            np.testing.assert_allclose(found, res.predict(rows).groupby(rows["a"]).mean(), 1e-6)


def test_several_cut_numbers_need_no_grid_of_all_their_values():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(3000, 4)), columns=list("uvwy")).assign(
        a=["p", "q"] * 1500
    )
    res = methods.ols("y ~ a * I(u > 0) * I(v > 1) * I(w > -1)", data)
    rows = pd.DataFrame(product("pq", *[[-2, 2]] * 3), columns=list("auvw"))
    above = (data[list("uvw")] > [0, 1, -1]).mean()
    shares = np.where(rows[list("uvw")] > 0, above, 1 - above).prod(axis=1)
    expected = (res.predict(rows) * shares).groupby(rows["a"]).sum()
    np.testing.assert_allclose(res.marginal_means("a").table["mean"], expected)


@pytest.mark.parametrize("dtype", [bool, int])
@pytest.mark.parametrize("drop_first", [True, False])
def test_dummies_are_averaged_as_their_factor_is(dtype, drop_first):
    data = table().assign(g=lambda data: data["age"] // 13)[["y", "a", "x", "g"]]
    wide = pd.get_dummies(data, columns=["g"], drop_first=drop_first, dtype=dtype)
    with quietly():
        res, factor = cbi("y ~ .", wide, collinear="drop"), cbi("y ~ a + x + C(g)", data)
    means = res.marginal_means("a")
    np.testing.assert_allclose(means.table["mean"], factor.marginal_means("a").table["mean"], 1e-4)
    assert "(7 levels)" in " ".join(str(means).split())
    expected = factor.marginal_means("g").table.loc[3, "mean"]
    assert res.marginal_means("g_3").table["mean"].iloc[1] == pytest.approx(expected, 1e-4)
    held = res.marginal_means("a", at={"g_3": 1})
    assert held.table["mean"].mean() == pytest.approx(expected, 1e-4)
    with pytest.warns(FitWarning, match="dummies of one factor"):
        res.marginal_means("g_3", by="g_4")


def test_dummies_are_known_by_their_names_or_by_never_meeting():
    row = np.arange(120)
    data = table()[["y", "a"]].assign(g=np.minimum(row // 2, 3), h=row % 3 * (row > 50))
    expected = methods.ols("y ~ a + C(g) + C(h)", data).marginal_means("a").table
    wide = pd.get_dummies(data, columns=["g", "h"]).drop(columns=["g_3", "h_0"])
    np.testing.assert_allclose(methods.ols("y ~ .", wide).marginal_means("a").table, expected)
    data = data.assign(g=row % 4).drop(columns="h")
    wide = data.drop(columns="g").assign(**{n: data["g"] == k for k, n in enumerate("nes")})
    fits = methods.ols("y ~ .", wide), methods.ols("y ~ a + C(g)", data)
    np.testing.assert_allclose(*(fit.marginal_means("a").table for fit in fits))


def test_two_rare_dummies_that_happen_not_to_meet_are_no_factor():
    data = table().assign(u=lambda d: 1 * (d.index < 6), v=lambda d: 1 * (d.index > 113))
    res = methods.ols("y ~ a + u + v", data)
    expected = res.predict({"a": list("pqr"), "u": 0.5, "v": 0.5})
    np.testing.assert_allclose(res.marginal_means("a").table["mean"], expected)


@pytest.mark.parametrize("levels", [[2459000.5, 2459001.5, 2459002.5], [0.3, 0.1 + 0.2, 1 / 3]])
def test_distinct_levels_have_distinct_labels(levels):
    data = table().assign(night=lambda data: np.take(levels, data["k"] - 1))
    means = methods.ols("y ~ C(night)", data).marginal_means("night")
    pairs = [tuple(map(float, pair.split(" - "))) for pair in means.pairwise().index]
    low, middle, high = sorted(levels)
    assert pairs == [(low, middle), (low, high), (middle, high)]
