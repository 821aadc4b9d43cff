"""Four laws, each checked on every public number of a result.

The numbers are found by listing the attributes, and calling every method that needs no argument.
So a new feature falls under the laws unless it is named below, with the reason.
"""

import inspect
import io
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import linear, quietly

import cbireg
from cbireg import cbi, methods
from cbireg.exceptions import CBIRegError

FORMULA = "y ~ x1 + x2 + g"
FOUR = [cbi, methods.ols, methods.m, methods.mm]
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
NEW = {
    "x1": [0.5, -1.0],
    "x2": [0.0, 2.0],
    "g": ["a", "c"],
    "year": [0, 3],
    "w": [1.0, 2.0],
    "k": [1, 2],
}
ARGUMENTS = {
    "t_test": ["x1 = 2"],
    "f_test": ["g"],
    "wald_test": ["g"],
    "t_test_pairwise": ["g"],
    "marginal_means": ["g"],
    "marginal_slopes": ["x1", "g"],
    "predict": [NEW],
    "get_prediction": [NEW],
    "get_robustcov_results": ["HC3"],
}
OPTIONS = {"bootstrap": {"reps": 20, "progress": False}, "leave_one_out": {"progress": False}}
# These give text, figures or the fit's own inputs, and no numbers of their own.
NO_NUMBERS = ("plot", "summary", "explain", "save", "model", "remove_data")


