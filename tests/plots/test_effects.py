"""Plots along a variable of the data, and the rows that plots name."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from support import THREE, effects_reference, linear, quietly, thin_sandwich, without_a_cell

from cbireg import DataError, OptionError, cbi, compare, datasets, methods

DATA = effects_reference()[1]
PLOTS = ["weights", "outlier_map", "fit", "residuals", "qq", "partial", "diagnostics"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def layers(ax, kind):
    return [layer for layer in ax.collections if isinstance(layer, kind)]


def points(ax):
    found = np.concatenate([layer.get_offsets() for layer in layers(ax, PathCollection)])
    return found[np.lexsort(found.T[::-1])]


def in_order(x, y):
    return np.column_stack([x, y])[np.lexsort((y, x))]


def lines(ax):
    return {line.get_label(): line.get_data() for line in ax.lines}


def named(ax):
    regions = {"regular", "vertical outliers", "good leverage", "bad leverage"}
    return {text.get_text() for text in ax.texts} - regions


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        {"weights": "w"},
        {"sampling_weights": "w"},
        {"absorb": "dose"},
    ],
)
@thin_sandwich
def test_curves_and_bands_are_the_predictions(options):
    with quietly():
        res = cbi("y ~ a * np.log(x) + bs(x, df=3):z + z", DATA, **options)
    at = {"z": 0.5} | ({"dose": 2} if "absorb" in options else {})
    ax = res.plot_effect("x", by="a", at=at, alpha=0.1).axes[0]
    for level, band in zip("pqr", layers(ax, PolyCollection), strict=True):
        x, y = lines(ax)[f"a: {level}"]
        new = pd.DataFrame({"x": x, "a": level, "w": 1, **at})
        expected = res.get_prediction(new).summary_frame(alpha=0.1)
        np.testing.assert_allclose(y, expected["mean"])
        lowest = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].min()
        np.testing.assert_allclose(lowest, expected["mean_ci_lower"])
        own = DATA["x"].drop(res.outliers)[DATA["a"] == level]
        assert (x[0], x[-1]) == (own.min(), own.max())
    if "absorb" not in options:  # rows at another dose belong on this one's line too
        heights = res.predict(DATA.assign(**at)) + res.resid
        np.testing.assert_allclose(points(ax), in_order(DATA["x"], heights))


def test_other_factors_are_averaged_and_the_title_says_so():
    res = methods.ols("y ~ b * (x + I(x**2)) + z", DATA)
    ax = res.plot_effect("x", labels={"x": "Age", "y": "Pay", "b": "Site"}).axes[0]
    x, y = lines(ax)["fit"]
    each = [res.predict({"x": x, "b": level, "z": DATA["z"].mean()}) for level in "uvw"]
    np.testing.assert_allclose(y, np.mean(each, axis=0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age", "Pay")
    assert "Averaged equally over Site" in " ".join(ax.get_title("left").split())


def test_a_factor_gets_its_marginal_means_and_an_empty_cell_is_said():
    res = methods.ols("y ~ a * b + x", without_a_cell(DATA), collinear="drop")
    ax, table = res.plot_effect("a", by="b").axes[0], res.marginal_means("a", by="b").table
    np.testing.assert_allclose(np.concatenate([y for _, y in lines(ax).values()]), table["mean"])
    bars = [
        bar[:, 1] for each in layers(ax, LineCollection) for bar in each.get_segments() if len(bar)
    ]
    np.testing.assert_allclose(bars, table[["ci_lower", "ci_upper"]].dropna())
    assert "not estimable" in " ".join(ax.get_title("left").split())
    with pytest.raises(DataError, match="'x' is not estimable"):
        res.plot_effect("x")


def test_by_a_number_at_a_range_and_without_points():
    res = methods.ols("y ~ x * z", DATA)
    ax = res.plot_effect("x", by="z", at={"x": [0, 12]}, residuals=False).axes[0]
    quartiles = [float(name[3:]) for name in lines(ax)]
    np.testing.assert_allclose(quartiles, DATA["z"].quantile([0.25, 0.5, 0.75]), atol=0.1)
    for z, (x, y) in zip(quartiles, lines(ax).values(), strict=True):
        np.testing.assert_allclose(y, res.predict({"x": x, "z": z}))
        assert (x[0], x[-1]) == (0, 12)
    assert not layers(ax, PathCollection)


def test_a_wild_code_and_many_rows():
    data = linear(6000).assign(g=np.resize(list("ab"), 6000))
    data.loc[:9, "x1"] = 1e6
    with quietly():
        ax = cbi("y ~ g * x1 + x2 + x3", data).plot_effect("x1", by="g").axes[0]
    assert ax.get_xlim()[1] < 6 and "10 off scale" in " ".join(ax.get_title("left").split())


def test_a_logged_dose_gets_a_log_axis():
    data = DATA.assign(x=np.exp(DATA["x"]))
    scales = [
        methods.ols(formula, data).plot_effect("x").axes[0].get_xscale()
        for formula in ("y ~ bs(np.log(x), df=4)", "y ~ x")
    ]
    assert scales == ["log", "linear"]


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"variable": "y"}, "variable must name"),
        ({"variable": "x", "by": "x"}, "another variable"),
        ({"variable": "x", "by": "firm"}, "at most 12 levels"),
        ({"variable": "x", "at": {"x": 3}}, "two values"),
        ({"variable": "x", "label": {"x": "Age"}}, "use labels="),
        ({"variable": "x", "label": [1000]}, "label names the row 1000"),
        ({"variable": "x", "label": 2, "residuals": False}, "draws none"),
    ],
)
def test_refusals(asked, words):
    with pytest.raises(OptionError, match=words):
        methods.ols("y ~ x", DATA, absorb="firm").plot_effect(**asked)


def test_a_variables_partial_plot_has_all_its_own_terms():
    res = methods.mm("y ~ x + I(x**2) + np.log(x) + a * z", DATA)
    grid = res.plot_partial().axes
    assert [ax.get_xlabel() for ax in grid] == ["a", "x", "z", "z, in a:z"]
    for ax in (grid[1], res.plot_partial("x").axes[0]):
        x, y = lines(ax)["fit"]
        expected = res.params[["x", "I(x ** 2)", "np.log(x)"]] @ np.array([x, x**2, np.log(x)])
        np.testing.assert_allclose(y, expected)
    x, y = lines(grid[3])["a: r"]
    np.testing.assert_allclose(y, res.params["a[T.r]:z"] * x)
    assert [ax.get_title("left") for ax in grid] == ["At z = 0.", "", "At a = p.", ""]
    assert res.plot_partial("np.log(x)").axes[0].get_xlabel() == "np.log(x)"


@pytest.mark.parametrize("formula", ["y ~ bs(x, df=4)", "y ~ x * a", "y ~ a + np.log(x)"])
def test_plot_fit_draws_curves_over_the_data(formula):
    res = methods.mm(formula, DATA)
    ax = res.plot_fit().axes[0]
    assert len(ax.lines) == (3 if "a" in formula else 1)
    for level, (x, y) in zip("pqr", lines(ax).values(), strict=False):
        np.testing.assert_allclose(y, res.predict({"x": x, "a": level}))
    np.testing.assert_allclose(points(ax), in_order(DATA["x"], DATA["y"]))
    with pytest.raises(OptionError, match="anchors"):
        res.plot_fit(anchors=True)
    loaded = pickle.loads(pickle.dumps(res)).plot_fit().axes[0]
    assert loaded.get_xlabel() == ("Fitted y" if "log" in formula else "x")


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_name_the_most_extreme_rows(plot):
    data = linear(60).rename(index="row {}".format)
    res = cbi(THREE, data)
    assert res.outliers.empty
    order = res.resid.abs().sort_values(ascending=False).index
    for label, expected in [(None, order[:3]), (5, order[:5]), (0, []), (["row 7"], ["row 7"])]:
        figure = getattr(res, f"plot_{plot}")(**({} if label is None else {"label": label}))
        assert named(figure.axes[-1]) == set(expected)


def test_a_comparison_draws_each_line_over_the_data():
    data = datasets.load("cbi_example")
    table = compare("y ~ x", data, ["OLS", "M", "CBI", smf.rlm])
    ax = table.plot_fit().axes[0]
    assert list(lines(ax)) == ["OLS", "M", "CBI", "RLM"]
    for name, (x, y) in lines(ax).items():
        np.testing.assert_allclose(y, table.results[name].predict(pd.DataFrame({"x": x})))
    np.testing.assert_allclose(points(ax), in_order(data["x"], data["y"]))


def test_the_lines_of_a_comparison_hold_the_other_variables_alike():
    data = DATA.assign(z=DATA["z"].mask(DATA.index == 0, 40))
    formulas = {"OLS": "y ~ x + z + a", "flat": "y ~ z", "CBI": "y ~ np.log(x) + z + a"}
    with quietly():
        fits = {n: (cbi if n == "CBI" else methods.ols)(f, data) for n, f in formulas.items()}
    table = compare(fits)
    assert [ax.get_xlabel() for ax in table.plot_fit().axes] == ["x", "z", "a"]
    assert [ax.get_xlabel() for ax in table.plot_fit(at={"z": 0}).axes] == ["x", "a"]
    for name, (x, y) in lines(table.plot_fit("x", at={"a": "q"}).axes[0]).items():
        new = {"x": x, "z": np.full(len(x), data["z"][1:].mean()), "a": "q"}
        np.testing.assert_allclose(y, fits[name].predict(new))


def test_a_comparison_refuses_lines_that_it_cannot_draw():
    ours = methods.ols("y ~ x", DATA)
    for other, words in [
        (methods.ols("np.log(y) ~ x", DATA), "different responses"),
        (smf.ols("y ~ x + z", DATA).fit(), "cannot draw 'other'"),
        (smf.ols("z ~ x", DATA).fit(), "cannot draw 'other'"),
    ]:
        with pytest.raises(DataError, match=words):
            compare({"ours": ours, "other": other}).plot_fit()


def test_a_comparison_of_subsets_says_whose_rows_it_draws():
    fits = {level: methods.ols("y ~ x", DATA, subset=DATA["b"] == level) for level in "uv"}
    assert compare(fits).plot_fit().axes[0].get_title("left") == "Only the rows of v are drawn."
