"""How one type of value is taken apart for a record, and put together again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Fields = dict[str, Any]


@dataclass(frozen=True)
class Kind:
    """A record holds the name and the fields, so neither may change once released."""

    name: str
    types: tuple[type, ...]
    split: Callable[[Any], Fields | None]  # None for a value that this kind cannot describe
    build: Callable[..., Any]  # takes the fields as keywords
