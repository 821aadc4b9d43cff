"""The printed table of a comparison: estimates side by side, and the notes that a reader needs."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cbireg._compare.column import Column, covariance_name, fit_figures
from cbireg._labels import Labels, coefficient_name
from cbireg._results.base import Results
from cbireg._summary.rows import row_names
from cbireg._tables import WIDTH, Table
from cbireg._text import number, p_value, row_list, t_ratio, to_error

SHOWN = {
    "se": "Standard errors",
    "ci": "{}% confidence intervals",
    "t": "t ratios",
    "p": "p-values",
}
_STAR_LEVELS = (0.05, 0.01, 0.001)
_NUMBERS = re.compile(r"(?<![\w.])[-+]?\d[\d.,%e+-]*(?: (?:and )?\d[\d.,-]*(?: more)?)*")


def side_by_side_table(
    figures: Mapping[str, pd.DataFrame],
    columns: Mapping[str, Column],
    fits: Mapping[str, Any],
    scale: pd.DataFrame,
    rename: Labels,
    *,
    show: str,
    stars: bool,
) -> Table:
    """Lay out each coefficient over its uncertainty, and below them the figures of each fit.

    ``figures`` has a frame of coefficients by fits for each column of a fit's ``tidy()``.
    """
    rows, pad = [], " " * len(_STAR_LEVELS) * stars
    for place, term in enumerate(figures["coef"].index):
        row = pd.DataFrame({name: frame.iloc[place] for name, frame in figures.items()})
        marks = ["*" * sum(p < level for level in _STAR_LEVELS) * stars for p in row["pvalue"]]
        values = map(_text, row["coef"], row["std_err"])
        cells = [
            text and text + mark.ljust(len(pad)) for text, mark in zip(values, marks, strict=True)
        ]
        rows.append([coefficient_name(term, rename), *cells])
        below = (_uncertainty(one, show) for _, one in row.iterrows())
        rows.append(["", *(text and text + pad for text in below)])
    about = [
        [name, *(text and text + pad for text in cells)]
        for name, *cells in _fit_rows(columns, fits, scale, rename)
    ]
    heading = ["", *(name + pad for name in columns)]
    return Table(heading, rows + about, "l" + "r" * len(columns), rules=[len(rows)])


def _text(value: float, error: float = np.nan) -> str:
    return (
        "" if np.isnan(value) else number(value, 3) if np.isnan(error) else to_error(value, error)
    )


def _uncertainty(figures: pd.Series, show: str) -> str:
    error = figures["std_err"]
    if np.isnan(figures[{"se": "std_err", "ci": "ci_lower", "t": "t", "p": "pvalue"}[show]]):
        return ""
    if show == "ci":
        return f"[{_text(figures['ci_lower'], error)}, {_text(figures['ci_upper'], error)}]"
    if show == "se":
        return f"({_text(error, error)})"
    if show == "p":
        return f"({p_value(figures['pvalue'])})"
    return f"({t_ratio(figures['t'], 2)})"


def _fit_rows(
    columns: Mapping[str, Column], fits: Mapping[str, Any], scale: pd.DataFrame, rename: Labels
) -> list[list[str]]:
    """Return the size, the R², the scale, the covariance and the absorbed factors of each fit."""
    each, rows = [fit_figures(fits[name]) for name in columns], []
    if len(scale) > 1 and scale.count().max() == 1:  # each fit has a response of its own
        rows.append(["Response", *(rename(str(c.scale.index[0])) for c in columns.values())])
        scale = scale.bfill().iloc[:1]
    rows.append(["Rows used", *(f"{len(column.weights):,}" for column in columns.values())])
    sizes = [found.nobs or len(c.weights) for found, c in zip(each, columns.values(), strict=True)]
    if sizes != [len(column.weights) for column in columns.values()]:
        rows.append(["Observations", *(f"{size:,}" for size in sizes)])
    rows.append(["Rows rejected", *(f"{c.rejected.sum():,}" for c in columns.values())])
    for kind in dict.fromkeys(found.rsquared_name for found in each if found.rsquared_name):
        values = (found.rsquared if found.rsquared_name == kind else np.nan for found in each)
        rows.append([kind, *("" if np.isnan(value) else f"{value:.3f}" for value in values)])
    for response in scale.index if len(scale) > 1 else ():
        shares = (getattr(fits[name], "rsquared", None) for name in columns)
        values = (s.get(response, np.nan) if isinstance(s, pd.Series) else np.nan for s in shares)
        if any(cells := ["" if np.isnan(value) else f"{value:.3f}" for value in values]):
            rows.append([f"{rename(response)}: R²", *cells])
    for response, values in zip(scale.index, scale.to_numpy(), strict=True):
        name = "Scale" if len(scale) == 1 else f"{rename(response)}: scale"
        rows.append([name, *map(_text, values)])
    if any(found.weights for found in each):
        rows.append(["Weights", *(found.weights or "none" for found in each)])
    rows.append(["Covariance", *(covariance_name(c, fits[name]) for name, c in columns.items())])
    for factor in dict.fromkeys(factor for c in columns.values() for factor in c.absorbed):
        absorbs = ("yes" if factor in column.absorbed else "no" for column in columns.values())
        rows.append([f"Absorbs {rename(factor)}", *absorbs])
    return rows


def rejected_table(columns: Mapping[str, Column], fits: Mapping[str, Any]) -> list[Table]:
    """List the rows that each fit rejects, for the fits that reject any."""
    width, rows = WIDTH - 18 - max(0, max(map(len, columns)) - 6), []
    for name, column in columns.items():
        fit, rejected = fits[name], column.rejected.to_numpy()
        named = (
            row_names(fit._fit.design, rejected)
            if isinstance(fit, Results)
            else column.rejected.index[rejected]
        )
        rows.append([name, f"{len(named):,}", row_list(named, width)])
    rows = [row for row in rows if row[1] != "0"]
    return [Table(["Method", "rejects", "rows"], rows, "lrl")] if rows else []


def table_notes(
    columns: Mapping[str, Column], fits: Mapping[str, Any], *, show: str, stars: bool, alpha: float
) -> list[str]:
    """Say what the brackets and the stars mean, and what each covariance allows for."""
    shown = SHOWN[show].format(f"{100 * (1 - alpha):g}")
    sentences = [f"{shown} are in {'brackets' if show == 'ci' else 'parentheses'}."]
    if stars:
        levels = (f"{'*' * count} p < {level}" for count, level in enumerate(_STAR_LEVELS, 1))
        sentences.append(f"{', '.join(levels)}.")
    if {covariance_name(c, fits[name]) for name, c in columns.items()} >= {"classical", "sandwich"}:
        sentences.append(
            "A classical covariance assumes one error variance, and a sandwich does not."
        )
    sandwiches: dict[str, list[str]] = {}
    for name, column in columns.items():
        if column.cov_words:
            sandwiches.setdefault(column.cov_words, []).append(name)
    return [" ".join(sentences), *(f"{', '.join(n)}: {words}." for words, n in sandwiches.items())]


def gathered_warnings(warnings: Mapping[str, Iterable[str]]) -> dict[str, str]:
    """Return one message for each kind of warning, with the names of the fits that it is about.

    Messages are of one kind if they differ only in their figures. Those of the last fit are quoted,
    which in a default comparison is CBI.
    """
    kinds: dict[str, dict[str, str]] = {}
    for name, messages in warnings.items():
        for message in messages:
            kinds.setdefault(_NUMBERS.sub("#", message), {})[name] = message
    gathered = {}
    for by_fit in kinds.values():
        message = list(by_fit.values())[-1]
        same = [name for name, own in by_fit.items() if own == message]
        alike = [name for name in by_fit if name not in same]
        gathered[message] = ", ".join(same) + (f"; similar for {', '.join(alike)}" if alike else "")
    return gathered
