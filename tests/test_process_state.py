"""No call changes what the whole process shares, and workers give what the caller would."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pandas as pd
import pytest
from support import THREE, linear
from threadpoolctl import threadpool_info, threadpool_limits

from cbireg import ExactFitWarning, cbi, compare, methods, simulate

EXACT = linear(30).assign(y=lambda d: d["x1"])


def state():
    return list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]


@pytest.mark.parametrize("runner", ["compare", "study", "threaded study"])
def test_other_threads_are_unaffected_during_a_call(runner):
    inside, leave = threading.Event(), threading.Event()

    def method(formula, data):
        inside.set()
        assert leave.wait(30)
        return methods.ols(formula, data)

    def run():
        if runner == "compare":
            return compare(THREE, linear(30), [method])
        with joblib.parallel_config(backend="threading", n_jobs=1 if runner == "study" else 2):
            return simulate.study(simulate.leverage(), [method], reps=2, progress=False)

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before, running = state(), pool.submit(run)
        try:
            assert inside.wait(30) and state() == before
            with pytest.raises(ExactFitWarning):  # warnings are errors here
                cbi(THREE, EXACT)
        finally:
            leave.set()
        running.result()
        assert state() == before


def test_nothing_stays_behind_after_calls_in_threads():
    res, before = methods.m(THREE, linear(30)), state()
    with joblib.parallel_config(backend="threading"):
        threaded = res.bootstrap(40, n_jobs=4, progress=False)
    assert state() == before
    pd.testing.assert_frame_equal(threaded.draws, res.bootstrap(40, progress=False).draws)


def test_the_progress_bar_leaves_no_thread_or_start_method():
    code = """if True:
        import multiprocessing, threading
        from cbireg import simulate
        simulate.study(simulate.leverage(), ["OLS"], reps=2)
        print(threading.active_count(), multiprocessing.get_start_method(allow_none=True))"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["1", "None"]


def doubled(values):
    return 2 * values


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_see_the_callers_names(backend):
    divisor = 4  # noqa: F841

    def generator(rng):
        formula = "y ~ doubled(x1) + I(x2 / divisor) + x3"
        return simulate.Sample(formula, linear(200, rng.integers(99)), [1, 1, -4, 0.5])

    alone = simulate.study(generator, ["OLS"], reps=4, progress=False)
    with joblib.parallel_config(backend=backend):
        shared = simulate.study(generator, ["OLS"], reps=4, n_jobs=2, progress=False)
    pd.testing.assert_frame_equal(shared.estimates, alone.estimates, check_exact=True)
    assert alone.coefficients["bias"].abs().max() < 0.5
