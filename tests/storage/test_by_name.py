"""Pickles that name a private module of an earlier release still open; see reference/by_name.py."""

import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from reference import by_name
from support import assert_holds, quietly

import cbireg

ARCHIVES = sorted(Path(by_name.__file__).parent.glob("by-name-*.zip"))


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


CASES = [(path, name) for path in ARCHIVES for name in members(path) if name != "expected.json"]


@pytest.mark.parametrize(("path", "name"), CASES, ids=lambda part: getattr(part, "stem", part))
def test_it_shows_what_it_showed_in_its_release(path, name):
    stored = members(path)
    data, expected = stored[name], json.loads(stored["expected.json"])[name]
    values = [pickle.loads(data)] if not data.startswith(b"PK") else []
    if b"cbireg" in data or not values:
        values.append(cbireg.load(io.BytesIO(data)))
    for value in [*values, pickle.loads(pickle.dumps(values[-1]))]:
        with quietly():
            assert_holds(by_name.observe(name, value), expected)


@pytest.mark.parametrize("path", ARCHIVES, ids=lambda path: path.stem)
def test_a_public_class_or_function_comes_back_as_the_one_of_today(path):
    now = by_name.public_objects()
    then = pickle.loads(members(path)["public"])
    assert len(then) > 50 and all(value is now[name] for name, value in then.items())


def test_a_process_that_has_not_imported_cbireg_can_open_them():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).table.shape)"
    data = members(ARCHIVES[-1])["terms"]
    done = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True, check=True)
    assert done.stdout.strip() == b"(4, 4)"
