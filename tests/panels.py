"""Panels as people have them. In each, y = 2 x1 - x2 + effects + a standard normal error."""

import numpy as np
import pandas as pd

FORMULA, SLOPES = "y ~ x1 + x2", ["x1", "x2"]
KINDS = ["unbalanced", "staggered", "nested", "disconnected", "movers", "chain", "cohorts"]


def _levels(kind, firms, rng):
    """Return the columns of factors, of which the first has `firms` levels."""
    firm, age = np.divmod(np.arange(6 * firms), 6)
    if kind == "staggered":
        return {"firm": firm, "year": age + rng.integers(firms // 2, size=firms)[firm]}
    if kind == "nested":
        return {"firm": firm, "industry": firm // 4, "year": age}
    if kind == "disconnected":
        return {"firm": firm, "year": age + 6 * (firm % 2)}
    if kind == "movers":
        moved = (rng.random(firms) < 0.4)[firm] & (age >= rng.integers(1, 6, firms)[firm])
        plants = rng.integers(firms // 3, size=(2, firms))[:, firm]
        return {"firm": firm, "plant": np.where(moved, *plants)}
    if kind == "chain":
        return {"firm": firm, "plant": firm // 3 + (rng.random(len(firm)) < 0.2)}
    if kind == "cohorts":  # year = cohort + age, which no two of the factors show
        return {"firm": firm, "age": age, "year": age + firm % 4}
    return {"firm": firm, "year": age}


def awkward_panel(kind, seed, firms=24, share=0.0):
    """Return a frame with a fifth of its rows missing and a `share` moved, and its factors."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(_levels(kind, firms, rng))
    factors = list(data)
    data = data[rng.random(len(data)) < 0.8].reset_index(drop=True)
    effects = random_effects(data, factors, rng)
    x1, x2, errors = rng.normal(size=(3, len(data)))
    bad = rng.random(len(data)) < share
    x1 += effects / 2
    y = 2 * x1 - x2 + effects + errors + 12 * bad
    return data.assign(
        y=y,
        x1=x1 - 8 * bad * (seed % 2),
        x2=x2,
        w=rng.uniform(0.5, 3, len(data)),
        region=rng.integers(21, size=len(data)),
        time=data.groupby("firm").cumcount(),
        bad=bad,
    ), factors


def random_effects(data, factors, rng):
    return sum(rng.normal(size=data[name].max() + 1)[data[name]] for name in factors)


def with_idle_firms(data, seed, singletons=0, dormant=0):
    """Add firms of one row, and firms in which x and y never change."""
    rng, first = np.random.default_rng(seed), data["firm"].max() + 1
    lone = data.sample(singletons, replace=True, random_state=seed)
    lone = lone.assign(firm=first + np.arange(singletons), y=rng.normal(0, 9, singletons))
    copies = [
        data[data["firm"] == firm].assign(firm=first + singletons + k, y=k % 3, x1=0.0, x2=k % 2)
        for k, firm in enumerate(rng.choice(data["firm"], dormant))
    ]
    return pd.concat([data, lone, *copies], ignore_index=True)


def dummies(data, factors):
    """Return independent dummies that span the factors."""
    full = pd.get_dummies(data[factors].astype(str)).astype(float)
    kept = []
    for name in full:
        if np.linalg.matrix_rank(full[[*kept, name]].to_numpy()) > len(kept):
            kept.append(name)
    return full[kept]
