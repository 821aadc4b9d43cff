"""The user's own objects: modules by name, and the rest, such as functions, by cloudpickle."""

import importlib
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NoReturn

import cloudpickle
import numpy as np

from cbireg._caller import warn_caller
from cbireg._storable import Fields
from cbireg.exceptions import DataError

PYTHON = "{}.{}".format(*sys.version_info)


@dataclass(frozen=True, eq=False)
class Unavailable:
    """Stands for an object that could not be stored or restored, so that the rest of a fit can."""

    reason: str
    stored: tuple[str, Fields]  # to be stored again as it came

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise DataError(self.reason)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(vars(self).get("reason", name))


def split_foreign(value: Any) -> tuple[str, Fields]:
    """Return a kind and its fields. A function that cannot be imported goes in as bytecode."""
    if isinstance(value, Unavailable):
        return value.stored
    name = str(getattr(value, "__name__", type(value).__name__))
    if isinstance(value, ModuleType) and name in sys.modules:
        return "module", {"name": name}
    try:
        data = cloudpickle.dumps(value)
    except Exception as error:  # the user's own code can raise anything
        raise DataError(f"The fit holds {name!r}, which cannot be stored: {error}.") from error
    python = PYTHON if b"CodeType" in data else None
    return "pickle", {"name": name, "data": np.frombuffer(data, np.uint8), "python": python}


def build_module(name: str) -> Any:
    """Import a module, or warn and return what stands for it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        return _unavailable(error, "module", name=name)


def build_pickled(
    name: str, data: Any, python: str | None, loads: Callable[[bytes], Any] = pickle.loads
) -> Any:
    """Unpickle an object, or warn and return what stands for it."""
    fault: object = f"it is code for Python {python}, and this is {PYTHON}"
    if python in (None, PYTHON):  # another version's bytecode can crash this one
        try:
            return loads(data.tobytes())
        except Exception as error:
            fault = error
    return _unavailable(fault, "pickle", name=name, data=data, python=python)


def _unavailable(fault: object, kind: str, **fields: Any) -> Unavailable:
    reason = f"The fit uses {fields['name']!r}, which cannot be restored: {str(fault).rstrip('.')}."
    warn_caller(UserWarning(f"{reason} A prediction or refit that needs it will fail."))
    return Unavailable(reason, (kind, fields))
