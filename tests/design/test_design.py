"""Weights, groups, absorbed factors and aliased columns follow the rows and columns used."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import linear

from cbireg import DataError, OptionError
from cbireg._design.arrays import array_design
from cbireg._design.selection import DataOptions
from cbireg._formula.formula import formula_design


def design_of(formula, data, subset=None, **options):
    return formula_design(formula, data, DataOptions(subset, **options))


@pytest.fixture
def data():
    frame = linear(12).assign(w=np.arange(12.0), firm=list("abcd") * 3, g=list("uvw") * 4)
    frame.loc[3, ["x1", "w"]] = np.nan
    return frame.set_axis(list("ABCDEFGHIJKL"))


@pytest.mark.parametrize("form", [lambda d: "w", lambda d: d["w"], lambda d: d["w"].tolist()])
def test_weights_follow_the_subset_and_missing_values(data, form):
    design = design_of("y ~ x1", data, list("LKDCBA"), weights=form(data))
    assert design.weights.tolist() == design.positions.tolist() == [11, 10, 2, 1]
    assert design.dropped.tolist() == ["D"] and design.weightless.tolist() == ["A"]
    assert design.per_row("firm", "groups").tolist() == list("dccb")
    assert design.per_row([5, 6, 7, 8], "groups").to_dict() == {"L": 5, "K": 6, "C": 7, "B": 8}
    pd.testing.assert_frame_equal(design.align(data[::-1]), data.loc[list("LKCB")])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda w: w.replace(5, -2), "weights is negative, -2 in row 'F'"),
        (lambda w: w.replace(5, np.nan), "weights is missing in row 'F'"),
        (lambda w: w.replace(5, np.inf), "weights is infinite in row 'F'"),
        (lambda w: w[::-1], "weights is not aligned.*row 'L' where they have row 'A'"),
        (lambda w: w.to_numpy()[1:], "weights has 11 values for 12 rows"),
        (lambda w: w.fillna(0) * 0, "0 in every row"),
        (lambda w: "ww", "weights.*Did you mean 'w'"),
        (lambda w: "firm", "'weights' must be numeric"),
    ],
)
def test_bad_weights(data, spoil, message):
    with pytest.raises(DataError, match=message):
        design_of("y ~ x1", data, weights=spoil(data["w"]))
    if not isinstance(weights := spoil(data["w"]), str):
        with pytest.raises(DataError, match=message):
            array_design(data["y"], data[["x1"]], DataOptions(weights=weights))


@pytest.mark.parametrize("kind", [pd.DataFrame, dict, pl.DataFrame])
def test_later_edits_do_not_reach_the_design(kind):
    table = kind({"y": np.arange(4.0), "x": [1, 0, 2, 5], "firm": np.array([1, 1, 2, 2])})
    design = design_of("y ~ x", table)
    if kind is dict:
        table["firm"][0] = 9
    else:
        (table.loc if kind is pd.DataFrame else table)[0, "firm"] = 9
    assert copy.deepcopy(design).per_row("firm", "groups").tolist() == [1, 1, 2, 2]
    loaded = pickle.loads(pickle.dumps(design))
    assert loaded.per_row(table["firm"], "groups").tolist() == [9, 1, 2, 2]
    with pytest.raises(DataError, match=r"groups names the column 'firm'.*Pass the values"):
        loaded.per_row("firm", "groups")


def test_tables_are_matched_to_the_rows_used(data):
    repeated = data.set_axis([0, 1] * 6)
    design = design_of("y ~ x1", repeated)
    assert design.align(repeated)["w"].tolist() == data["w"].dropna().tolist()
    assert design.align(pl.from_pandas(data))["w"].tolist() == data["w"].dropna().tolist()
    with pytest.raises(DataError, match="labels repeat"):
        design.align(repeated.sort_index())
    with pytest.raises(DataError, match="no row 'A'"):
        design_of("y ~ x1", data).align(data[1:])
    with pytest.raises(DataError, match="groups is missing in row 'D'"):
        design_of("y ~ x2", data).per_row("w", "groups")


def test_weights_of_new_rows(data):
    design, new = design_of("y ~ x1", data, weights="w"), data[4:6]
    assert design.new_weights(new, new.index).tolist() == [4, 5]
    assert design.new_weights(new, new.index, 2).tolist() == [2, 2]
    assert design.new_weights(new[["x1"]], new.index) is None


def test_terms_and_levels(data):
    design = design_of("y ~ C(g, Sum) + x2", data)
    assert design.terms == {"Intercept": [0], "C(g, Sum)": [1, 2], "x2": [3]}
    assert sorted(design.variables) == ["g", "x2", "y"]
    levels, rows = design.level_rows("C(g, Sum)")
    assert levels == list("uvw") and rows.tolist() == [[0, 1, 0, 0], [0, 0, 1, 0], [0, -1, -1, 0]]


def test_hypotheses_must_be_estimable(data):
    design = design_of("y ~ x2 + x3 + I(x2 + 2 * x3) + x1", data, collinear="drop")
    assert design.exog_names + design.aliased == ["Intercept", "x2", "x3", "x1", "I(x2 + 2 * x3)"]
    estimable = np.array([[1, 0, 0, 0, 0], [0, 0, 0, 1, 0], [0, 0, 1, 0, 2], [0, 2, -1, 0, 0]])
    np.testing.assert_array_equal(design.estimable(estimable), estimable[:, :4])
    for row in np.eye(5)[[1, 2, 4]]:
        with pytest.raises(OptionError, match=r"not estimable.*combination of 'x2', 'x3'"):
            design.estimable(row[None])


@pytest.mark.parametrize("terms", ["g + x2", "0 + g + x2"])
def test_absorbed_factors(data, terms):
    data.loc["B", "firm"] = None
    design = design_of(f"y ~ {terms}", data, data["firm"] != "c", absorb="firm")
    assert design.terms == {"g": [0, 1], "x2": [2]} and design.dropped.tolist() == ["B"]
    firm = design.absorbed["firm"]
    assert firm.levels[firm.values].tolist() == list("adabdabd") and len(firm.levels) == 3
    np.testing.assert_array_equal(design.new_rows(data.loc[design.index])[0], design.exog)
    assert design.new_rows(data[:2])[2].codes[0].tolist() == [0, -1]
    with pytest.raises(DataError, match="'firm' has the unknown level 'c' in row 'C'"):
        design.new_rows(data)


def test_absorbed_factors_as_values(data):
    for absorb, names in [
        (data["firm"].tolist(), ["factor1"]),
        (data[["firm", "g"]], ["firm", "g"]),
        ([data["firm"], data["g"].to_numpy()], ["firm", "factor2"]),
    ]:
        design = array_design(data["y"], data[["x2"]], DataOptions(absorb=absorb))
        assert list(design.absorbed) == names
        assert design.absorbed[names[0]].values.tolist() == [0, 1, 2, 3] * 3
