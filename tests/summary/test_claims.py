"""Every sentence of a summary, a warning or an explanation is true, and its advice works."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from claims import Claims
from hypothesis import given
from hypothesis import strategies as st
from support import THREE, linear, quietly

from cbireg import cbi, compare, methods

FORMULA = "y ~ x + z + g"
# Each takes the table, with y on a line, and a generator; it returns what to change.
FAULTS = {
    "clean": lambda d, rng: {},
    "both sides": lambda d, rng: {"y": d.y + (d.lab == "C") * rng.choice([-7, 8, 9, 12], len(d))},
    "a lab": lambda d, rng: {"y": d.y + (d.lab == "C") * 11},
    "a few": lambda d, rng: {"y": d.y + (d.index < 3) * rng.choice([-9, 30], len(d))},
    "leverage": lambda d, rng: {"x": d.x + (d.index % 9 == 0) * 25},
    "a tail": lambda d, rng: {"y": d.y - (d.humidity > 84) * 14},
    "a run": lambda d, rng: {"y": d.y + (d.index >= len(d) / 2) * (d.index % 5 == 1) * 12},
    "a code": lambda d, rng: {"y": d.y.mask(d.index % 17 == 0, 999)},
    "a ceiling": lambda d, rng: {"y": (d.y + (d.index % 11 == 0) * 20).clip(upper=d.y.max() + 4)},
    "skewed": lambda d, rng: {"y": d.y + np.exp(1.4 * rng.normal(size=len(d)) + 0.7)},
    "skewed down": lambda d, rng: {"y": d.y - np.exp(1.4 * rng.normal(size=len(d)) + 0.7)},
    "counts": lambda d, rng: {"y": np.floor(np.exp(1.5 + 1.2 * rng.normal(size=len(d))))},
    "a bend": lambda d, rng: {"y": d.y + 9 * np.maximum(d.x - 8, 0) ** 2},
    "a fan": lambda d, rng: {"y": np.abs(d.x**2 * (3 + rng.normal(size=len(d))))},
    "two populations": lambda d, rng: {"y": d.y + (d.index % 3 == 0) * 40},
    "exact": lambda d, rng: {"y": 2 * d.x + (d.index % 8 == 0) * d.y},
}
OPTIONS = [
    {},
    {"weights": "w"},
    {"freq_weights": "w"},
    {"sampling_weights": "w"},
    {"absorb": "lab"},
]


def faulty(fault, n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(1, 10, n), "z": rng.normal(size=n)}).assign(
        g=rng.choice(list("uvw"), n),
        lab=rng.choice(list("ABCDEFGHIJ"), n),
        humidity=rng.uniform(20, 90, n),
        w=rng.integers(1, 4, n),
    )
    data["y"] = 10 + 0.5 * data["x"] + data["z"] + rng.normal(size=n)
    return data.assign(**FAULTS[fault](data, rng))


@given(
    st.sampled_from(list(FAULTS)),
    st.integers(40, 400),
    st.integers(0, 10**6),
    st.sampled_from([cbi, methods.mm, methods.m]),
    st.sampled_from(OPTIONS),
)
def test_generated_fits(fault, n, seed, method, options):
    Claims(method, FORMULA, faulty(fault, n, seed), **options).check()


def test_every_kind_of_claim_is_met_and_checked():
    seen = sum((Claims(cbi, FORMULA, faulty(fault, 300, 1)).check() for fault in FAULTS), Counter())
    seen += Claims(cbi, FORMULA, faulty("clean", 40, 1)).check()
    kinds = {check.__name__ for check in [*Claims.SUMMARY.values(), *Claims.EXPLANATION.values()]}
    assert kinds - set(seen) == {"emptied", "bound"}  # each has a test below
    assert seen["cluster"] and seen["group on both sides"]


@pytest.mark.parametrize("fault", ["counts", "a bend"])
def test_shares_are_of_all_the_rows_though_a_sample_finds_the_pattern(fault):
    seen = Claims(methods.mm, FORMULA, faulty(fault, 7000, 0)).check()
    assert seen["skew"] or seen["end"]


def test_emptied_levels_are_all_counted():
    data = linear(900).assign(firm=np.append(np.arange(870) // 10, 100 + np.arange(30) // 2))
    data.loc[870:, "y"] += np.resize([-40, 40], 30)
    assert Claims(methods.m, THREE, data, absorb="firm").check()["emptied"]


def test_a_refused_cluster_on_both_sides_has_both_named():
    found = (Claims(cbi, THREE, scattered(seed)) for seed in range(40))
    assert any(one.check()["cluster on both sides"] and refused_both(one.res) for one in found)


def scattered(seed):
    data = linear(60, seed)
    return data.assign(y=data["y"] + (data.index < 12) * np.resize([-6, 7], 60))


def refused_both(res):
    return re.search(r"-\d+\.\d, \+\d+\.\d +too far", str(res.summary()))


def test_the_values_of_a_heaped_response_are_no_trait():
    rng = np.random.default_rng(0)
    data = linear(1500).assign(y=lambda d: (d["y"] * 2).round() / 2)
    data.loc[:59, "y"] = rng.choice([14.0, 14.5, 15.0], 60)
    data.loc[60, "y"] = 16.0
    with quietly():
        why = cbi(THREE, data.sample(frac=1, random_state=0, ignore_index=True)).explain()
    assert len(why.groups) and not why.groups["traits"].str.contains("y = ").any()


def test_a_ceiling_is_counted_though_it_is_no_trait():
    data = faulty("a lab", 300, 0)
    data["y"] = data["y"].clip(upper=data["y"].nlargest(6).iloc[-1])
    claims = Claims(cbi, FORMULA, data)
    assert claims.check()["bound"] and "ceiling" in str(claims.why)
    assert claims.why.groups["traits"].str.startswith("lab = C").all()


def test_the_note_on_least_squares_names_or_counts_all_that_differ():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 5)), columns=list("abcde"))
    data["y"] = rng.normal(size=400) + (data.index < 40) * 20 * data.sum(axis=1)
    with quietly():
        text = " ".join(str(cbi("y ~ a + b + c + d + e", data).summary()).split())
    assert len(re.findall(r"[a-e] = \S+, not", text)) == 3 and "in 2 more coefficients" in text


def test_a_shortened_step_blames_no_leverage_points_if_there_are_none():
    # Optical density against carbohydrate, with the rounding of a calibration.
    x = np.array([0.1, 0.3, 0.5, 0.6, 0.7, 0.9])
    noise = np.random.default_rng(0).normal(0, 0.008, (60, 6))
    with quietly():
        said = {
            w
            for e in noise
            for w in compare("y ~ x", {"x": x, "y": x + e}, "S1S").results["S1S"].warnings
        }
    cut = [warning for warning in said if "cut short" in warning]
    assert cut and not any(re.search(r"\b0 (of|leverage)", warning) for warning in cut)
