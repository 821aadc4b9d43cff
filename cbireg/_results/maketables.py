"""What maketables needs in order to show absorbed factors, and a within R² under that name.

maketables asks an object for its own description only if no extractor of its own takes the object,
and the one for statsmodels takes whatever has ``params``, ``bse`` and ``pvalues``. So an extractor
for these fits has to stand before that one. The user may import maketables after fitting, so the
extractor is put there when ``pvalues`` is read, which maketables does before it describes a fit.
"""

import sys
from contextlib import suppress
from typing import Any

_WITHIN = {"r2_within": "r2", "adj_r2_within": "adj_r2"}


class _Absorbed:
    """Reads a fit with absorbed factors as the extractor for statsmodels does, but for those."""

    def __init__(self, statsmodels: Any, results: type[Any]) -> None:
        self._statsmodels, self._results = statsmodels, results

    def __getattr__(self, name: str) -> Any:
        return getattr(self._statsmodels, name)

    def can_handle(self, fit: Any) -> bool:
        return isinstance(fit, self._results) and bool(fit.effects)

    def fixef_string(self, fit: Any) -> str:
        return "+".join(fit.effects)

    def default_stat_keys(self, fit: Any) -> list[str]:
        return ["N", "r2_within"]

    def stat(self, fit: Any, key: str) -> Any:
        if key in _WITHIN.values():
            return None
        return self._statsmodels.stat(fit, _WITHIN.get(key, key))


def tell_maketables(results: type[Any]) -> None:
    """Put an extractor for the class ``results`` first, if the user has imported maketables."""
    if (extractors := sys.modules.get("maketables.extractors")) is None:
        return
    with suppress(AttributeError):  # the list is private, and another version may lack it
        registry = extractors._EXTRACTOR_REGISTRY
        if not any(isinstance(each, _Absorbed) for each in registry):
            registry.insert(0, _Absorbed(extractors.StatsmodelsExtractor(), results))
