"""Where a test holds, if its term is part of an interaction."""

import numpy as np

from cbireg._core.types import Array
from cbireg._design.design import Design
from cbireg._formula.syntax import split_outside_brackets, uncoded


def tested_terms(design: Design, matrix: Array) -> list[str]:
    """Return the terms whose coefficients some constraints involve."""
    used = np.abs(matrix).reshape(-1, len(design.exog_names)).sum(axis=0)
    return [term for term, columns in design.terms.items() if used[columns].any()]


def conditions(design: Design, term: str, tested: list[str]) -> dict[str, str]:
    """Return each condition on a term's test, such as "wool = A", with the term that lifts it.

    A term's coefficients hold where the columns of the interactions that contain it are 0.
    """
    if not design.formula:
        return {}
    own, found = set(split_outside_brackets(term, ":")), {}
    for larger, columns in design.terms.items():
        parts = split_outside_brackets(larger, ":")
        if larger in tested or not own < set(parts):
            continue
        for other in (part for part in parts if part not in own):
            if (factor := design.factors.get(other)) is None:
                if not other.startswith(("center(", "standardize(", "scale(")):
                    found[f"{other} = 0"] = f"center({other})"
                continue
            # Sum coding has no such level, and gives the average already.
            active = np.bincount(factor.values, design.exog[:, columns].any(axis=1))
            if (active == 0).any():
                name = uncoded(other)
                found[f"{name} = {factor.levels[int(active.argmin())]}"] = f"C({name}, Sum)"
    return found


def interaction_notes(design: Design, tested: list[str]) -> list[str]:
    """Say at which values a joint test of these terms holds, and how to get the average."""
    return [
        f"The test of {term} holds at {' and '.join(found)}, since it is part of an interaction. "
        f"For its average effect, write {' and '.join(found.values())} in the formula."
        + (" Each level then counts equally." if "Sum)" in "".join(found.values()) else "")
        for term in tested
        if (found := conditions(design, term, tested))
    ]
