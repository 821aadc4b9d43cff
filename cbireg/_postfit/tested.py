"""What the tests of hypotheses return: statsmodels' classes, which here also show as tables."""

import textwrap
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from cbireg._core.types import Array
from cbireg._labels import Labels, coefficient_name
from cbireg._postfit.multiplicity import adjustment_name
from cbireg._tables import Summary, Table, estimates_table
from cbireg._text import advice, degrees, first_few, number, p_value

_MOST_PAIRS, _MOST_HYPOTHESES = 60, 12


class _Tabulated:
    """Shows a test as a table, with ``notes`` on the conditions under which it holds."""

    notes: Sequence[str] = ()

    def _tabulate(self, labels: Any) -> Summary:
        raise NotImplementedError

    def as_html(self, labels: Any = None) -> str:
        """Return the table as HTML. ``labels`` are as in a fit's ``summary``."""
        return self._tabulate(labels).as_html()

    def as_latex(self, labels: Any = None) -> str:
        """Return the table as LaTeX. ``labels`` are as in a fit's ``summary``."""
        return self._tabulate(labels).as_latex()

    def _repr_html_(self) -> str:
        return self.as_html()


class NotedContrast(_Tabulated, ContrastResults):
    """A test of linear hypotheses. As text it prints as statsmodels' does."""

    tested: tuple[list[Any], Array, Array] | None = None  # the coefficients, R and r

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *(textwrap.fill(note, 78) for note in self.notes)])

    def __repr__(self) -> str:
        return f"{ContrastResults}\n{self}"

    def _tabulate(self, labels: Any) -> Summary:
        names = [] if self.tested is None else written_out(*self.tested, labels)
        if self.effect is not None:
            figures = self.summary_frame(xname=names or None)
            table = estimates_table(figures, "Hypothesis", normal=np.isinf(self.df_denom))
            return Summary("Tests of linear hypotheses", [table, *self.notes])
        heading, df = ["df", "χ²", "P>χ²"], [self.df_denom]
        if self.distribution == "F":
            heading, df = ["df", "denominator df", "F", "P>F"], [self.df_num, self.df_denom]
        row = [*map(degrees, df), number(self.statistic, 3), p_value(float(self.pvalue))]
        tested = [f"The hypothesis is {first_few(names, _MOST_HYPOTHESES)}."] if names else []
        return Summary("Wald test", [Table(heading, [row], "r" * len(row)), *tested, *self.notes])


def written_out(keys: list[Any], matrix: Array, target: Array, labels: Any) -> list[str]:
    """Write each hypothesis as text, such as "x1 - 2 x2 = 0"."""
    rename, texts = Labels(labels, np.ravel(keys).tolist()), []
    for row, value in zip(matrix, target, strict=True):
        parts = [
            f"{'-' if row[at] < 0 else '+'} {'' if abs(row[at]) == 1 else f'{abs(row[at]):g} '}"
            + coefficient_name(keys[at], rename)
            for at in np.flatnonzero(row)
        ]
        texts.append(f"{' '.join(parts).removeprefix('+ ') or 0} = {value + 0.0:g}")
    return texts


class NotedWaldTests(_Tabulated, WaldTestResults):
    """The F tests of a model's terms."""

    title = "Wald tests of terms"
    response = ""
    responses = 1  # how many each term is tested for
    method = ""  # what each term is adjusted for

    def summary(self, labels: Any = None) -> Summary:
        """Return the table: text in a terminal, HTML in Jupyter, and ``.as_latex()``."""
        rename = Labels(labels, [*self.table.index, self.response])
        title = f"{self.title}: {rename(self.response)}" if self.response else self.title
        return Summary(title, [*self.parts("", rename), *self.notes])

    _tabulate = summary

    def parts(self, corner: str, rename: Labels) -> list[Table | str]:
        """Return the table, and the sentences that say what its tests are."""
        rows = [
            [rename(str(term)), degrees(df), number(statistic, 3), p_value(pvalue)]
            for term, statistic, pvalue, df, _ in self.table.itertuples()
        ]
        if not rows:
            return ["There is no term to test."]
        kind = f"Wald F tests, on {degrees(self.table['df_denom'].iloc[0])} denominator df."
        heading = [corner, "df", "F", "P>F"]
        if self.responses > 1:
            kind = "Wald tests across all the responses, with the F of the Hotelling-Lawley trace."
            heading.insert(2, "den df")
            for row, df in zip(rows, self.table["df_denom"], strict=True):
                row.insert(2, degrees(df))
        if (self.table["df_constraint"] == 0).any():
            kind += " A term of 0 df is collinear with the others."
        table = Table(heading, rows, "l" + "r" * (len(heading) - 1))
        return [table, f"{kind} {self.method}".rstrip()]

    def __str__(self) -> str:
        return self.summary().as_text()

    __repr__ = __str__


class Pairwise(_Tabulated, MultiCompResult):
    """The comparisons of a factor's levels. ``contrasts`` is large, and made only on demand."""

    def __init__(
        self, frame: pd.DataFrame, term: str, levels: Array, coding: Array, notes: Sequence[str]
    ) -> None:
        self.result_frame, self.term, self.term_encoding_matrix = frame, term, coding
        self.contrast_labels, self.notes, self._levels = frame.index.tolist(), notes, levels

    @cached_property
    def contrasts(self) -> Array:
        """R, with a row for each comparison."""
        first, second = np.triu_indices(len(self._levels), 1)
        responses = len(self.result_frame) // max(len(first), 1)
        return np.kron(np.eye(responses), self._levels[second] - self._levels[first])

    def summary(self, labels: Any = None) -> Summary:
        """Return the table: text in a terminal, HTML in Jupyter, and ``.as_latex()``."""
        frame = self.result_frame.head(_MOST_PAIRS)
        adjusted = {
            f"P ({adjustment_name(name.removeprefix('pvalue-'))})": frame[name]
            for name in frame
            if name.startswith("pvalue-")
        }
        table = estimates_table(frame.iloc[:, :6], frame.index.name or "", more_pvalues=adjusted)
        notes = ["The intervals and P>|t| are not adjusted for the number of pairs.", *self.notes]
        if len(frame) < len(self.result_frame):
            notes.append(
                f"These are the first {len(frame)} of {len(self.result_frame):,} pairs"
                + advice("; see result_frame for all")
                + "."
            )
        title = f"Differences between the levels of {Labels(labels, [self.term])(self.term)}"
        return Summary(title, [table, *notes])

    _tabulate = summary

    def __repr__(self) -> str:
        return self.summary().as_text()
