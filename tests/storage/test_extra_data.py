"""`save` names the data that the user's functions and objects take into a file."""

import io
import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from statsmodels.robust import norms
from support import THREE, linear, quietly

import cbireg
from cbireg import cbi, methods

DATA = linear(21).assign(g=list("abc") * 7, salary=np.arange(21.0))
FRAME = "a DataFrame of 21 rows with columns x1, x2, x3, y, g, salary"


def said(res):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res.save(io.BytesIO())
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def fit(term, f, data=DATA):
    with quietly():
        return methods.ols(f"y ~ {term}", data)


def closing_over(held):
    return lambda x: x + (held is None)


class Scaler:
    def __init__(self, held):
        self.held, self.mean = held, 0.5

    def apply(self, x):
        return x - self.mean


def importable(x):
    return x - DATA["x1"].mean()


documented = closing_over(None)
documented.__doc__ = "A long manual. " * 1000

HOLDERS = {
    "global": ("f(x1)", lambda x: x - DATA["x1"].mean(), f"'DATA', {FRAME}"),
    "closure": ("f(x1)", closing_over(DATA), f"'held', {FRAME}"),
    "default": (
        "f(x1)",
        lambda x, k=1, s=DATA["salary"]: x,
        "'s', a Series of 21 values named 'salary'",
    ),
    "keyword": (
        "f(x1)",
        lambda x, *, s=DATA["salary"][:3]: x,
        "'s', a Series of 3 values named 'salary'",
    ),
    "partial": ("f(x1)", partial(lambda x, d: x, d=DATA), f"'d', {FRAME}"),
    "method": ("f(x1)", Scaler(DATA).apply, f"'held', {FRAME}"),
    "object": ("f.apply(x1)", Scaler(np.ones((2, 500))), "'held', an array of 1,000 values"),
    "nested": ("f(x1)", closing_over(closing_over([DATA])), FRAME),
    "dict": ("I(x1 * f['k'])", {"k": 2, "pay": [*range(21)]}, "'pay', a list of 21 items"),
    "by label": (
        "f(x1)",
        closing_over({f"id{k}": k for k in range(21)}),
        "'held', a dict of 21 items",
    ),
    "frame": ("I(x1 - f.x1.mean())", DATA[:2], FRAME.replace("21", "2")),
    "polars": (
        "f(x1)",
        closing_over(pl.DataFrame({"pay": [1, 2]})),
        "'held', a DataFrame of 2 rows with columns pay",
    ),
    "fit": ("f(x1)", closing_over(fit("x2", None)), "'held', cbireg's RegressionResults"),
    "text": ("f(x1)", closing_over("1,2\n" * 5000), "20 kB of assorted values"),
}
HARMLESS = {
    "lambda": ("f(x1)", lambda x: np.tanh(x)),
    "importable": ("f(x1)", importable),
    "module": ("f.norm.cdf(x1)", stats),
    "distribution": ("f.cdf(x1)", stats.norm),
    "frozen distribution": ("f.cdf(x1)", stats.t(3)),
    "docstring": ("f(x1)", documented),
    "scalar": ("I(x1 * f)", np.float64(2)),
    "object": ("f.apply(x1)", Scaler([1, 2])),
    "lookup": ("g.map(f)", {"a": 1, "b": 2, "c": 4}),
    "lookup series": ("g.map(f)", pd.Series({"a": 1, "b": 2, "c": 4})),
    "levels": ("C(g, levels=f)", ["c", "b", "a"]),
    "knots": ("bs(x1, knots=f)", np.array([-0.2, 0.2])),
    "column": ("f", DATA["salary"]),
}


@pytest.mark.parametrize("case", HOLDERS)
def test_data_that_goes_along_is_named(case):
    term, f, words = HOLDERS[case]
    (message,) = said(fit(term, f))
    assert message.startswith("The formula's 'f' takes data") and f": {words}. To keep" in message


@pytest.mark.parametrize("rows", [6, 21])
@pytest.mark.parametrize("case", [case for case in HARMLESS if case not in ("knots", "column")])
def test_code_is_not_data_however_few_the_rows(case, rows):
    assert said(fit(*HARMLESS[case], DATA[:rows])) == []


@pytest.mark.parametrize("case", ["knots", "column"])
def test_the_models_own_arrays_are_not_extra(case):
    assert said(fit(*HARMLESS[case])) == []


def test_a_long_collection_is_data_however_many_the_rows():
    assert said(fit("f(x1)", closing_over([0] * 99), linear(300))) == []
    assert "a list of 100 items" in said(fit("f(x1)", closing_over([0] * 100), linear(300)))[0]


def test_only_the_first_few_are_named():
    (message,) = said(fit("f(x1)", closing_over({f"c{k}": np.ones(21) for k in range(8)})))
    assert "'c4', an array of 21 values; and 3 more." in message


def test_an_option_is_searched_too():
    with quietly():
        res = cbi(THREE, linear(40), scatter=lambda p, d=DATA: np.ones(len(p), bool))
        plain = methods.m(THREE, DATA, psi=norms.AndrewWave())
    (message,) = said(res)
    assert message.startswith("The option 'scatter' takes") and FRAME in message
    assert said(plain) == []


def test_a_warning_made_an_error_prevents_the_save_but_not_a_pickle(tmp_path):
    res = fit("f(x1)", closing_over(DATA))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="salary"):
            res.save(tmp_path / "fit")
        again = cbireg.load(io.BytesIO(pickle.dumps(res)))
    assert not list(tmp_path.iterdir())
    assert said(again) == said(res) and again.predict(DATA).equals(res.predict(DATA))
