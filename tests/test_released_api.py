"""A program written against a release keeps working: no name or argument of it can vanish."""

import json
from pathlib import Path

import pytest
from reference import public_api

RELEASES = sorted((Path(__file__).parent / "reference").glob("api-*.json"))


def call_faults(then, now):
    """List what a call that worked with the parameters `then` can run into."""
    now = [parameter.split() for parameter in now]
    places = {name: place for place, (name, *_) in enumerate(now)}
    faults = [
        f"{name} is now required"
        for name, kind, *optional in now
        if not (optional or kind.startswith("var_") or f"{name} {kind}" in then)
    ]
    for place, (name, kind, *_) in enumerate(map(str.split, then)):
        if name not in places:
            faults.append(f"{name} is gone")
        elif now[places[name]][1] not in (kind, "positional_or_keyword"):
            faults.append(f"{name} is no longer {kind}")
        elif kind.startswith("positional") and places[name] != place:
            faults.append(f"{name} has moved")
    return faults


def faults(then, now):
    found = call_faults(then.get("parameters", []), now.get("parameters", []))
    found += [f"is no {base}" for base in then.get("bases", []) if base not in now["bases"]]
    for name, parameters in then.get("members", {}).items():
        if name not in now["members"]:
            found.append(f"{name} is gone")
        elif (parameters is None) != (now["members"][name] is None):
            found.append(f"{name} has changed between method and attribute")
        elif parameters is not None:
            found += [f"{name}: {fault}" for fault in call_faults(parameters, now["members"][name])]
    return found


def test_released_names_and_arguments_remain():
    now = public_api.describe()
    assert RELEASES
    for release in RELEASES:
        then = json.loads(release.read_text(encoding="utf-8"))
        found = {n: faults(then[n], now[n]) if n in now else ["is gone"] for n in then}
        assert not {name: some for name, some in found.items() if some}, release.name


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, c=2, *, e=0, d=3: 0, []),
        (lambda a, b=1: 0, ["d is gone"]),
        (lambda a, c=2, b=1, *, d=3: 0, ["b has moved"]),
        (lambda a, *, b=1, d=3: 0, ["b is no longer positional_or_keyword"]),
        (lambda a, b, *, d=3, e: 0, ["b is now required", "e is now required"]),
    ],
)
def test_each_kind_of_break_is_noticed(changed, expected):
    then = public_api.parameters(lambda a, b=1, *, d=3: 0)
    assert call_faults(then, public_api.parameters(changed)) == expected
