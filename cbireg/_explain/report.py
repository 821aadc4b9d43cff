"""The base of the reports that are put in words as they are made."""

from cbireg._storable import Storable
from cbireg._tables import Summary


class Report(Storable):
    """Prints as text in a terminal, and as HTML in Jupyter."""

    _summary: Summary

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return the report as plain text."""
        return self._summary.as_text()

    def as_html(self) -> str:
        """Return the report as HTML."""
        return self._summary.as_html()

    def as_latex(self) -> str:
        """Return the report as LaTeX, which needs the booktabs package."""
        return self._summary.as_latex()
