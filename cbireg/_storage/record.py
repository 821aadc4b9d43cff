"""To and from the record, which is made of dicts, lists, text, numbers and numeric arrays.

A record is ``{"format": 5, "cbireg": version, "objects": [...], "content": value}``. A value is
None, a boolean, a finite number, text, a list of values, or ``{"ref": k}`` for ``objects[k]``. An
object is an array or ``{"kind": name, "fields": {name: value}}``, and refers only to earlier ones.
"""

import contextlib
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cbireg._formula.names import Inputs
from cbireg._storable import Fields, Storable
from cbireg._storage.foreign import Unavailable, build_module, build_pickled, split_foreign
from cbireg._storage.own import OWN_KINDS, build_own, split_own, stored_as
from cbireg._storage.plain import PLAIN_KINDS
from cbireg.exceptions import DataError

# Format 1 is a pickle of 0.1.0's objects; see `legacy`. Format 2, of 0.2.0, needs no conversion:
# it has fewer kinds and fields, and any float is a value, so that its JSON can have a bare NaN.
# Format 3, of 0.3.0, lacks marginal means and a few fields that have defaults.
# Format 4, of 0.4.0, lacks the suspect values, the variables behind transforms, and aliases' error.
FORMAT = 5

Record = dict[str, Any]

_ATOMS = {type(None), bool, int, float, str}
_KINDS = [*PLAIN_KINDS, *OWN_KINDS]
_BY_TYPE = {cls: kind for kind in _KINDS for cls in kind.types}
_FIELDS = {kind.name: kind.fields for kind in _KINDS}
_BUILDERS: dict[str, Callable[..., Any]] = {kind.name: kind.build for kind in _KINDS} | {
    "module": build_module,
    "pickle": build_pickled,
    "subclass": lambda cls, state: build_own(cls, **state),
}


def _version() -> str:
    return str(sys.modules["cbireg"].__version__)


class Writer:
    """Lists each object once, however many others hold it."""

    def __init__(self) -> None:
        self.objects: list[Any] = []
        # What formulas take from the user's scope, by name.
        self.kept: Fields = {}
        self.left_out: list[str] = []
        self._seen: dict[int, tuple[Any, int]] = {}  # holds each, so that its id is not reused

    def record(self, value: Any) -> Record:
        """Describe a value."""
        content = self._encode(value)
        return {"format": FORMAT, "cbireg": _version(), "objects": self.objects, "content": content}

    def _encode(self, value: Any) -> Any:
        if type(value) in _ATOMS and (type(value) is not float or math.isfinite(value)):
            return value
        if type(value) is list:
            as_they_are = set(map(type, value)) <= _ATOMS - {float}  # quick, for many labels
            return value[:] if as_they_are else list(map(self._encode, value))
        if id(value) not in self._seen:
            self.objects.append(self._describe(value))
            self._seen[id(value)] = value, len(self.objects) - 1
        return {"ref": self._seen[id(value)][1]}

    def _describe(self, value: Any) -> Any:
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            return np.asarray(value)
        if isinstance(value, Inputs):
            value = replace(value, others=self._storable(value.others))
        name, fields = _split(value)
        return {"kind": name, "fields": {key: self._encode(part) for key, part in fields.items()}}

    def _storable(self, names: Fields) -> Fields:
        """Leave out what a formula uses but nothing can store. `predict` then names it."""
        kept = {}
        for name, value in names.items():
            with contextlib.suppress(DataError):
                self._encode(value)
                kept[name] = value
        self.kept |= kept
        self.left_out += [name for name in names if name not in kept]
        return kept


def _split(value: Any) -> tuple[str, Fields]:
    kind = _BY_TYPE.get(type(value))
    if kind and (fields := kind.split(value)) is not None:
        return kind.name, fields
    if isinstance(value, Storable):
        return "subclass", {"cls": type(value), "state": split_own(value)}
    return split_foreign(value)


def to_record(value: Any) -> Record:
    """Describe a value."""
    return Writer().record(value)


def check_format(record: Record, source: str) -> None:
    """Refuse a record in a later format."""
    if record["format"] > FORMAT:
        raise DataError(
            f"{source} was written by a newer cbireg ({record.get('cbireg')}), in format "
            f"{record['format']}. This is {_version()}, which reads formats up to {FORMAT}: "
            "upgrade cbireg."
        )


def _check_fields(kind: str, fields: Fields, format: int, source: str) -> None:
    """Refuse an object that lacks a field of its format, before a default can hide that."""
    wanted = _FIELDS.get(kind, {})
    if kind == "subclass":
        wanted, fields = stored_as(fields["cls"]).first_formats, fields["state"]
    for name, first in wanted.items():
        if first <= format and name not in fields:
            raise DataError(f"{source} is damaged: its {kind!r} has no field {name!r}.")


def from_record(record: Record, source: str) -> Any:
    """Rebuild what a record describes. ``source`` names it in errors."""
    objects: list[Any] = []

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return value[:] if set(map(type, value)) <= _ATOMS else list(map(decode, value))
        return objects[value["ref"]] if isinstance(value, dict) else value

    try:
        check_format(record, source)
        for entry in record["objects"]:
            if isinstance(entry, dict):
                fields = {key: decode(part) for key, part in entry["fields"].items()}
                _check_fields(entry["kind"], fields, record["format"], source)
                entry = _BUILDERS[entry["kind"]](**fields)
            objects.append(entry)
        return decode(record["content"])
    except DataError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        if lost := [each.reason for each in objects if isinstance(each, Unavailable)]:
            raise DataError(f"{source} cannot be opened here. {lost[-1]}") from error
        writer = record.get("cbireg", _version())
        other = ""
        if writer != _version():
            other = f", or needs the version of cbireg that wrote it, {writer}"
        raise DataError(f"{source} is damaged{other}: {error!r}.") from error
