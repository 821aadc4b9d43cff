"""What tables, tests and errors tell the user is true, and says when it holds."""

import csv
import io

import pytest
from support import linear

from cbireg import methods


@pytest.mark.parametrize("name", ["=1+1", "@x", "-2+3", "+cmd"])
def test_csv_cells_are_no_formulas(name):
    data = linear(40).rename(columns={"x1": name}, index={0: name})
    data.loc[name, "y"] += 30
    res = methods.MM(data["y"], data[[name, "x2"]]).fit()
    cells = [cell for row in csv.reader(io.StringIO(res.summary().as_csv())) for cell in row]
    assert f"'{name}" in cells and name not in cells
    assert float(cells[cells.index("x2") + 1]) == pytest.approx(res.params["x2"], abs=1e-3)


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("pweights", "another model"),
        ("freq_weights", "another model"),
        ("aweights", "are weights="),
        ("cluster", 'cov_type="cluster"'),
        ("vcov", "cov_type="),
    ],
)
def test_options_of_other_packages_are_steered(option, advice):
    with pytest.raises(OptionError, match=advice):
        cbi(THREE, linear(), **{option: "x1"})
