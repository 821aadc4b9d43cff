"""Figures as their reader sees them: with long names, many small clusters, dates and notebooks."""

import os
from itertools import combinations

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from support import quietly

from cbireg import cbi, compare, methods
from cbireg._plots import style

NUMBERS = ["floor_area_in_square_metres", "age_of_the_building", "turnover", "distance_to_town"]
FORMULA = f"cost ~ {' + '.join(NUMBERS)} + region"
REGIONS = [f"{side} administrative region" for side in ("Eastern", "Northern", "Western")]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def accounts():
    """Large amounts and long labels. Twelve pairs of equal rows lie far off."""
    rng, n = np.random.default_rng(1), 400
    data = pd.DataFrame(rng.normal(5e6, 1e6, (n, 4)), columns=NUMBERS)
    data["region"] = rng.choice(REGIONS, n)
    data["cost"] = 0.1 * data[NUMBERS].sum(axis=1) + rng.normal(0, 1e4, n)
    data.loc[:11, "cost"] += np.resize([1e5, -1e5], 12) * np.arange(2, 14)
    data = data.iloc[[*range(12), *range(n)]]
    return data.set_axis([f"Wholesale customer, account {9000000 + i}" for i in range(n + 12)])


@pytest.fixture(scope="module")
def fit(accounts):
    with quietly():
        return cbi(FORMULA, accounts)


def texts(items):
    return [item.get_text() for item in items]


def assert_legible(figure):
    """No two texts overlap, none leaves the figure, and no row's label leaves its axes."""
    figure.draw_without_rendering()
    shown = []
    for ax in figure.axes:
        for text in ax.texts:
            box = Text.get_window_extent(text)  # without its line
            assert ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max), text
        low, high = ax.get_xlim()
        ticks = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
        shown += [*ax.texts, *ticks, ax.title, ax.xaxis.label, ax.yaxis.label]
    boxes = [(text, Text.get_window_extent(text).padded(-1)) for text in shown if text.get_text()]
    for text, box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
    for (one, box), (other, other_box) in combinations(boxes, 2):
        assert not box.overlaps(other_box), (one, other)


def test_the_panel_is_legible_and_counts_the_rejected_rows_once(fit):
    figure = fit.plot_diagnostics()
    assert_legible(figure)
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    entries = [text for legend in legends for text in texts(legend.get_texts())]
    counts = [int(entry.split("(")[1][:-1]) for entry in entries if "rejected" in entry]
    assert sum(counts) == 24 and min(counts) > 2


def test_a_comparison_makes_room_for_long_names(fit, accounts):
    assert_legible(compare({"CBI": fit, "OLS": methods.ols(FORMULA, accounts)}).plot())


def test_a_long_title_keeps_only_the_values_that_were_chosen(fit):
    ax = fit.plot_effect("turnover", at={"region": REGIONS[0]}).axes[0]
    title = ax.get_title("left")
    assert title.count("\n") <= 1
    assert f"At region = {REGIONS[0]}. Other numbers are at" in " ".join(title.split())


@pytest.mark.parametrize("levels", [REGIONS[:2], REGIONS, [False, True]])
def test_the_fit_of_a_factor_is_drawn_at_its_levels(levels):
    data = pd.DataFrame({"g": np.resize(levels, 30), "y": np.random.default_rng(0).normal(size=30)})
    ax = methods.ols("y ~ g", data).plot_fit().axes[0]
    assert [" ".join(text.split()) for text in texts(ax.get_xticklabels())] == [*map(str, levels)]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), data.groupby("g")["y"].mean())
    assert ax.get_xlabel() == "g"


@pytest.mark.parametrize(("first", "zone"), [("2020-03-01", "Asia/Tokyo")])
def test_dates_follow_the_epoch_of_matplotlib(first, zone, monkeypatch):
    monkeypatch.setattr(mdates, "_epoch", "0000-12-31T00:00:00")  # set_epoch works only once
    days = pd.Series(np.datetime64(first, "us") + np.arange(20) * np.timedelta64(1, "D"))
    days = days.dt.tz_localize(zone)
    data = pd.DataFrame({"day": days, "y": np.random.default_rng(0).normal(size=20)})
    res = methods.ols("y ~ pd.to_numeric(day)", data)
    expected = mdates.date2num([day.to_pydatetime() for day in days])
    for plot in (res.plot_fit, res.plot_partial, compare({"OLS": res}).plot_fit):
        ax = plot().axes[0]
        ends = ax.lines[0].get_xdata()[[0, -1]]
        np.testing.assert_allclose(ends, expected[[0, -1]], rtol=0, atol=1e-6)
        np.testing.assert_allclose(ax.collections[-2].get_offsets()[:, 0], expected, rtol=1e-12)
        assert first[:4] in ax.xaxis.get_major_formatter().get_offset()


def test_labels_are_shortened_to_what_tells_them_apart():
    stamp = pd.Timestamp("2024-07-01 08:15", tz="Asia/Tokyo")
    middles = [f"Regional office {name} of the sales division" for name in ("Alder", "Birch")]
    assert style.short_labels([stamp, "Edwards neighbourhood, parcel 908154235"]) == [
        str(stamp),
        "Edwards…908154235",
    ]
    assert "231655" in style.short("Respondent 231655, household survey wave 2006")
    assert len(set(style.short_labels(middles))) == 2


def test_a_notebook_shows_each_plot_once():
    nbformat, nbclient = (pytest.importorskip(name) for name in ("nbformat", "nbclient"))
    start = "import cbireg; res = cbireg.methods.ols('y ~ x', cbireg.datasets.load('cbi_example'))"
    pictures = {
        f"{start}\nres.plot_weights()": 1,
        "figure = res.plot_weights()": 1,
        "figure": 1,
        "import matplotlib.pyplot as plt\nres.plot_weights(ax=plt.subplots()[1])": 1,
        "with plt.ioff():\n    unshown = res.plot_weights()\nunshown": 1,
    }
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, pictures)])
    inline = "module://matplotlib_inline.backend_inline"
    nbclient.NotebookClient(notebook).execute(env=os.environ | {"MPLBACKEND": inline})
    shown = [sum("image/png" in out.get("data", ()) for out in c.outputs) for c in notebook.cells]
    assert shown == [*pictures.values()]
