"""The parts that every summary has."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbireg._core.cases import effective_size
from cbireg._design.design import Design
from cbireg._fit.fit import Fit
from cbireg._labels import Labels
from cbireg._postfit.hausman import least_squares_note
from cbireg._summary.causes import slips_note, suspects_note
from cbireg._summary.rows import (
    LOW_WEIGHT,
    downweighted_rows,
    in_sigmas,
    most_extreme_rows,
    row_names,
    weight_share,
    weight_text,
)
from cbireg._tables import WIDTH, Part, Summary, Table, estimates_table, pairs_table
from cbireg._text import advice, counted, degrees, first_few, label, row_list

_OUTLIER_WIDTH = 2 * WIDTH
_MOST_ALIASED, _MOST_EXTREME = 12, 3


class Layout(NamedTuple):
    """What a method adds to a summary."""

    about_outliers: Sequence[Part]
    facts: list[tuple[str, str]]
    sections: Sequence[Part]
    about_warnings: Sequence[Part] = ()


def assemble(fit: Fit, alpha: float, layout: Layout, rename: Labels) -> Summary:
    """Put the coefficients first, then the warnings and the outliers, then the detail."""
    design = fit.design
    counts = [("Rows used", f"{fit.row_count:,}")]
    if design.case_weights is not None:
        counts.append(_size_with_weights(design))
    for reason, rows in (("missing", design.dropped), ("weight 0", design.weightless)):
        if len(rows):
            counts.append((f"Rows dropped ({reason})", f"{len(rows):,}"))
    counts += [("Residual df", degrees(fit.df_resid))]
    counts += [("Converged", "yes" if fit.estimate.converged else "no")]
    parts = [
        *_coefficient_tables(fit, alpha, rename),
        *design_notes(design, rename),
        *("Warning: " + message for message in fit.warnings),
        *layout.about_warnings,
        *least_squares_note(fit, rename),
        *_outlier_notes(fit),
        *layout.about_outliers,
        pairs_table(counts + layout.facts),
        *layout.sections,
    ]
    model = ", ".join(map(rename, design.endog_names)) if rename else fit.subject
    title = f"{fit.method} regression: {model}"
    words = fit.estimate.cov_words
    setup = f"{fit.setup} Standard errors and tests use {words}." if words else fit.setup
    return Summary(title, [*parts, setup.lstrip()] if setup else parts)


def _size_with_weights(design: Design) -> tuple[str, str]:
    if design.sampled:
        return "Kish's effective rows", f"{effective_size(design.cases):,.0f}"
    return "Observations", f"{design.nobs:,}"


def design_notes(design: Design, rename: Callable[[str], str] = str) -> list[str]:
    """Say what the table of coefficients does not show about the model."""
    notes = []
    if design.aliased:
        aliased = first_few(list(map(rename, design.aliased)), _MOST_ALIASED)
        notes.append(f"Left out as collinear: {aliased}")
    if design.absorbed:
        factors = [
            f"{rename(name)} ({counted(len(f.levels), 'level')})"
            for name, f in design.absorbed.items()
        ]
        notes.append(f"Absorbed: {', '.join(factors)}. R² and F are within their levels.")
    if design.level_fit is not None and (idle := design.level_fit.idle) is not None:
        count = int(idle.rows.sum())
        notes.append(
            f"{counted(count, 'row')} {'are' if count > 1 else 'is'} set aside, with no part in "
            "the slopes or the scale: each is alone in a level, or in one where the regressors "
            "never change."
        )
    if design.weights is not None:
        notes.append(_weights_note("Precision", design.weights_name))
    if design.case_weights is not None:
        kind = "Sampling" if design.sampled else "Frequency"
        notes.append(_weights_note(kind, design.case_weights.name))
    return notes


def _weights_note(kind: str, column: object) -> str:
    return f"{kind} weights were used{'' if column is None else f', from {column}'}."


def extreme_rows_note(fit: Fit) -> list[str]:
    """Name the rows of lowest weight; or if no weight is a fraction, of the largest residuals."""
    weights, scaled = fit.weights, fit.scaled_residuals()
    graded = bool(((weights > 0) & (weights < 1)).any())
    rows = most_extreme_rows(fit, _MOST_EXTREME, by_weight=graded)
    rows = rows[weights[rows] < 1] if graded else rows[scaled[rows] != 0]
    named = ", ".join(
        f"{label(name)} ({weight_text(weights[row]) if graded else in_sigmas(fit, scaled[row])})"
        for row, name in zip(rows, row_names(fit.design, rows), strict=True)
    )
    return [f"{'Lowest weights' if graded else 'Largest residuals'}: {named}"] if named else []


def _outlier_notes(fit: Fit) -> list[str]:
    design = fit.design
    outliers = row_names(design, fit.rejected)
    low = row_names(design, downweighted_rows(fit))
    share = f"{len(outliers):,} of {fit.row_count:,} rows"
    share += weight_share(fit, fit.rejected)
    notes = [f"Outliers ({share}): {row_list(outliers, _OUTLIER_WIDTH)}"]
    if fit.method == "OLS":  # it has not looked for any
        notes = ["Outliers: least squares rejects no row."]
    notes += suspects_note(design) + slips_note(fit)
    if len(low):
        opening = f"Kept with weight under {LOW_WEIGHT} ({len(low):,}): "
        notes.append(opening + row_list(low, WIDTH - len(opening)))
    elif not len(outliers):
        notes += extreme_rows_note(fit)
    if len(outliers):
        notes.append(advice("Call explain(data) to see what sets the outliers apart."))
    return notes


def _coefficient_tables(fit: Fit, alpha: float, rename: Labels) -> list[Table]:
    """Return a table for each response."""
    design, figures = fit.design, fit.coefficient_table(alpha)
    names, several = list(map(rename, design.exog_names)), fit.by_response
    blocks = np.split(figures, len(design.endog_names))
    return [
        estimates_table(pd.DataFrame(block, names), rename(response) if several else "", alpha)
        for response, block in zip(design.endog_names, blocks, strict=True)
    ]
