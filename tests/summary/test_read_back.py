"""A printed number, read back, is within a tenth of its own standard error of the true one."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import THREE, ages, linear, quietly

from cbireg import cbi, compare, simulate
from cbireg._postfit.bootstrap import BootstrapResults

NUMBER = re.compile(r"(?<![^\s(\[])[-+]?\d+\.?\d*(?:e[-+]\d+)?")
TERMS = [
    "pd.to_numeric(day)",
    "C(day.dt.quarter)",
    "wait.dt.total_seconds()",
    "pd.cut(age, [0, 40, 60, 90])",
    "I(age > 50)",
    "np.log(age)",
    "g:age",
]


def read(summary, heading, count):
    """Return the last `count` numbers of each line in the text of the table with a heading."""
    table = next(table for table in summary.tables if heading in map(str.strip, table.heading))
    rows = table.rules[0] if table.rules else len(table.body)
    found = [NUMBER.findall(line)[-count:] for line in table.as_text().splitlines()[1 : rows + 1]]
    latex = re.sub(r"\\ensuremath{(.*?)}", r"\1", summary.as_latex())
    for markup in (summary.as_text(), summary.as_html(), latex, summary.as_csv()):
        assert all(number in markup for line in found for number in line)
    return np.array(found, dtype=float)


def assert_near(printed, true, errors):
    """Each line of `printed` has the figures `true`, which are given by column."""
    misses = np.abs(printed.T - np.array(true, dtype=float)) / np.array(errors, dtype=float)
    assert misses.max() <= 0.1, (printed, true)


def frame(seed, x_unit=1.0, x_origin=0.0, y_unit=1.0, y_origin=0.0, ruined="y", n=120):
    rng = np.random.default_rng(seed)
    x, level = rng.normal(0, 2.5, n), np.arange(n) % 3
    # The last level is much noisier, so the errors within one table differ too.
    y = 0.26 * x + level + rng.normal(size=n) * np.where(level == 2, 3, 1)
    {"y": y, "x": x}[ruined][:4] = [99999, 81234, 92345, 73456]
    return pd.DataFrame(
        {
            "y": y_unit * (y + y_origin),
            "x": x_unit * (x + x_origin),
            "g": np.array(list("abc"))[level],
            "age": rng.uniform(18, 80, n),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
            "wait": pd.to_timedelta(rng.exponential(5, n), "h"),
        }
    )


units = st.sampled_from([1.0, 1e-9, 1e-3, 1e6, 1e12])
frames = st.builds(
    frame,
    seed=st.integers(0, 999),
    x_unit=units,
    x_origin=st.sampled_from([0.0, 2000.0, 1e6]),
    y_unit=units,
    y_origin=st.sampled_from([0.0, 1.7e9, -3e10]),
    ruined=st.sampled_from("yx"),
)
formulas = st.lists(st.sampled_from(TERMS), max_size=2, unique=True).map(
    lambda terms: " + ".join(["y ~ g + x", *terms])
)


def check_comparison(table):
    fits = table.results.values()
    coefs, errors = [fit.params for fit in fits], [fit.bse for fit in fits]
    summary = table.summary(stars=True)
    printed = read(summary, "CBI", 2)
    assert_near(printed[::2], coefs, errors)
    assert_near(printed[1::2], errors, errors)
    lines = table.summary(show="ci").tables[0].as_text().splitlines()[2::2][: len(coefs[0])]
    limits = np.array([NUMBER.findall(line) for line in lines], dtype=float)
    for fit, own in zip(fits, np.hsplit(limits, 2), strict=True):
        assert_near(own, fit.conf_int().T, fit.bse)
    (scales,) = (row[1:] for row in summary.tables[0].body if row[0] == "Scale")
    for fit, text in zip(fits, scales, strict=True):
        assert float(text) == pytest.approx(fit.scale, rel=0.1 / np.sqrt(2 * fit.nobs))


def check_summary(fit, plain):
    summary = fit.summary()
    cells = np.array([row[1:3] + row[5:] for row in summary.tables[0].body], dtype=float)
    assert_near(cells, [fit.params, fit.bse, *fit.conf_int().T.to_numpy()], fit.bse)
    text = " ".join(summary.as_text().split())
    for name, theirs, ours in re.findall(r"(?:gives|;) (x) = (\S+), not (\S+);", text):
        assert abs(float(theirs) - plain.params[name]) <= 0.1 * plain.bse[name]
        assert abs(float(ours) - fit.params[name]) <= 0.1 * fit.bse[name]
    for ours in re.findall(r"fitted values average (\S+),", text):
        assert abs(float(ours) - fit.fittedvalues.mean()) <= 0.1 * fit.scale / np.sqrt(fit.nobs)


def check_hausman(fit, plain):
    test = fit.hausman_test()
    cells = np.array([row[1:5] for row in test.summary().tables[0].body], dtype=float)
    gap, error = test.table["difference"], test.table["std_err"]
    assert_near(cells, [fit.params, plain.params, gap, error], [fit.bse, plain.bse, error, error])


def check_explanation(fit):
    why = fit.explain()
    for table in why._summary.tables:
        names = [row[0] for row in table.body]
        printed = read(why._summary, "std err", len(table.heading) - 1)
        assert_near(printed[:, :2], [fit.params[names], fit.bse[names]], fit.bse[names])


@settings(max_examples=5)
@given(formulas, frames)
@example("y ~ x", frame(0))
@example("y ~ x", frame(0, ruined="x", y_origin=-3e10))
def test_every_table_can_be_read_back(formula, data):
    with quietly():
        table = compare(formula, data, ["OLS", "CBI"])
        plain, fit = table.results.values()
        check_comparison(table)
        check_summary(plain, plain)
        check_summary(fit, plain)
        check_hausman(fit, plain)
        check_explanation(fit)
        found = fit.populations()
    printed = read(found._summary, "Population 1", 2 * found.count)
    assert_near(printed[:, ::2], found.params.T, found.bse.T)


def test_a_wild_resample_does_not_round_the_interval():
    draws = pd.DataFrame({"x": [*np.linspace(0.2123, 0.3123, 199), 1e5]})
    printed = read(BootstrapResults(draws, 200).summary(), "std err", 3)[0]
    np.testing.assert_allclose(printed[1:], np.quantile(draws, [0.025, 0.975]), atol=0.001)
    assert printed[0] == pytest.approx(np.std(draws["x"], ddof=1), rel=0.01)


def test_a_warning_gives_each_fit_its_own_digits():
    data = ages(slope=0.03, coded=0)
    data.loc[:5, "age"] = 29999
    with quietly():
        fit = cbi("y ~ age", data, check_values=False)
    quoted = re.search(r"age is (\S+) with them and (\S+) without", fit.warnings[0]).groups()
    for text, one in zip(quoted, (fit, fit.rival), strict=True):
        assert abs(float(text) - one.params["age"]) <= 0.1 * one.bse["age"]


def test_a_study_does_not_round_small_errors_to_nothing():
    def generator(rng):
        data = linear(30, rng.integers(1000)).assign(y=lambda d: d["y"] / 1e4)
        return simulate.Sample(THREE, data, np.array([1, 2, -1, 0.5]) / 1e4)

    found = simulate.study(generator, ["OLS"], reps=3, n_jobs=1, progress=False)
    printed = np.array(found.summary().tables[0].body[0][1:6], dtype=float)
    np.testing.assert_allclose(printed, found.performance.iloc[0, :5], rtol=0.005)
