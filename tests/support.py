"""Formulas, data and naive computations that the tests share."""

import json
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cbireg import FitWarning, cbi, methods

STACKLOSS = "stack_loss ~ air_flow + water_temp + acid_conc"
THREE = "y ~ x1 + x2 + x3"
HIGH_BREAKDOWN = [cbi, methods.lts, methods.s1s, methods.m1s, methods.rewls, methods.mm]
SINGLE = [*HIGH_BREAKDOWN, methods.ols, methods.m, methods.bi]
SEVERAL = [methods.cmr, methods.mlts, methods.mcdreg, methods.msreg]
EVERY = SINGLE + SEVERAL
# For tests of other things, on tables so small that a sandwich rightly warns of its tests' size.
thin_sandwich = pytest.mark.filterwarnings("ignore:The .* unreliable, as this covariance")


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        yield


def linear(n=100, seed=0, bad=0, shift=(10, 15), spread=1.0):
    """y = 1 + 2 x1 - x2 + 0.5 x3 + e, with the first `bad` rows moved in x1 and off the plane."""
    draws = np.random.default_rng(seed).normal(size=(n, 4))
    draws[:bad] *= spread
    draws[:bad, [0, 3]] += shift
    data = pd.DataFrame(draws[:, :3], columns=["x1", "x2", "x3"])
    return data.assign(y=1 + draws @ [2, -1, 0.5, 1])


def matrix(data, columns=("x1", "x2", "x3")):
    return np.column_stack([np.ones(len(data)), data[list(columns)]])


def least_squares(x, y, weights=None):
    root = np.sqrt(np.ones(len(x)) if weights is None else np.asarray(weights, dtype=float))
    return np.linalg.lstsq(x * root[:, None], (np.asarray(y).T * root).T, rcond=None)[0]


def assert_printed(actual, printed, units=1.0):
    """Compare with printed figures, to `units` in the last digit that each one has."""
    figures = printed.split()
    actual = np.ravel(actual)
    assert len(actual) == len(figures)
    for value, figure in zip(actual, figures, strict=True):
        tolerance = units * 10.0 ** -len(figure.partition(".")[2])
        assert abs(value - float(figure)) <= tolerance * (1 + 1e-9), f"{value} is not {figure}"


@cache
def recorded(name):
    """Return a paper's or a peer's figures from the folder `reference`."""
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


@cache
def effects_reference():
    """Return what car and emmeans give, and their table; see reference/effects.R."""
    return recorded("effects"), pd.DataFrame(recorded("effects")["data"])


def without_a_cell(data):
    return data[(data["a"] != "r") | (data["b"] != "w")]


def assert_holds(found, expected, where=""):
    """Later releases may add attributes and columns."""
    if isinstance(expected, dict):
        for name in expected:
            assert_holds(found[name], expected[name], f"{where}/{name}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair, where)
    elif isinstance(expected, float):
        close = abs(found - expected) <= 1e-12 + 1e-9 * abs(expected)
        assert close or str(found) == str(expected), where
    else:
        assert found == expected, where


def factored(n=90):
    rng = np.random.default_rng(4)
    return linear(n).assign(g=rng.choice(["a", "b, c", "d"], n), z=rng.normal(size=n))


def ages(seed=0, n=80, slope=0.02, coded=6):
    """The first ages are coded 199, and their responses are ordinary."""
    rng = np.random.default_rng(seed)
    age = rng.normal(40, 10, n)
    data = pd.DataFrame({"y": slope * age + rng.normal(size=n), "age": age})
    data.loc[: coded - 1, "age"] = 199
    return data.assign(w=rng.uniform(0.5, 2, n), firm=np.arange(n) % (n // 8))


def sampled(n=200, seed=0, bad=20):
    rng = np.random.default_rng(seed)
    data = linear(n, seed, bad).assign(pw=np.exp(rng.normal(4, 0.7, n)))
    return data.assign(firm=np.arange(n) % 40, region=np.arange(n) % 4)
