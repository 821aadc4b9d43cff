"""The base of every class that pickles as a record.

`cbireg._storage` must know all of those classes, so none of them may import it. The package's
``__init__``, which runs before any of its modules can be used, hands it to `Storable` instead.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from cbireg.exceptions import DataError

Fields = dict[str, Any]


class Storable:
    """Pickles as a call of :func:`cbireg.load` on a record, which names no private class."""

    _reduce: ClassVar[Callable[[Any], tuple[Any, ...]]]
    _save: ClassVar[Callable[[Any, Any], None]]

    def __reduce__(self) -> tuple[Any, ...]:
        return Storable._reduce(self)

    def __setstate__(self, state: Any) -> None:
        # Only a pickle from before there were records has a state to set.
        raise DataError("This pickle was written by cbireg 0.1.0. Open it with cbireg.load(path).")

    # A copy keeps what a record leaves out, such as the table that was fitted.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(deepcopy(vars(self), memo))
        return twin


@dataclass(frozen=True)
class Kind:
    """How one type of value is taken apart for a record, and put together again.

    A record holds the kind's name and those of its fields, so none of them may change.
    """

    name: str
    types: tuple[type, ...]
    fields: dict[str, int]  # each with the format from which on a record must have it
    split: Callable[[Any], Fields | None]  # None for a value that this kind cannot describe
    build: Callable[..., Any]  # takes the fields as keywords


def always(names: str) -> dict[str, int]:
    """Return the `Kind.fields` for names, with spaces between them, that every format has."""
    return dict.fromkeys(names.split(), 0)
