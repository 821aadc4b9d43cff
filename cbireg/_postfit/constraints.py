"""What a user asks to test, as R and r of "R beta = r", and where such a test holds.

With several responses, beta holds all of the first response's coefficients, then the next's.
"""

import re
from typing import Any

import numpy as np
import patsy

from cbireg._absorb.columns import within
from cbireg._core.problem import coefs_within, problem_directions
from cbireg._core.types import Array
from cbireg._design.design import Design
from cbireg._formula.syntax import split_outside_brackets, uncoded
from cbireg._options import suggestion
from cbireg._text import advice, first_few
from cbireg.exceptions import DataError, OptionError

_RANK_TOLERANCE = 1e-7


def read_hypothesis(design: Design, hypothesis: Any, *, several: bool) -> tuple[Array, Array]:
    """Read text, a list of it, R, or (R, r). In text, a term stands for all its columns."""
    prefixes = [f"{name}:" for name in design.endog_names] if several else [""]
    is_list = isinstance(hypothesis, list) and all(isinstance(h, str) for h in hypothesis)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis if is_list else []
    pieces = [piece for text in texts for piece in split_outside_brackets(text, ",")]
    terms = [_named_term(design, piece, prefixes) for piece in pieces]
    if all(rows is None for rows in terms):
        return _read_constraint(design, hypothesis, prefixes)
    parts = [
        _read_constraint(design, piece, prefixes) if rows is None else (rows, np.zeros(len(rows)))
        for piece, rows in zip(pieces, terms, strict=True)
    ]
    return np.vstack([rows for rows, _ in parts]), np.concatenate([target for _, target in parts])


def term_constraints(design: Design, terms: list[str]) -> Array:
    """Return R for "these terms add nothing to any response"."""
    columns = [column for term in terms for column in design.terms[term]]
    return each_response(design, np.eye(len(design.exog_names))[columns])


def each_response(design: Design, matrix: Array) -> Array:
    """Repeat constraints on one response's coefficients for every response."""
    return np.kron(np.eye(len(design.endog_names)), matrix)


def level_contrasts(design: Design, term: str, labels: Any) -> tuple[list[str], Array, Array]:
    """Return a factor's levels, the R of each one's difference from the first, and their coding."""
    levels, coding = design.level_rows(term)
    if labels is not None and len(labels) != len(levels):
        raise OptionError(f"factor_labels has {len(labels)} names for {len(levels)} levels.")
    levels = levels if labels is None else list(labels)
    return levels, design.estimable(coding - coding[0]), coding[:, design.terms.get(term, [])]


def nested_constraints(design: Design, smaller: Design) -> Array:
    """Return R for "the smaller model holds", however either model is coded."""
    _check_same_data(design, smaller)
    problem, inner = (within(d.raw_problem, np.ones(d.raw_problem.n)) for d in (design, smaller))
    # Without a constant a problem's columns are not centred, so each spans its own model.
    spanned = coefs_within(problem.x, inner.user_rows(inner.x)[problem.order].T)
    if spanned is None or inner.p >= problem.p:
        hint = " Call compare_f_test on the larger fit." if inner.p > problem.p else ""
        raise OptionError(
            f"The model with {first_few(smaller.exog_names, 6)} is no restriction of the one "
            f"with {first_few(design.exog_names, 6)}.{hint}"
        )
    ruled_out = np.linalg.svd(spanned)[2][inner.p :]
    return each_response(design, ruled_out @ problem_directions(problem, np.eye(problem.p)).T)


def _check_same_data(design: Design, smaller: Design) -> None:
    if not design.index.equals(smaller.index):
        odd = design.index.symmetric_difference(smaller.index, sort=False)
        which = f"row {odd[:1].tolist()[0]!r} is in only one" if len(odd) else "their order differs"
        raise DataError(
            f"The fits must use the same rows, but {which} ({len(design.index):,} rows and "
            f"{len(smaller.index):,}). Fit both to the rows that are complete for the larger."
        )
    if design.absorbed.keys() != smaller.absorbed.keys():
        raise DataError("The fits must absorb the same factors.")
    if not np.array_equal(design.endog, smaller.endog):
        raise DataError("The fits must have the same response, with the same values.")
    ours, theirs = (d.precisions / np.median(d.precisions) for d in (design, smaller))
    if not np.allclose([ours, design.cases], [theirs, smaller.cases], rtol=1e-10, atol=0):
        raise DataError("The fits must have the same weights.")


def _plain(term: str) -> list[str]:
    """Return a term's factors without spaces or coding, so that "b:a" finds "C(a, Sum):b"."""
    factors = "".join(term.split()).split(":")
    return sorted(map(uncoded, factors))


def find_term(names: list[str], text: str) -> str | None:
    """Return the one name that ``text`` means, if there is one."""
    found = [text] if text in names else [name for name in names if _plain(name) == _plain(text)]
    return found[0] if len(found) == 1 else None


