"""Run a simulation study."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cbireg._caller import caller_scope, quiet
from cbireg._compare.column import read_column
from cbireg._compare.lineup import Entry, attempt, read_lineup
from cbireg._core.types import Array, Mask
from cbireg._design.design import Design
from cbireg._design.selection import DataOptions
from cbireg._design.table import DataTable
from cbireg._formula.formula import formula_design
from cbireg._options import check_share, known_options
from cbireg._parallel import repeat, uses_workers
from cbireg.exceptions import DataError, OptionError
from cbireg.simulate._generators import (
    Generator,
    Sample,
    cmr_regime,
    hbk_design,
    leverage,
    vertical,
)
from cbireg.simulate._results import Outcome, Repetition, Study

_ORACLE = "Oracle"


@known_options
def study(
    generator: Generator,
    methods: Any = None,
    *,
    reps: int = 200,
    seed: int = 0,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Study:
    """Fit several methods to many simulated data sets, and compare the estimates with the truth.

    Parameters
    ----------
    generator : callable
        A function that takes a ``numpy.random.Generator`` and returns a :class:`Sample`. Write your
        own, or get one by calling :func:`vertical`, :func:`leverage`, :func:`hbk_design` or
        :func:`cmr_regime`.
    methods : list or dict, optional
        As in :func:`cbireg.compare`. The further method ``"Oracle"`` is least squares on the rows
        that are not contaminated.
    reps : int
        The number of data sets.
    seed : int
        The same seed gives the same data sets and fits, for any number of workers.
    alpha : float
        The coverage is measured for intervals of level 1 - ``alpha``.
    n_jobs : int, optional
        The number of joblib workers; -1 uses every core. By default, ``joblib.parallel_config``
        decides, which is also how to run on a Dask cluster.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Study

    Examples
    --------
    >>> from cbireg import simulate
    >>> found = simulate.study(simulate.leverage(), ["OLS", "CBI"], reps=10, progress=False)
    >>> found.performance["mse"].idxmin()
    'CBI'
    """
    if not callable(generator):
        raise OptionError(f"generator must be a function, not a {type(generator).__name__}.")
    if generator in (cmr_regime, hbk_design, leverage, vertical):
        raise OptionError(f"Call the generator first, as in study({generator.__name__}(...)).")
    names = _formula_names(generator) if uses_workers(n_jobs) else {}
    task = partial(_repetition, generator, methods, check_share("alpha", alpha), names)
    return Study(repeat(task, reps, seed, n_jobs, progress), alpha)


def _draw(generator: Generator, rng: np.random.Generator) -> Sample:
    sample = generator(rng)
    if not isinstance(sample, Sample):
        raise OptionError(
            f"generator must return a simulate.Sample, not a {type(sample).__name__}."
        )
    return sample


def _formula_names(generator: Generator) -> dict[str, Any]:
    """Return what the formula takes from the caller's scope, which workers cannot see."""
    sample, scope = _draw(generator, np.random.default_rng(0)), caller_scope()
    words = re.findall(r"(?<![\w.])\w+", str(sample.formula))
    columns = DataTable.of(sample.data).names
    return {w: scope[w] for w in words if w in scope and (w not in columns or callable(scope[w]))}


def _repetition(
    generator: Generator,
    methods: Any,
    alpha: float,
    names: dict[str, Any],
    rng: np.random.Generator,
) -> Repetition:
    with quiet(names):
        return _fit_sample(_draw(generator, rng), methods, alpha)


def _fit_sample(sample: Sample, methods: Any, alpha: float) -> Repetition:
    design = formula_design(sample.formula, sample.data, DataOptions())
    if len(design.dropped):
        raise DataError(
            f"The generator left a missing value in row {design.dropped.tolist()[0]!r}."
        )
    outlying = _outlying(sample, len(design.index))
    outcomes = {
        name: _outcome(name, entry, design, sample, outlying, alpha)
        for name, entry in read_lineup(methods, design, (_ORACLE,)).items()
    }
    terms = design.endog_names, design.exog_names
    return Repetition(terms, _truth(sample, design), design.index, outlying, outcomes)


def _outcome(
    name: str, entry: Entry, design: Design, sample: Sample, outlying: Mask, alpha: float
) -> Outcome | str:
    oracle = entry.method == _ORACLE
    if oracle:
        results = attempt(Entry("OLS"), design.take(np.flatnonzero(~outlying)), None)
    else:
        results = attempt(entry, design, sample.data)
    if isinstance(results, str):
        return results
    column = read_column(name, results, alpha)
    table = column.table
    if table.index.nlevels == 1 and set(table.index) == set(design.exog_names):
        table = table.loc[design.exog_names]
    weights = (~outlying).astype(float) if oracle else column.weights.to_numpy()
    if len(table) != design.endog.shape[1] * design.exog.shape[1] or len(weights) != len(outlying):
        return "The results have other terms or rows than the formula."
    return Outcome(table.to_numpy(), float(column.scale.mean()), weights, column.converged)


def _outlying(sample: Sample, n: int) -> Mask:
    outlying = np.zeros(n, dtype=bool) if sample.outlying is None else np.asarray(sample.outlying)
    if outlying.dtype != bool or outlying.shape != (n,):
        raise DataError(f"Sample.outlying must be a boolean mask of {n} rows.")
    return outlying


def _truth(sample: Sample, design: Design) -> Array:
    """Return the true coefficients, response by response."""
    params, terms = sample.params, design.exog_names
    if isinstance(params, Mapping):
        params = pd.Series(params)
    if isinstance(params, pd.DataFrame):
        params = params.reindex(columns=design.endog_names)
    if isinstance(params, pd.Series | pd.DataFrame):
        params = params.reindex(terms)
    truth = np.asarray(params, dtype=float).T
    if (
        truth.shape[-1:] != (len(terms),)
        or truth.size != len(terms) * len(design.endog_names)
        or np.isnan(truth).any()
    ):
        raise DataError(f"Sample.params must give each response a value for {', '.join(terms)}.")
    return truth.ravel()
