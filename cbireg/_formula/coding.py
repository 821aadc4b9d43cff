"""From evaluated factors to model columns.

patsy orders, codes and names the columns. They are multiplied out here, because its builder
fails on pd.NA, keeps unused levels, loops over text in Python, and cannot be pickled.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import patsy

from cbireg._core.types import Array
from cbireg._design.design import check_width
from cbireg._design.values import Levels, Numbers, item
from cbireg._text import advice
from cbireg.exceptions import DataError

Values = dict[str, Numbers | Levels]
# The factors of a run of columns, each with its contrast matrix if it is categorical.
Block = list[tuple[str, Array | None]]


@dataclass(frozen=True)
class Coding:
    """How the terms of a formula become model columns.

    ``terms`` gives the positions of each term's columns. A block is a run of columns that is the
    product of some factors, and ``widths`` has the number of columns in each block.
    """

    names: list[str]
    terms: dict[str, list[int]]
    blocks: list[Block]
    widths: list[int]


def code_terms(
    terms: tuple[tuple[str, ...], ...], values: Values, warnings: list[str], *, absorbing: bool
) -> Coding:
    """Choose the contrasts and the names of the columns, for the levels that the rows in use have.

    With ``absorbing``, the terms are coded as if there were an intercept, but it gets no column,
    since the absorbed effects take its place.
    """
    if all(isinstance(values[code], Numbers) for term in terms for code in term):
        widths = tuple((code, values[code].values.shape[1]) for term in terms for code in term)
        found = _code_numbers(terms, widths, absorbing)
        return replace(found, names=[*found.names], terms=dict(found.terms))
    return _code(terms, values, warnings, absorbing)


@lru_cache(maxsize=64)
def _code_numbers(
    terms: tuple[tuple[str, ...], ...], widths: tuple[tuple[str, int], ...], absorbing: bool
) -> Coding:
    """Code terms with no categorical factor. That depends only on ``widths``, so it is cached."""
    values: Values = {code: Numbers(np.zeros((1, width))) for code, width in widths}
    return _code(terms, values, [], absorbing)


def _code(
    terms: tuple[tuple[str, ...], ...], values: Values, warnings: list[str], absorbing: bool
) -> Coding:
    """Have patsy code the terms, by showing it a stand-in for the data that has at most one row."""
    template: dict[str, Any] = {}  # a one-row stand-in for the data
    fewest = {}
    for code in dict.fromkeys(code for term in terms for code in term):
        if isinstance(factor := values[code], Levels):
            levels = factor.levels[factor.used].tolist()
            template[code] = patsy.builtins.C([], _contrast(code, factor, warnings), levels)
            fewest[code] = max(len(levels) - 1, 1)
        else:
            template[code], fewest[code] = factor.values[:1], factor.values.shape[1]
    sizes = {":".join(term): prod(fewest[code] for code in term) for term in terms}
    # Of equally wide terms the last is named, as the first is the intercept.
    check_width(sum(sizes.values()), max(reversed(sizes), key=sizes.__getitem__), warnings)
    terms = ((), *filter(None, terms)) if absorbing else terms
    termlist = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([termlist], lambda: iter([template]), 0)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        names = ", ".join(repr(code) for code in values if isinstance(values[code], Levels))
        raise DataError(f"Cannot code the levels of {names}: {error}") from error
    skip = int(absorbing)
    spans = {
        term: list(range(span.start - skip, span.stop - skip))
        for term, span in list(info.term_name_slices.items())[skip:]
    }
    if spans:
        check_width(
            len(info.column_names), max(reversed(spans), key=lambda t: len(spans[t])), warnings
        )
    for code in (term for term in spans if term in values and not spans[term]):
        if isinstance(factor := values[code], Levels) and factor.used.sum() == 1:
            level = item(factor.levels, factor.values[0])
            warnings.append(f"{code!r} is {level!r} in every row used, so it has no coefficient.")
    subterms = [subterm for coding in info.term_codings.values() for subterm in coding][skip:]
    blocks: list[Block] = []
    for subterm in subterms:
        contrasts = {f.name(): _exact(c.matrix) for f, c in subterm.contrast_matrices.items()}
        blocks.append([(f.name(), contrasts.get(f.name())) for f in subterm.factors])
    spans = {term: span for term, span in spans.items() if span}
    return Coding(info.column_names[skip:], spans, blocks, [s.num_columns for s in subterms])


def _exact(matrix: Array) -> Array:
    """Restore the zeros that rounding hides in a polynomial contrast."""
    return matrix * (np.abs(matrix) > 1e-14 * np.abs(matrix).max(axis=0))


def _contrast(code: str, factor: Levels, warnings: list[str]) -> Any:
    """Restate for the levels in use a contrast that was written for all the levels."""
    contrast, used, levels = factor.contrast, factor.used, factor.levels.tolist()
    if used.all() or contrast is None:
        return contrast
    if isinstance(contrast, patsy.Treatment | patsy.Sum):
        chosen = contrast.reference if isinstance(contrast, patsy.Treatment) else contrast.omit
        named = chosen in levels
        if not named and not (isinstance(chosen, int) and -len(levels) <= chosen < len(levels)):
            return contrast
        position = levels.index(chosen) if named else chosen
        if used[position]:
            return type(contrast)(levels[position])
        fault = f"The reference level of {code!r} is {levels[position]!r}, which no row used has."
        if named:
            raise DataError(fault)
        counted = f"{fault} Its position was counted among the other levels"
        warnings.append(counted + advice("; name a level") + ".")
    elif isinstance(contrast, patsy.Poly) and np.shape(contrast.scores) == used.shape:
        return patsy.Poly(np.asarray(contrast.scores)[used])
    elif np.shape(matrix := getattr(contrast, "matrix", contrast))[:1] == used.shape:
        rows = np.asarray(matrix)[used]
        return rows if matrix is contrast else patsy.ContrastMatrix(rows, contrast.column_suffixes)
    return contrast


def multiply_out(blocks: list[Block], values: Values, n: int, width: int) -> Array:
    """Return the (n, width) model columns: in each block, all products of its factors' columns.

    As in patsy, the first factor's columns vary fastest.
    """
    exog = np.empty((width, n))
    filled = 0
    for block in blocks if n else []:
        product = np.ones((1, 1))
        for code, contrast in block:
            raw = values[code].values
            part = raw.T if contrast is None else contrast.T[:, raw]
            with np.errstate(over="ignore", invalid="ignore"):
                product = (part[:, None, :] * product).reshape(-1, n)
        exog[filled : filled + len(product)] = product
        filled += len(product)
    if n and filled != width:
        raise DataError(f"The data give {filled} model columns, not {width}.")
    return exog.T
