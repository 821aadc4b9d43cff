"""What a method declares is what it does, and a message lists only the methods that would serve."""

import inspect
import re

import numpy as np
import pytest
from support import EVERY, THREE, linear

from cbireg import CBI, CBIRegError, cbi, methods
from cbireg._supports import METHODS

DATA = linear(60).assign(g=np.arange(60) % 4, k=1 + np.arange(60) % 2, v=linear(60, seed=1)["y"])


def test_every_method_declares_what_its_function_takes():
    assert {function.__name__ for function in EVERY} == METHODS.keys()
    for function in EVERY:
        taken, supports = inspect.signature(function).parameters, METHODS[function.__name__]
        assert ("absorb" in taken) == supports.absorb
        assert ("freq_weights" in taken) == ("sampling_weights" in taken) == supports.case_weights
        assert ("cov_type" in taken) == bool(supports.covariances)


def model(function, formula=THREE, **options):
    classes = {
        name.lower(): getattr(methods, name) for name in methods.__all__ if name[0].isupper()
    }
    return classes.get(function.__name__, CBI).from_formula(formula, DATA, **options)


@pytest.mark.filterwarnings("ignore::cbireg.FitWarning")
@pytest.mark.parametrize(
    "attempt",
    [
        lambda function: model(function, absorb="g"),
        lambda function: model(function, freq_weights="k"),
        lambda function: model(function, "y + v ~ x1"),
        lambda function: function(THREE, DATA).get_robustcov_results("HC1"),
        lambda function: function(THREE, DATA).hausman_test(),
    ],
    ids=["absorb", "freq_weights", "several responses", "cov_type", "hausman_test"],
)
def test_a_refusal_lists_exactly_the_methods_that_accept(attempt):
    accepted, listed = set(), []
    for function in EVERY:
        try:
            attempt(function)
            accepted.add(function.__name__)
        except CBIRegError as error:
            names = re.search(r"[Uu]se ((?:\w+, )+\w+ or \w+)", str(error))[1]
            listed.append(set(re.split(", | or ", names)))
    assert listed and all(names == accepted for names in listed)


def test_advice_on_another_packages_weights_lists_the_methods_that_take_them():
    with pytest.raises(CBIRegError, match="which cbi, ols, m, mm and compare take"):
        cbi(THREE, DATA, pweights="k")
