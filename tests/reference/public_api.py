"""Describe the public names and arguments of the cbireg that is imported.

PYTHONPATH=<a release's source> python public_api.py > api-<version>.json
"""

import inspect
import json
from functools import cached_property

import cbireg

MODULES = [cbireg, *filter(inspect.ismodule, map(vars(cbireg).get, cbireg.__all__))]


def parameters(function):
    """Return each parameter's name, kind, and whether it is optional."""
    found = inspect.signature(function).parameters.values()
    return [
        f"{p.name} {p.kind.name.lower()}{' optional' * (p.default is not p.empty)}" for p in found
    ]


def is_ours(cls):
    return cls.__module__.startswith("cbireg")


def describe_class(cls):
    entry = {"bases": [b.__name__ for b in cls.__mro__[1:-1] if is_public(b)], "members": {}}
    # Users make models and samples. Other classes are only ever returned to them.
    if hasattr(cls, "from_formula") or cls.__name__ == "Sample":
        entry["parameters"] = parameters(cls)
    names = {n for b in cls.__mro__ if is_ours(b) for n in [*vars(b), *inspect.get_annotations(b)]}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = inspect.getattr_static(cls, name, None)
        is_method = member is not None and not isinstance(member, property | cached_property)
        entry["members"][name] = parameters(getattr(cls, name)) if is_method else None
    return entry


def is_public(cls):
    return not is_ours(cls) or any(cls.__name__ in module.__all__ for module in MODULES)


def describe():
    api = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                api[path] = describe_class(value)
            else:
                api[path] = {"parameters": parameters(value)} if callable(value) else {}
    summary = cbireg.methods.ols("y ~ x", cbireg.datasets.load("cbi_example")).summary()
    return api | {"a summary": describe_class(type(summary))}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
