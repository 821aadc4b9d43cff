"""The parts that every summary has."""

from collections.abc import Sequence

import numpy as np

from cbireg._inference.fitted import Fitted
from cbireg._report.tables import WIDTH, Summary, Table, pairs_table
from cbireg._text import degrees, number, p_value, row_list

_OUTLIER_WIDTH = 2 * WIDTH


def assemble(
    results: Fitted,
    alpha: float,
    facts: list[tuple[str, str]],
    sections: Sequence[Table | str],
) -> Summary:
    """Put the coefficients first, then the outliers and warnings, then the detail."""
    design, outliers = results._design, results.outliers
    model = design.formula or ", ".join(design.endog_names)
    title = f"{results.model._name} regression: {model}"
    share = f"{len(outliers):,} of {results.nobs:,} rows"
    notes = [f"Outliers ({share}): {row_list(outliers, _OUTLIER_WIDTH)}"]
    notes += [f"Warning: {message}" for message in results.warnings]
    counts = [("Rows used", f"{results.nobs:,}")]
    if len(design.dropped):
        counts.append(("Rows dropped (missing)", f"{len(design.dropped):,}"))
    counts += [("Residual df", degrees(results.df_resid))]
    counts += [("Converged", "yes" if results.converged else "no")]
    parts = [*_coefficient_tables(results, alpha), *notes, pairs_table(counts + facts), *sections]
    return Summary(title, [*parts, results._setup] if results._setup else parts)


def _coefficient_tables(results: Fitted, alpha: float) -> list[Table]:
    """Return a table for each response."""
    design = results._design
    columns = (results.params, results.bse, results.tvalues, results.pvalues)
    figures = np.column_stack(
        [*(np.ravel(c.to_numpy().T) for c in columns), results.conf_int(alpha)]
    )
    heading = ["coef", "std err", "t", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    tables = []
    for response, block in zip(
        design.endog_names, np.split(figures, len(design.endog_names)), strict=True
    ):
        rows = [
            [name, number(coef), number(error), _ratio(t), p_value(p), number(low), number(high)]
            for name, (coef, error, t, p, low, high) in zip(design.exog_names, block, strict=True)
        ]
        corner = response if results.model._several_responses else ""
        tables.append(Table([corner, *heading], rows, "lrrrrrr"))
    return tables


def _ratio(t: float) -> str:
    return f"{t:.3f}" if abs(t) < 1 else number(t, 3)