def _named_term(design: Design, piece: str, prefixes: list[str]) -> Array | None:
    """Return R if the text is a term's name, alone or set to 0, after a response's or not."""
    text = re.sub(r"=\s*0(\.0*)?\s*$", "", piece).strip()
    if any(text == prefix + name for prefix in prefixes for name in design.exog_names):
        return None
    if (term := find_term(list(design.terms), text)) is not None:
        return term_constraints(design, [term])
    for response, prefix in enumerate(prefixes):
        if text.startswith(prefix) and (term := find_term(list(design.terms), text[len(prefix) :])):
            return np.split(term_constraints(design, [term]), len(prefixes))[response]
    design.refuse_absorbed(text)
    if design.aliases and (term := find_term(list(dict.fromkeys(design.aliases.terms)), text)):
        reason = design.aliases.explain(design.aliases.terms.index(term), design.exog_names)
        raise OptionError(f"The term {term!r} is not estimable, because in the data {reason}.")
    return None


def _read_constraint(design: Design, hypothesis: Any, prefixes: list[str]) -> tuple[Array, Array]:
    """Read a hypothesis on coefficients. In words, it may involve those that were dropped."""
    first = hypothesis[0] if isinstance(hypothesis, list) and hypothesis else hypothesis
    in_words = isinstance(first, str | dict)
    columns = design.exog_names + design.aliased * in_words
    names = [prefix + column for prefix in prefixes for column in columns]
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
        origin = getattr(error, "origin", None)
        word = origin.code[origin.start :].split()[:1] if origin else []
        raise OptionError(
            f"Cannot read the hypothesis {hypothesis!r}: {getattr(error, 'message', error)}. "
            f"The terms are {first_few(names, 12)}."
            + (suggestion(word[0], [*names, *design.terms]) if word else "")
        ) from None
    matrix = constraint.coefs.reshape(len(constraint.coefs), len(prefixes), -1)
    matrix = np.pad(matrix, ((0, 0), (0, 0), (0, 0 if in_words else len(design.aliased))))
    return design.estimable(matrix).reshape(len(matrix), -1), constraint.constants[:, 0]


def type_two_constraints(design: Design, terms: list[str]) -> tuple[Array, Array]:
    """Return R for some terms, and R for the interactions that contain them, for one response.

    The second holds in the model without those interactions, and both hold in the model that
    lacks the terms too. A column that was left out as collinear still belongs to those models, if
    its term does, and it can leave the terms fewer constraints than columns.
    """
    lost = design.aliases.terms if design.aliases else []
    relatives = [
        other
        for other in dict.fromkeys([*design.terms, *lost])
        if other not in terms and any(contains(design, other, term) for term in terms)
    ]
    own, higher = (
        np.eye(len(design.exog_names))[[c for term in some for c in design.terms.get(term, [])]]
        for some in (terms, relatives)
    )
    if not design.aliases:
        return own, higher
    # With columns of one length, a rank does not depend on their units.
    lengths = np.abs(design.exog).mean(axis=0)
    columns = design.aliases.combinations * lengths[:, None]

    def leaving(rows: Array, without: list[str]) -> Array:
        """Return the combinations of constraints that allow the other terms' aliased columns."""
        parts = rows @ columns[:, [term not in without for term in lost]]
        parts /= np.maximum(np.linalg.norm(parts, axis=0), np.finfo(float).tiny)
        left, values, _ = np.linalg.svd(parts)
        return np.asarray(left[:, np.count_nonzero(values > _RANK_TOLERANCE) :].T @ rows)

    both, higher = leaving(np.vstack([own, higher]), terms + relatives), leaving(higher, relatives)
    _, values, axes = np.linalg.svd(both - both @ higher.T @ higher, full_matrices=False)
    return axes[values > 0.5] * lengths, higher * lengths


def contains(design: Design, larger: str, term: str) -> bool:
    """Tell whether one term is an interaction of another with further factors."""
    return design.formula is not None and {*_parts(design, term)} < {*_parts(design, larger)}


def _parts(design: Design, term: str) -> dict[tuple[str, bool], str]:
    """Return the parts of a term as written, keyed by their variable and whether it is a factor.

    A factor is the same however it is coded, but the factor C(year) is not the number year.
    """
    parts = split_outside_brackets(term, ":")
    return {(uncoded(part), part in design.factors): part for part in parts}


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
    own, found = _parts(design, term), {}
    for larger, columns in design.terms.items():
        if larger in tested or not contains(design, larger, term):
            continue
        for other in (part for key, part in _parts(design, larger).items() if key not in own):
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
        + advice(
            f"For its average effect, write {' and '.join(found.values())} in the formula."
            + (" Each level then counts equally." if "Sum)" in "".join(found.values()) else "")
        )
        for term in tested
        if (found := conditions(design, term, tested))
    ]
