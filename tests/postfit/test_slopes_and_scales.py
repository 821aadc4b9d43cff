"""Marginal slopes, and means on the response's own scale: against R's emmeans, and by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import effects_reference, quietly, thin_sandwich, without_a_cell

from cbireg import FitWarning, OptionError, cbi, methods

PEER, DATA = effects_reference()
LINES = "y ~ a * b * x + z"
SLOPES = {
    "lines": (LINES, {}, {"by": "a"}),
    "cells": (LINES, {}, {"by": ["a", "b"]}),
    "curves": ("y ~ a * (x + I(x**2)) + np.log(x):z + male:x", {}, {"by": "a"}),
    "spline": ("y ~ b * bs(x, df=4)", {}, {"by": "x", "at": {"x": [2, 7]}}),
    "weighted": ("y ~ a * x", {"weights": "w"}, {"by": "a"}),
    "hc3": (LINES, {"cov_type": "HC3"}, {"by": "a"}),
    "firms": ("y ~ a * x", {"absorb": "firm"}, {"by": "a"}),
}
SCALES = {
    "log": ["np.log(y)", "log(y, 3)", "I(100 * log(y / 7))", "I(-np.log(y) / np.log(5))", "ln(y)"],
    "log10": ["np.log10(y)"],
    "log2": ["log2(Q('y'))"],
    "log1p": ["np.log1p(y)", "np.log(1 + y)"],
    "sqrt": ["np.sqrt(y)", "I(y**0.5)", "np.power(y, 1 / 2)"],
    "reciprocal": ["I(1 / y)", "I(y**-1.0)", "np.reciprocal(y)"],
}
OPTIONS = [
    {"weights": "w"},
    {"freq_weights": "w"},
    {"sampling_weights": "w"},
    {"absorb": "dose"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
]
ln, log10 = np.log, np.exp  # a function is known by what it is, and not by its name


@pytest.mark.parametrize("name", SLOPES)
@thin_sandwich
def test_slopes_of_ols_equal_emtrends(name):
    formula, options, asked = SLOPES[name]
    slopes, peer = (
        methods.ols(formula, DATA, **options).marginal_slopes("x", **asked),
        PEER["slopes"],
    )
    expected = pd.DataFrame({key: peer[name][key] for key in ("slope", "std_err", "ci_lower")})
    np.testing.assert_allclose(slopes.table[expected.columns], expected, atol=1e-6)
    expected = pd.DataFrame(peer[name]["pairs"])
    np.testing.assert_allclose(slopes.pairwise()[expected.columns], expected, atol=1e-6)


@pytest.mark.parametrize("options", OPTIONS)
@thin_sandwich
def test_a_slope_is_a_contrast_and_a_ratio_its_exponential(options):
    with quietly():
        res = cbi("np.log(y) ~ a * x + I(x**2)", DATA, **options)
        slopes = res.marginal_slopes("x", by="a", at={"x": 3})
        test = res.t_test(
            pd.Series({"x": 1, "I(x ** 2)": 6, "a[T.q]:x": 1})
            .reindex(res.params.index, fill_value=0)
            .to_numpy()
        )
        ratios = res.marginal_means("a", at={"x": 0}, original_scale=True).pairwise("none")
    expected = [test.effect.item(), test.sd.item(), *test.conf_int()[0]]
    np.testing.assert_allclose(slopes.table.loc["q"], expected)
    expected = np.exp([-res.params["a[T.q]"], *-res.conf_int().loc["a[T.q]"].to_numpy()[::-1]])
    np.testing.assert_allclose(ratios.loc["p / q", ["ratio", "ci_lower", "ci_upper"]], expected)


def test_a_slope_at_the_end_of_a_wide_range_at_a_jump_and_far_from_zero():
    data = DATA.assign(u=10 ** (DATA["x"] - 5), stamp=1.7e9 + 60 * DATA["x"])
    res = methods.ols("y ~ np.log(u)", data)
    ends = np.array([data["u"].min(), data["u"].max()])
    found = res.marginal_slopes("u", by="u", at={"u": ends}).table["slope"]
    np.testing.assert_allclose(found, res.params.iloc[1] / ends, rtol=1e-5)
    res = methods.ols("y ~ x + I(x > 3) + I(1 * (x >= 5))", data)
    for at in (None, {"x": [3, 5]}):
        assert res.marginal_slopes("x", at=at).table.loc["x", "slope"] == pytest.approx(
            res.params["x"]
        )
    res = methods.ols("y ~ x + I(x**2) + I(x > 3)", data)
    expected = res.params["x"] + 2 * res.params["I(x ** 2)"] * data["x"].mean()
    assert res.marginal_slopes("x").table["slope"].item() == pytest.approx(expected)
    res = methods.ols("y ~ stamp + z", data)
    assert res.marginal_slopes("stamp").table["slope"].item() == pytest.approx(res.params["stamp"])
    res, top = methods.ols("y ~ bs(x, df=4)", data), data["x"].max()
    near = np.diff(res.predict({"x": [top - 1e-6, top]})) / 1e-6
    np.testing.assert_allclose(res.marginal_slopes("x", at={"x": top}).table["slope"], near, 1e-4)


def test_slopes_of_arrays_of_several_responses_and_of_an_empty_cell():
    res = methods.OLS(DATA["y"], DATA[["x", "z"]].assign(const=1.0)).fit()
    assert res.marginal_slopes("z").table["std_err"].item() == pytest.approx(res.bse["z"])
    res = methods.ols("y + z ~ a + x", DATA)
    slope = res.marginal_slopes("x", response="z").table["slope"].item()
    assert slope == pytest.approx(res.params.loc["x", "z"])
    res = methods.ols("y ~ a * b * x", without_a_cell(DATA), collinear="drop")
    slopes = res.marginal_slopes("x", by="a")
    assert slopes.table["slope"].isna().tolist() == [False, False, True]
    assert str(pickle.loads(pickle.dumps(slopes))) == str(slopes)


def test_what_has_no_slope():
    res = methods.ols("y ~ a + pd.cut(x, [0, 5, 9]) + I(w // 2)", DATA)
    for name in ("a", "x"):
        with pytest.raises(OptionError, match=f"'{name}' is a factor in this model"):
            res.marginal_slopes(name)
    with pytest.warns(FitWarning, match="move only in steps"):
        slopes = res.marginal_slopes("w")
    with pytest.raises(OptionError, match="by="):
        slopes.pairwise()


@pytest.mark.parametrize(("name", "code"), [(k, code) for k in SCALES for code in SCALES[k]])
def test_the_original_scale_of_ols_equals_emmeans(name, code):
    means = methods.ols(f"{code} ~ a * b + x", DATA).marginal_means("a", original_scale=True)
    peer = dict(PEER["original"][name])
    pairs = dict(peer.pop("pairs"))
    np.testing.assert_allclose(means.table, pd.DataFrame(peer))
    found, is_ratio = means.pairwise(), pairs.pop("name") == "ratio"
    np.testing.assert_allclose(found.iloc[:, :4], pd.DataFrame(pairs).iloc[:, :4], atol=1e-7)
    np.testing.assert_allclose(found["ci_lower"], pairs["ci_lower"], atol=1e-4)
    text = " ".join(str(means.summary(pairwise=True)).split())
    assert "means of y " in text and "the median of y" in text
    assert ("ratio" in found) == ("geometric" in text) == is_ratio
    assert ("differences are on the scale of" in text) == bool(found.columns.name) != is_ratio


@pytest.mark.parametrize(
    ("code", "forward", "back"),
    [
        ("np.cbrt(y - 9)", lambda y: np.cbrt(y - 9), lambda z: z**3 + 9),
        ("I(1 / np.sqrt(y))", lambda y: y**-0.5, lambda z: z**-2),
        ("I(100 / (y - 30))", lambda y: 100 / (y - 30), lambda z: 100 / z + 30),
        ("np.log(30 - y)", lambda y: np.log(30 - y), lambda z: 30 - np.exp(z)),
        ("I(y / 10 + 1)", lambda y: y, lambda z: z),
        ("np.log(y / w)", lambda y: np.log(y / DATA["w"]), np.exp),
        ("y", lambda y: y, lambda z: z),
    ],
)
def test_other_transforms_are_undone(code, forward, back):
    res = pickle.loads(pickle.dumps(methods.ols(f"{code} ~ a", DATA)))
    table = res.marginal_means("a", original_scale=True).table
    np.testing.assert_allclose(table["mean"], back(forward(DATA["y"]).groupby(DATA["a"]).mean()))
    assert ((table["ci_lower"] <= table["mean"]) & (table["mean"] <= table["ci_upper"])).all()


def test_a_limit_beyond_the_transforms_range_is_at_its_end():
    data = pd.DataFrame({"a": list("pppqqq"), "y": [0.01, 0.02, 9, 1, 4, 100]})
    for code, column, end in [("np.sqrt(y)", "ci_lower", 0), ("I(1 / y)", "ci_upper", np.inf)]:
        table = methods.ols(f"{code} ~ a", data).marginal_means("a", original_scale=True).table
        assert table.loc["p", column] == end
    res = methods.ols("np.sqrt(y) ~ a + x", DATA)
    with pytest.warns(FitWarning, match="that no y would give"):
        res.marginal_means("a", at={"x": -1000}, original_scale=True)


def test_a_partial_residual_beyond_the_pole_is_at_the_edge():
    data = DATA.assign(y=np.exp(-DATA["x"] * DATA["w"] / 8))
    ax = methods.ols("I(1 / y) ~ a + x", data).plot_effect("a", original_scale=True).axes[0]
    assert "off scale" in " ".join(ax.get_title("left").split())
    assert ax.get_ylim()[1] < 3 * data["y"].max()


@pytest.mark.parametrize(
    "code",
    [
        "I(y**2)",
        "np.log(np.log(y))",
        "np.log(y / (20 - y))",
        "np.arcsinh(y)",
        "center(y)",
        "log10(y)",
        "I(1 / z)",
        "np.log(y - y.min() + 1)",
        "I(np.log(y) - np.log(x) * w)",
        "y.rank()",
    ],
)
def test_any_other_transform_is_refused(code):
    res = methods.ols(f"{code} ~ a", DATA[DATA["z"] != 0])
    for show in (res.marginal_means, res.plot_effect):
        with pytest.raises(OptionError, match="original_scale cannot undo"):
            show("a", original_scale=True)


def test_an_effect_plot_on_the_original_scale():
    res = methods.ols("np.log(y) + np.sqrt(w) ~ x", DATA)
    for response, name, back in [("np.log(y)", "y", np.exp), ("np.sqrt(w)", "w", np.square)]:
        plain, undone = (
            res.plot_effect("x", response=response, original_scale=flag).axes[0]
            for flag in (False, True)
        )
        assert undone.get_ylabel() == name and "ack-transformed" in undone.get_title("left")
        np.testing.assert_allclose(undone.lines[0].get_ydata(), back(plain.lines[0].get_ydata()))
        bands = (ax.collections[0].get_paths()[0].vertices[:, 1] for ax in (undone, plain))
        np.testing.assert_allclose(next(bands), back(next(bands)))
        points = np.vstack([each.get_offsets() for each in undone.collections[1:]])
        np.testing.assert_allclose(np.sort(points[:, 1]), np.sort(DATA[name]))
