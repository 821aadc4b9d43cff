"""How an array lies in memory changes nothing: its byte order, or a second dimension of 1."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from support import linear

from cbireg import cbi
from cbireg.methods import OLS, ols

N = 60
pytestmark = pytest.mark.filterwarnings("ignore:The standard error")


def columns(order):
    rows, data = np.arange(N), linear(N, bad=4)
    made = {name: data[name].to_numpy(f"{order}f8") for name in ("y", "x1", "x2")}
    whole = {"g": rows % 3, "firm": rows // 2, "count": 1 + rows % 2, "id": 100 + rows}
    made |= {name: values.astype(f"{order}i4") for name, values in whole.items()}
    return made | {"half": (rows % 4 / 2).astype(f"{order}f4")}


def records(made):
    return np.rec.fromarrays(list(made.values()), names=list(made))


def labelled(made):
    return pd.DataFrame(made).set_index("id", drop=False)


def outcome(res, new):
    return np.concatenate([res.params, res.bse, res.predict(new), res.fittedvalues.index])


@pytest.mark.parametrize("table", [dict, pd.DataFrame, records, labelled])
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("C(g) + C(half) + center(x2)", lambda made: {"weights": "count"}),
        ("x2", lambda made: {"absorb": ["firm", "g"], "freq_weights": made["count"]}),
        ("x2", lambda made: {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}),
        ("x2", lambda made: {"cov_type": "cluster", "cov_kwds": {"groups": made["firm"]}}),
        ("x2", lambda made: {"subset": made["g"] > 0, "sampling_weights": made["count"]}),
    ],
)
def test_big_endian_tables_give_the_same_fit(table, terms, options):
    big, little = (
        outcome(ols(f"y ~ x1 + {terms}", table(made), **options(made)), table(made))
        for made in map(columns, "><")
    )
    np.testing.assert_array_equal(big, little)


def test_big_endian_arrays_labels_and_variables_give_the_same_fit():
    found = []
    for made in map(columns, "><"):
        frame, outside, codes = labelled(made), made["g"], made["firm"][::-2]  # noqa: F841
        by_label = ols("y ~ x1 + C(outside) + C(codes[g + count])", frame, subset=made["id"][5:])
        arrays = OLS(frame["y"], frame[["x1", "half"]], absorb=made["firm"], weights=frame["count"])
        res = arrays.fit()
        new = res.predict(frame[["x1", "half"]], absorb=made["firm"])
        found.append(np.concatenate([by_label.params, res.params, new.iloc[[3, 1]]]))
    np.testing.assert_array_equal(*found)


def test_a_big_endian_frame_is_explained_and_left_as_it_was():
    big, little = (labelled(columns(order)) for order in "><")
    texts = [str(cbi("y ~ x1 + x2", frame).explain(frame)) for frame in (big, little)]
    assert texts[0] == texts[1]
    assert big["g"].dtype == np.dtype(">i4")


@pytest.mark.parametrize(
    "upright",
    [lambda v: v[:, None], lambda v: v[:, None].tolist(), pd.DataFrame, pl.DataFrame],
)
def test_a_column_with_a_second_dimension_of_one_is_flat(upright):
    flat = columns("=")
    tall = {name: upright(values) for name, values in flat.items()}
    ours, expected = (cbi("y ~ x1 + np.exp(x2) + C(g)", data) for data in (tall, flat))
    assert str(ours.marginal_means("g")) == str(expected.marginal_means("g"))
    assert str(ours.explain(tall)) == str(expected.explain(flat))
    np.testing.assert_array_equal(ours.predict(tall), expected.predict(flat))


def test_such_a_column_has_an_effect_plot():
    flat = columns("=")
    fits = [ols("y ~ np.exp(x2)", flat | {"x2": x2}) for x2 in (flat["x2"], flat["x2"][:, None])]
    drawn = [res.plot_effect("x2", ax=Figure().subplots()) for res in fits]
    np.testing.assert_array_equal(*(each.axes[0].lines[0].get_xydata() for each in drawn))


@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ x1 + spectrum"])
def test_a_field_of_several_columns_does_not_stop_an_explanation(formula):
    made, table = columns("="), np.zeros(N, [("y", ">f8"), ("x1", ">f8"), ("spectrum", ">f8", 2)])
    table["y"], table["x1"] = made["y"], made["x1"]
    table["spectrum"] = np.random.default_rng(1).normal(size=(N, 2))
    res = cbi(formula, table)
    assert "Group 1: 4 rows" in str(res.explain(table))


def test_a_masked_value_in_one_new_row_is_missing():
    made = columns("=")
    res = OLS(made["y"], np.column_stack([made["x1"], made["x2"]])).fit()
    assert np.isnan(res.predict(np.ma.array([1.0, 2.0], mask=[False, True]))).all()
