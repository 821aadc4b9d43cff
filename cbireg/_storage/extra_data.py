"""Find the data that a user's function or object would take into a file.

Data is whatever could be a column: a pandas object or another frame, a fit, or any collection with
as many items as the fit has rows (or `_MANY`). The search pickles the object and watches what goes
by, so it sees just what would be stored, whether in globals, closures, defaults or attributes.
"""

import contextlib
import io
from collections import deque
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from cbireg._storable import Storable
from cbireg._storage.foreign import Unavailable

# A collection of this many items is no list of levels or knots, however many rows there are.
_MANY = 100
# Tuples and dicts with fewer items are everywhere, as in the pickle of a dtype, and are no data.
_FEW = 10
# More bytes than this of anything else, apart from code and docstrings, count as data.
_MOST_BYTES = 10_000
# These have long arrays or tuples inside, but none of the user's data.
_OPAQUE = (CodeType, np.random.RandomState, np.random.BitGenerator, Unavailable)


def extra_data(value: Any, rows: int) -> list[str]:
    """Describe each piece of data in a value that a fit of so many rows uses."""
    fewest = min(rows, _MANY)
    if isinstance(value, pd.Series) and len(value) < fewest:  # a lookup, as in g.map(rates)
        return []
    watcher = _Watcher(rest := io.BytesIO(), fewest)
    watcher.dump(value)
    found = watcher.found
    if rest.tell() > _MOST_BYTES:  # data in many small pieces, or as text
        found.append(f"{rest.tell() // 1000:,} kB of assorted values")
    return list(dict.fromkeys(found))


class _Watcher(cloudpickle.Pickler):
    """Notes the data that it is given to pickle, and pickles only the rest."""

    def __init__(self, file: io.BytesIO, fewest: int) -> None:
        super().__init__(file)
        self.fewest = fewest
        self.found: list[str] = []
        self._names: dict[int, tuple[str, Any]] = {}  # holds each, so that its id is not reused

    def persistent_id(self, value: Any) -> int | None:
        """Look at an object before its parts. Pickle leaves out one for which this is not None."""
        name, _ = self._names.get(id(value), ("", None))
        if isinstance(value, _OPAQUE) or name == "__doc__":
            return 0
        if words := _as_data(value, self.fewest):
            self.found.append(f"{name!r}, {words}" if name else words)
            return 0
        for name, part in _named_parts(value).items():
            self._names.setdefault(id(part), (name, part))
        return None


def _as_data(value: Any, fewest: int) -> str | None:
    """Describe a value if it is data."""
    kind = type(value).__name__
    a_kind = f"an {kind}" if kind[0] in "AEIOUaeiou" else f"a {kind}"
    if isinstance(value, Storable):
        return f"cbireg's {kind}"
    if isinstance(value, pd.Series):
        called = "" if value.name is None else f" named {value.name!r}"
        return f"a Series of {len(value):,} values{called}"
    shape = _shape(value)
    if len(shape) == 2 and hasattr(type(value), "columns"):
        names = value.column_names if hasattr(type(value), "column_names") else value.columns
        columns = ", ".join(map(str, list(names)[:8])) + (", ..." if shape[1] > 8 else "")
        return f"{a_kind} of {shape[0]:,} rows with columns {columns}"
    if max(shape, default=0) >= fewest:
        return f"{'an array' if kind == 'ndarray' else a_kind} of {np.prod(shape):,} values"
    is_collection = isinstance(value, list | tuple | set | frozenset | deque | dict)
    if is_collection and len(value) >= max(fewest, _FEW) and not _is_namespace(value):
        return f"{a_kind} of {len(value):,} items"
    return None


def _shape(value: Any) -> tuple[int, ...]:
    """Return the shape of an array or frame of any library, and () for anything else."""
    with contextlib.suppress(Exception):  # the user's own property can raise anything
        return tuple(map(int, value.shape)) if hasattr(type(value), "shape") else ()
    return ()


def _is_namespace(value: Any) -> bool:
    """Tell a dict of variables, such as an object's attributes, from a column keyed by label."""
    return (
        isinstance(value, dict)
        and all(isinstance(key, str) and key.isidentifier() for key in value)
        and not all(map(pd.api.types.is_scalar, value.values()))
    )


def _named_parts(value: Any) -> dict[str, Any]:
    """Return the parts that have a name. Globals and attributes reach pickle as a dict."""
    if isinstance(value, dict):
        return {key: part for key, part in value.items() if isinstance(key, str)}
    if not isinstance(value, FunctionType):
        return {}
    code = value.__code__
    arguments = code.co_varnames[: code.co_argcount]
    parts = dict(zip(reversed(arguments), reversed(value.__defaults__ or ()), strict=False))
    for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            parts[name] = cell.cell_contents
    return parts