def table(seed):
    rng, row = np.random.default_rng(seed), np.arange(72)
    data = linear(72, seed, bad=5, shift=(0, 12)).assign(firm=row % 24, year=row // 12)
    data["g"] = rng.permutation(np.resize(list("abc"), 72))
    return data.assign(k=rng.integers(1, 4, 72), w=rng.uniform(0.5, 2, 72))


def numbers(value, skipped=(), path=""):
    """Yield the path and the value of every number, array and table that a result gives."""
    if type(value).__module__.startswith(("cbireg", "statsmodels")):
        for name in dir(value) if path.count(".") < 2 else ():
            if not name.startswith(("_", *NO_NUMBERS)) and name not in skipped:
                yield from numbers(_read(value, name, bool(path)), skipped, f"{path}.{name}")
    elif isinstance(value, Mapping):
        for key, part in value.items():
            yield from numbers(part, skipped, f"{path}[{key}]")
    elif isinstance(value, list | tuple):
        yield from numbers(dict(enumerate(value)), skipped, path)
    elif isinstance(value, pd.DataFrame):
        yield path, value.select_dtypes(["number", "bool"]).astype(float)
    elif np.asarray(value).dtype.kind in "biuf":
        yield path, value


def _read(owner, name, is_nested):
    try:
        found = getattr(owner, name, None)
        if not inspect.ismethod(found):
            return found
        if name in ARGUMENTS or name in OPTIONS:
            return None if is_nested else found(*ARGUMENTS.get(name, []), **OPTIONS.get(name, {}))
        parameters = inspect.signature(found).parameters.values()
        needed = [
            p for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
        ]
        return None if needed else found()
    except (CBIRegError, NotImplementedError):  # the second is statsmodels, for an F test
        return None


def assert_law(ours, theirs, skipped, align=lambda ours, theirs: theirs):
    with quietly():
        found, expected = dict(numbers(ours, skipped)), dict(numbers(theirs, skipped))
    assert len(expected) > 50
    for path, value in expected.items():
        assert path in found, path
        aligned = align(found[path], value)
        np.testing.assert_allclose(
            np.asarray(found[path], float),
            np.asarray(aligned, float),
            rtol=1e-5,
            atol=1e-7,
            err_msg=path,
        )


def fitted(method, data, formula=FORMULA, **options):
    with quietly():
        return method(formula, data, **options)


seeds = st.integers(0, 10**6)
few = settings(max_examples=2)
# Refits of every row are slow, and are the same function of the fit's data and options.
SLOW = ("leave_one_out",)


@pytest.mark.parametrize("options", [{}, BY_FIRM, {"absorb": "year", "weights": "w"}])
@pytest.mark.parametrize("method", FOUR)
@few
@given(seeds)
def test_frequency_weights_equal_repeated_rows(method, options, seed):
    data = table(seed)
    long = data.loc[data.index.repeat(data["k"])]

    def first_copies(ours, theirs):
        if isinstance(theirs, pd.Index):
            return theirs.unique()
        if isinstance(theirs, pd.DataFrame) and "mended" in theirs:
            return theirs.drop_duplicates(["row", "value"])
        if isinstance(theirs, pd.DataFrame):
            # A cluster's size and median residual, and Bonferroni's factor, count a row once.
            once = theirs.columns.intersection(["size", "resid", "bonf(p)"])
            theirs = theirs[~theirs.index.duplicated()].assign(**ours[once])
        if isinstance(theirs, pd.Series | pd.DataFrame):
            return theirs[~theirs.index.duplicated()]
        return theirs

    ours = fitted(method, data, freq_weights="k", **options)
    skipped = (*SLOW, "case_weights", "pseudovalues")  # the last is refused with counts
    assert_law(ours, fitted(method, long, **options), skipped, first_copies)


# These are of the model within the levels, or have a place for every coefficient or term.
WITHIN = """
    anova df_model fvalue f_pvalue rsquared rsquared_adj rsquared_weighted robust_distances
    tested contrasts
""".split()  # noqa: SIM905


@pytest.mark.parametrize(
    "options",
    [
        {},
        BY_FIRM,
        {"cov_type": "HC3", "weights": "w"},
        {"freq_weights": "k"},
        {"sampling_weights": "w"},
    ],
)
@few
@given(seeds)
def test_absorbing_equals_dummies_for_least_squares(options, seed):
    data = table(seed)

    def without_dummies(ours, theirs):
        if isinstance(theirs, pd.DataFrame):
            within = ours[ours.columns.intersection(["distance"])]  # as robust_distances is
            return theirs.loc[ours.index, ours.columns].assign(**within)
        return theirs[ours.index] if isinstance(theirs, pd.Series) else theirs

    ours = fitted(methods.ols, data, absorb="year", **options)
    theirs = fitted(methods.ols, data, FORMULA + " + C(year)", **options)
    # The two bootstraps draw other random numbers, and populations refuses absorbed factors.
    skipped = (*SLOW, *WITHIN, "bootstrap", "wald_test_terms", "populations")
    assert_law(ours, theirs, skipped, without_dummies)
    with quietly():
        tests = [fit.wald_test_terms(typ=2).table for fit in (ours, theirs)]
    pd.testing.assert_frame_equal(tests[0], tests[1].drop("C(year)"))


@pytest.mark.parametrize("options", [{}, BY_FIRM, {"absorb": "year", "weights": "k"}])
@pytest.mark.parametrize("method", FOUR)
@few
@given(seeds, st.sampled_from([1e-6, 3.0, 1e9]))
def test_the_unit_of_sampling_weights_changes_nothing(method, options, seed, unit):
    data = table(seed)
    ours = fitted(method, data, sampling_weights=unit * data["w"], **options)
    theirs = fitted(method, data, sampling_weights="w", **options)
    assert_law(ours, theirs, (*SLOW, "case_weights"))


@pytest.mark.parametrize(
    "options",
    [{"freq_weights": "k", **BY_FIRM}, {"absorb": "year", "weights": "k", "sampling_weights": "w"}],
)
@pytest.mark.parametrize("method", FOUR)
@few
@given(seeds)
def test_a_loaded_fit_equals_the_fit(method, options, seed):
    res, file = fitted(method, table(seed), **options), io.BytesIO()
    res.save(file)
    file.seek(0)
    assert_law(cbireg.load(file), res, SLOW if method is not methods.ols else ())
