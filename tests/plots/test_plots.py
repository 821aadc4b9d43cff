"""What the plots draw."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection, QuadMesh
from matplotlib.colors import to_rgba
from matplotlib.text import Text
from scipy import stats
from support import EVERY, STACKLOSS, THREE, linear, quietly

from cbireg import OptionError, cbi, compare, datasets, diagnostics, methods, simulate


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax):
    """The points and their colours: kept rows, then rejected ones."""
    layers = [layer for layer in ax.collections if isinstance(layer, PathCollection)]
    return tuple(
        np.concatenate([get(layer) for layer in layers])
        for get in (PathCollection.get_offsets, PathCollection.get_facecolors)
    )


def in_drawn_order(res, values):
    return np.asarray(values)[np.argsort(res.weights.index.isin(res.outliers), kind="stable")]


def texts(items):
    return [item.get_text() for item in items]


@pytest.mark.parametrize("method", EVERY)
def test_weights_map_and_fit_show_the_results(method, hbk):
    res = method(THREE, hbk)
    scaled = np.ravel(res.resid / res.scale)
    for plot, x, y in [
        (res.plot_weights, np.arange(75), res.weights),
        (res.plot_outlier_map, res.robust_distances, scaled),
        (res.plot_fit, np.ravel(res.fittedvalues), hbk["y"]),
        (res.plot_residuals, np.ravel(res.fittedvalues), scaled),
        (res.plot_qq, stats.norm.ppf((stats.rankdata(scaled) - 0.5) / 75), scaled),
    ]:
        figure, ax = plt.subplots()
        assert plot(ax=ax) is figure
        np.testing.assert_allclose(drawn(ax)[0], in_drawn_order(res, np.column_stack([x, y])))


def test_outlier_map_has_cutoffs_regions_and_names(hbk):
    ax = cbi(THREE, hbk).plot_outlier_map().axes[0]
    assert ax.lines[0].get_xdata()[0] == pytest.approx(stats.chi2.ppf(0.975, 3) ** 0.5)
    assert [line.get_ydata()[0] for line in ax.lines[1:]] == [2.5, -2.5]
    assert {"regular", "vertical outliers", "good leverage", "bad leverage", "1-10"} <= set(
        texts(ax.texts)
    )


def test_line_band_and_anchors():
    res = cbi("y ~ x", datasets.load("cbi_example"))
    assert len(res.plot_fit().axes[0].lines) == 1
    ax = res.plot_fit(anchors=True).axes[0]
    line, anchors = ax.lines
    expected = res.get_prediction({"x": line.get_xdata()}).summary_frame()
    np.testing.assert_allclose(line.get_ydata(), expected["mean"])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        expected["mean_ci_upper"].max()
    )
    np.testing.assert_allclose(anchors.get_xydata(), res.cluster_history.final.anchors)


@pytest.mark.parametrize("which", ["initial", "final"])
def test_dendrogram_draws_the_linkage_and_the_cut(stackloss, which):
    res = cbi(STACKLOSS, stackloss, variant="published")
    clustering, ax = getattr(res.cluster_history, which), res.plot_dendrogram(which).axes[0]
    (branches,) = (layer for layer in ax.collections if isinstance(layer, LineCollection))
    np.testing.assert_allclose(
        [line[-1, 1] for line in branches.get_segments()[::2]], clustering.linkage[:, 2]
    )
    assert ax.lines[0].get_ydata()[0] == clustering.cut
    leaves = [int(text) for text in texts(ax.get_xticklabels())]
    assert sorted(leaves) == [*range(1, 22)]
    assert np.ptp([leaves.index(row) for row in clustering.main]) == len(clustering.main) - 1


def test_rejected_rows_have_their_clusters_colour_and_kept_rows_are_grey():
    data = linear(90, bad=10, spread=0.1)
    data.loc[10:14, ["x1", "x2", "x3", "y"]] = [0, 8, 0, -60]
    res = cbi(THREE, data)
    tree, (_, *others) = res.plot_dendrogram().axes[0], res.plot_diagnostics().axes
    keys = {h.get_label(): to_rgba(h.get_color()) for h in tree.get_legend().legend_handles}
    colours = {
        cluster: keys[f"cluster {cluster} rejected ({size})"]
        for cluster, size in res.clusters[res.outliers].value_counts().items()
    }
    assert len(set(colours.values())) == len(colours) >= 2 and len(others) == 5
    for ax in others:
        kept, rejected = np.split(drawn(ax)[1], [75])
        assert not np.ptp(kept[:, :3], axis=1).any() and np.ptp(rejected[:, :3], axis=1).all()
        np.testing.assert_array_equal(rejected, [colours[c] for c in res.clusters[res.outliers]])


def test_a_row_with_little_weight_is_named_and_within_the_ticks():
    data = linear(150).rename(index={0: "odd one"})
    data.loc["odd one", "y"] -= 4.2 + cbi(THREE, data).resid["odd one"]
    res = cbi(THREE, data)
    ax = res.plot_outlier_map().axes[0]
    assert res.outliers.empty and "odd one" in texts(ax.texts) and min(ax.get_yticks()) <= -3


def test_the_smooth_follows_a_curve_into_the_rejected_rows():
    x = np.linspace(0, 10, 600)
    bend = 3 * np.maximum(x - 8, 0) ** 2
    with quietly():
        res = cbi("y ~ x", {"x": x, "y": x + bend + np.random.default_rng(0).normal(0, 0.5, 600)})
    along, heights = res.plot_residuals().axes[0].lines[-1].get_data()
    truth = np.interp(along, res.fittedvalues, (x + bend - res.fittedvalues) / res.scale)
    assert heights.max() > 15
    clear = np.abs(np.interp(along, res.fittedvalues, x) - 8) > 1  # a smooth rounds the corner
    np.testing.assert_allclose(heights[clear], truth[clear], atol=0.7, rtol=0.15)


def test_large_data_are_a_density_under_their_outliers():
    data = linear(30_000, bad=3000)
    data.loc[5000, "y"] -= 30
    res = cbi(THREE, data)
    ax = res.plot_fit().axes[0]
    (mesh,) = (layer for layer in ax.collections if isinstance(layer, QuadMesh))
    edges, kept = mesh.get_coordinates(), data.index.difference(res.outliers)
    counts = np.histogram2d(
        data["y"][kept], res.fittedvalues[kept], [edges[:, 0, 1], edges[0, :, 0]]
    )
    np.testing.assert_array_equal(mesh.get_array().filled(0), counts[0])
    crosses = drawn(ax)[0][:, 1]
    assert set(crosses) < set(data["y"][res.outliers]) and data["y"][5000] in crosses


def test_partial_residuals():
    data = linear(90, bad=6, shift=(0, 20)).assign(g=np.resize(list("abc"), 90))
    res = methods.mm("y ~ g + x1 + bs(x2, df=4) + x3", data)
    levels, line, spline, _ = res.plot_partial().axes
    expected = np.column_stack([data["x1"], res.params["x1"] * data["x1"] + res.resid])
    for ax in (line, res.plot_partial("x1").axes[0]):
        np.testing.assert_allclose(drawn(ax)[0], in_drawn_order(res, expected))
        np.testing.assert_allclose(
            ax.lines[0].get_ydata(), res.params["x1"] * ax.lines[0].get_xdata()
        )
        assert np.ptp(drawn(ax)[1][-6:, :3], axis=1).all()
    effects = data["g"].map({"a": 0, "b": res.params["g[T.b]"], "c": res.params["g[T.c]"]})
    np.testing.assert_allclose(drawn(levels)[0][:, 1], in_drawn_order(res, effects + res.resid))
    assert texts(levels.get_xticklabels()) == list("abc") and spline.get_xlabel() == "x2"
    np.testing.assert_allclose(drawn(spline)[0][:, 0], in_drawn_order(res, data["x2"]))
    with pytest.raises(OptionError, match="x1"):
        res.plot_partial("x11")
    with pytest.raises(OptionError, match="name one term"):
        res.plot_partial(ax=plt.gca())


def test_a_huge_merge_does_not_flatten_the_rest():
    data = linear(50)
    data.loc[0, "y"] = 1e30
    res = cbi(THREE, data)
    ax = res.plot_dendrogram().axes[0]
    height = (ax.transData + ax.transAxes.inverted()).transform((0, res.cluster_history.final.cut))[
        1
    ]
    assert height > 0.12 and ax.get_ylim()[1] > 1e55


@pytest.mark.parametrize("n", [12, 75, 20_000])
def test_labels_do_not_overlap(n):
    figure = cbi(THREE, linear(n, bad=n // 6, spread=2)).plot_diagnostics()
    figure.canvas.draw()
    for ax in figure.axes:
        for group in (ax.texts, ax.get_xticklabels(), ax.get_yticklabels()):
            boxes = [Text.get_window_extent(text).padded(-1) for text in group]  # no leader lines
            assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert ("subset" in figure.axes[0].get_title()) == (n == 20_000)


def test_users_text_is_not_read_as_mathematics():
    odd = r"$\nonsense_{$"
    data = (
        linear(20, bad=1)
        .rename(index={0: odd}, columns={"x1": odd[:2] + "$"})
        .assign(g=np.resize(["a", "b$^$"], 20))
    )
    res = cbi(THREE.replace("x1", "g"), data.assign(y=data["y"] + 99 * (data.index == odd)))
    for figure in (res.plot_diagnostics(), compare({odd: res}).plot()):
        figure.canvas.draw()
        assert any(odd in texts(ax.get_xticklabels()) for ax in figure.axes)


@pytest.mark.parametrize("method", [cbi, methods.cmr, methods.lts])
@pytest.mark.parametrize("terms", ["x1", "1", "g"])
def test_exact_fit_can_be_drawn(method, terms):
    data = linear(1200).assign(g=np.resize(["a", "b"], 1200))
    data.loc[5:, "y"] = 2.0
    with quietly():
        figure = method(f"y ~ {terms}", data).plot_diagnostics()
    figure.canvas.draw()
    assert len(drawn(figure.axes[-1])[0]) == 1200


def test_several_responses():
    res = methods.cmr("y1 + y2 ~ x1 + x2 + x3", datasets.load("cmr_example"))
    assert res.plot_fit("y2").axes[0].get_ylabel() == "Observed y2"
    np.testing.assert_allclose(
        drawn(res.plot_residuals("y2").axes[0])[0][:, 1], in_drawn_order(res, res.sresid["y2"])
    )
    assert "y2" in res.plot_partial("x1", response="y2").axes[0].get_ylabel()
    np.testing.assert_allclose(
        drawn(res.plot_outlier_map().axes[0])[0][:, 1], in_drawn_order(res, res.resid_distances)
    )
    assert any(
        "rejected (5)" in text
        for text in texts(res.plot_dendrogram().axes[0].get_legend().get_texts())
    )


def test_comparison(hbk):
    table = compare(THREE, hbk, ["OLS", "BI", "CBI"])
    *terms, grid = table.plot().axes
    np.testing.assert_array_equal(terms[1].lines[0].get_xdata(), table.params.loc["x1"])
    np.testing.assert_allclose(
        terms[1].collections[0].get_segments()[2][:, 0], table.results["CBI"].conf_int().loc["x1"]
    )
    assert grid.images[0].get_array().tolist() == [[0] * 14, [0] * 10 + [1] * 4, [1] * 10 + [0] * 4]


def test_comparison_draws_the_terms_asked_for_or_those_that_differ_most():
    data = linear(600, bad=40).assign(g=np.resize(list("abcdefghijklmno"), 600))
    table = compare("y ~ g + x2 + x3 + x1", data, ["OLS", "CBI"])

    def titles(**options):
        return [ax.get_title() for ax in table.plot(**options).axes[:-1]]

    gaps = (table.params["OLS"] - table.params["CBI"]).abs() / table.bse.mean(axis=1)
    assert set(titles()) == set(gaps.nlargest(12).index) and "x1" in titles()
    assert titles(terms=["x3", "x2"]) == ["x3", "x2"] and len(titles(terms="g")) == 14
    with pytest.raises(OptionError, match="terms"):
        table.plot(terms="x4")


def test_stalactites_of_stackloss(stackloss):
    ax = diagnostics.forward_search(STACKLOSS, stackloss).plot_stalactite().axes[0]
    lengths = (ax.images[0].get_array() == 2).sum(axis=0)
    assert np.array(texts(ax.get_xticklabels()))[lengths >= 3].tolist() == ["1", "3", "4", "21"]


def test_study():
    found = simulate.study(simulate.vertical(40, 1), ["OLS", "CBI"], reps=6, progress=False)
    errors, coverage = found.plot().axes
    np.testing.assert_allclose(errors.lines[-1].get_xdata(), found.performance["mse"])
    np.testing.assert_allclose(coverage.lines[0].get_xdata(), found.performance["coverage"])


def test_long_labels_stay_distinct():
    data = linear(15).set_axis([f"Customer account number {i} (north)" for i in range(15)])
    assert len(set(texts(cbi(THREE, data).plot_weights().axes[0].get_xticklabels()))) == 15


def test_a_method_that_broke_down_does_not_hide_the_others():
    data = linear(50)
    data.loc[0, "y"] = 1e30
    ax = compare(THREE, data, ["OLS", "MM", "CBI"]).plot().axes[1]
    assert np.ptp(ax.get_xlim()) < 2 and texts(ax.texts)[0].startswith("off scale")
