"""Saving, loading, pickling and copying."""

import bz2
import copy
import datetime
import decimal
import gzip
import io
import json
import lzma
import os
import pickle
import pickletools
import subprocess
import sys
import threading
import types
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, is_dataclass
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EVERY, SEVERAL, THREE, linear, quietly

import cbireg
from cbireg import CBI, DataError, OptionError, cbi, methods
from cbireg._fit.fit import Fit
from cbireg._results.habits import ADVICE
from cbireg._storage import foreign
from cbireg._storage.own import STORED

N = 24
DAYS = pd.date_range("2021-03-20", periods=N, name="day")
LETTERS = [f"é{k % 11}" for k in range(N)]
INDEXES = {
    "range": pd.RangeIndex(100, 100 - 2 * N, -2, name=("a", 1)),
    "uint8": pd.Index(np.arange(N, dtype="uint8"), name=np.int64(3)),
    "float": pd.Index([np.nan, np.inf, *range(N - 2)]),
    "text": pd.Index([None, *LETTERS[1:]]),
    "object text": pd.Index(LETTERS, dtype=object),
    "string": pd.Index([None, *LETTERS[1:]], dtype="string[python]"),
    "arrow string": pd.Index(LETTERS, dtype="string[pyarrow]"),
    "mixed": pd.Index([1, "1", 2.5, None, pd.NA, (1, "a"), decimal.Decimal("0.10"), True] * 3),
    "tuples": pd.Index([(k, "a") for k in range(N)], tupleize_cols=False),
    "nullable": pd.Index([None, *range(N - 1)], dtype="Int16"),
    "arrow": pd.Index([None, *range(N - 1)], dtype="int32[pyarrow]"),
    "arrow text": pd.Index([None, *LETTERS[1:]], dtype=pd.ArrowDtype(pa.string())),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "arrow times": pd.Index(DAYS.tz_localize("UTC"), dtype="timestamp[us, tz=UTC][pyarrow]"),
    "boolean": pd.Index([None, True, False] * 8, dtype="boolean"),
    "categories": pd.CategoricalIndex(list("ab") * 12, list("cba"), ordered=True),
    "days": DAYS,
    "dates": pd.Index(DAYS.date),
    "zone": DAYS.tz_localize("Europe/Oslo").as_unit("s"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
    "durations": pd.timedelta_range(0, periods=N, freq="2h"),
    "periods": pd.period_range("2020Q1", periods=N, freq="Q-MAR"),
    "intervals": pd.interval_range(0, N, closed="left"),
    "binned": pd.CategoricalIndex(pd.cut(np.arange(N), 3)),
    "levels": pd.MultiIndex.from_arrays([[None, *LETTERS[1:]], DAYS], names=["k", None]),
}
PICKLED_INDEXES = {
    "holidays": pd.bdate_range("2021-03-22", periods=N, freq="C", holidays=["2021-04-02"]),
    "bytes": pd.Index([letters.encode() for letters in LETTERS]),
}


def saved(res):
    res.save(file := io.BytesIO())
    return file.getvalue()


def reloaded(res):
    return cbireg.load(io.BytesIO(saved(res)))


def record_of(data):
    text = zipfile.ZipFile(io.BytesIO(data)).read("record.json")
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def with_record(data, change):
    record, file = record_of(data), io.BytesIO()
    change(record)
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, json.dumps(record) if name == "record.json" else old.read(name))
    return io.BytesIO(file.getvalue())


@pytest.fixture(scope="module")
def res():
    return cbi(THREE, linear(40, bad=4).assign(firm=np.arange(40) // 2, secret="not stored"))


@pytest.mark.parametrize("method", EVERY)
def test_every_method_comes_back_the_same(method, tmp_path):
    data = linear(60, bad=5).assign(g=list("abc") * 20, w=np.arange(60) % 9)
    data.loc[7, "x1"] = np.nan
    formula = f"y {'+ x3' * (method in SEVERAL)} ~ center(x1) + np.tanh(x2) + g"
    with quietly():
        res = method(formula, data, weights="w")
    res.save(tmp_path / "fit")
    (tmp_path / "pickle").write_bytes(pickle.dumps(res))
    joblib.dump(res, tmp_path / "joblib")
    copies = [cbireg.load(tmp_path / name) for name in ("fit", "pickle", "joblib")]
    copies += [pickle.loads(pickle.dumps(res, protocol)) for protocol in (0, 5)]
    draws = res.bootstrap(2, progress=False).draws
    for again in [*copies, joblib.load(tmp_path / "joblib", "r"), copy.deepcopy(res)]:
        assert type(again) is type(res)
        assert again.summary(full=True).as_text() == res.summary(full=True).as_text()
        assert again.predict(data[:3]).equals(res.predict(data[:3]))
    assert not any(again.model.exog.flags.writeable for again in copies)
    assert copies[0].bootstrap(2, progress=False).draws.equals(draws)
    assert str(copies[0].explain(data)) == str(res.explain(data))


@pytest.mark.parametrize("method", [cbi, methods.ols, methods.m, methods.mm])
def test_absorbed_effects_come_back(method):
    data = linear(120, bad=5).assign(firm=np.arange(120) % 10, year=np.arange(120) // 30)
    with quietly():
        res = method(THREE, data, absorb=["firm", "year"])
    again = reloaded(res)
    assert str(again.summary()) == str(res.summary())
    for read in (
        lambda fit: fit.effects["year"],
        lambda fit: fit.get_prediction(data[:3]).summary_frame(),
        lambda fit: fit.get_robustcov_results("HC3").bse,
        lambda fit: fit.bootstrap(2, refit=True, progress=False).draws,
    ):
        np.testing.assert_allclose(read(again), read(res))


@pytest.mark.parametrize("name", [*INDEXES, *PICKLED_INDEXES])
def test_labels_and_levels_keep_their_types(name):
    index = (INDEXES | PICKLED_INDEXES)[name]
    res = methods.ols("y ~ center(x1)", linear(N).set_axis(index))
    pd.testing.assert_series_equal(reloaded(res).resid, res.resid, check_index_type=True)
    assert list(map(repr, reloaded(res).resid.index)) == list(map(repr, index))
    kinds = {entry["kind"] for entry in record_of(saved(res))["objects"] if isinstance(entry, dict)}
    assert ("pickle" in kinds) == (name in PICKLED_INDEXES)
    if name not in ("levels", "mixed"):
        data = linear(N).assign(g=index.dropna().unique()[:2].repeat(N // 2))
        res = methods.ols("y ~ x1 + C(g)", data)
        assert reloaded(res).predict(data).equals(res.predict(data))


def test_numbers_that_json_lacks_are_stored_as_valid_json():
    labels = pd.Index([np.nan, np.inf, -np.inf, np.float32("nan"), "nan", *range(25)], dtype=object)
    with quietly():
        fits = [cbi("y ~ 1", linear(30)), cbi(THREE, linear(30).set_axis(labels), delta=np.inf)]
    for res in fits:
        assert record_of(saved(res))["format"] == 5
        assert str(reloaded(res).summary(full=True)) == str(res.summary(full=True))
    assert reloaded(fits[1])._fit.options["delta"] == np.inf
    assert list(map(repr, reloaded(fits[1]).resid.index)) == list(map(repr, labels))


def test_a_pickle_names_nothing_of_ours_but_load(res):
    found = [
        res,
        res.model,
        res.summary(),
        res.explain(),
        res.cluster_history,
        cbireg.compare({"a": res}),
    ]
    found.append(res.bootstrap(2, progress=False))
    names = {
        arg for op, arg, _ in pickletools.genops(pickle.dumps(found, 3)) if op.name == "GLOBAL"
    }
    assert {name for name in names if not name.startswith("numpy")} == {"cbireg load"}


def test_a_file_holds_no_other_column_but_a_copy_keeps_the_table(res):
    assert "secret" not in str(record_of(saved(res))) and b"secret" not in pickle.dumps(res)
    with quietly():
        for again in (copy.copy(res), copy.deepcopy(res), copy.deepcopy(res.model).fit()):
            assert again.get_robustcov_results("cluster", groups="firm").cov_type == "cluster"
    assert res.cov_type == "adaptive"
    assert not np.shares_memory(copy.deepcopy(res).model.exog, res.model.exog)


def test_the_users_functions_and_classes_are_stored():
    class Mine(CBI):
        pass

    def bend(x):
        return np.abs(x - knot)

    knot, data = 0.5, linear(40)
    with quietly():
        res = Mine.from_formula("y ~ x1 + bend(x2)", data).fit(
            scatter=lambda p: np.ones(len(p), bool)
        )
    again = reloaded(res)
    assert isinstance(again.model, Mine) and again.predict(data[:3]).equals(res.predict(data[:3]))
    first, second = (fit.bootstrap(2, refit=True, progress=False).draws for fit in (res, again))
    assert first.equals(second)


def test_a_process_that_imports_only_a_private_module_can_pickle_and_save(tmp_path):
    """That is all that a worker of joblib does."""
    code = (
        "import pickle, sys; from cbireg.methods._ols import OLS\n"
        "res = OLS([1, 2, 4, 3], [[1, 0], [1, 1], [1, 2], [1, 3]]).fit()\n"
        "pickle.loads(pickle.dumps(res)).save(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "fit"], check=True)
    np.testing.assert_allclose(cbireg.load(tmp_path / "fit").params, [1.3, 0.8])


def test_a_function_that_cannot_be_restored_costs_only_its_predictions(monkeypatch):
    module = types.ModuleType("mine")
    exec("def bend(x): return x * x", vars(module))
    bend, cube, data = module.bend, lambda x: x**3, linear(30)  # noqa: F841
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "mine", module)
        fits = [
            methods.ols(f"y ~ {term}", data) for term in ("bend(x1)", "module.bend(x1)", "cube(x1)")
        ]
        patch.setattr(foreign, "PYTHON", "3.0")
        files = list(map(saved, fits))
    for res, file, fault in zip(fits, files, ["'mine'", "'mine'", "Python 3.0"], strict=True):
        with pytest.warns(UserWarning, match=fault):
            again = cbireg.load(io.BytesIO(file))
        assert again.params.equals(res.params)
        with pytest.raises(DataError, match=fault):
            again.predict(data[:2])
        with monkeypatch.context() as patch:  # it is stored again as it was
            patch.setitem(sys.modules, "mine", module)
            patch.setattr(foreign, "PYTHON", "3.0")
            assert reloaded(again).predict(data[:2]).equals(res.predict(data[:2]))


def guarded(function):
    lock = threading.Lock()  # which nothing can pickle

    def call(values):
        with lock:
            return function(values)

    return call


def test_a_function_that_cannot_be_stored_is_named():
    bend, data = guarded(np.abs), linear(30)  # noqa: F841
    with pytest.warns(UserWarning, match="'bend', which cannot be stored"):
        again = reloaded(methods.ols("y ~ bend(x1)", data))
    with pytest.raises(DataError, match="bend"):
        again.predict(data)


@pytest.mark.parametrize("failure", ["option", "disk", "interrupt"])
def test_a_failed_save_leaves_the_file_intact(res, tmp_path, monkeypatch, failure):
    (path := tmp_path / "fit").write_bytes(b"precious")
    error = {"option": DataError, "disk": OSError, "interrupt": KeyboardInterrupt}[failure]

    def fail(*_, **__):
        raise error

    if failure == "option":
        with quietly():
            res = cbi(THREE, linear(40), scatter=guarded(lambda p: np.ones(len(p), bool)))
    else:
        monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(error):
        res.save(path)
    assert path.read_bytes() == b"precious" and os.listdir(tmp_path) == ["fit"]


def test_saving_again_keeps_a_link_and_the_permissions(res, tmp_path):
    (target := tmp_path / "fit").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    res.save(str(link))
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert target.read_bytes() == saved(res)


@pytest.mark.parametrize("mode", ["wb", "ab"])
@pytest.mark.parametrize("opener", [open, gzip.open, bz2.open, lzma.open])
def test_any_open_file_gives_one_that_loads(res, tmp_path, opener, mode):
    with opener(path := tmp_path / "fit", mode) as file:
        res.save(file)
    with opener(path, "rb") as file:
        assert saved(cbireg.load(file)) == saved(res)
    assert saved(cbireg.load(path)) == saved(res)
    with opener(path, "ab") as file, pytest.raises(OptionError, match="open for appending"):
        res.save(file)
    with opener(path, "rb") as file:
        assert file.read() == saved(res)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(DataError, match="damaged"):
        cbireg.load(path)


def test_a_stream_needs_only_write_and_may_take_a_little_at_a_time(res):
    class Narrow(io.RawIOBase):
        def write(self, data):
            return taken.write(data[:100])

    taken, parts = io.BytesIO(), []
    res.save(Narrow())
    res.save(types.SimpleNamespace(write=parts.append))
    assert taken.getvalue() == b"".join(parts) == saved(res)


def test_a_fit_can_follow_a_header_of_the_users(res, tmp_path):
    with open(tmp_path / "fit", "wb", buffering=0) as file:
        file.write(b"header\n")
        res.save(file)
    with open(tmp_path / "fit", "rb") as file:
        assert file.readline() == b"header\n" and saved(cbireg.load(file)) == saved(res)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("by_path", [True, False])
def test_a_fit_goes_through_a_pipe(res, tmp_path, by_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        loaded = pool.submit(cbireg.load, pipe)
        if by_path:
            res.save(pipe)
        else:
            with open(pipe, "wb") as file:
                res.save(file)
        assert saved(loaded.result()) == saved(res)


def test_bad_paths(res, tmp_path):
    for call in (res.save, cbireg.load):
        with pytest.raises(FileNotFoundError, match=r"absent.fit"):
            call(tmp_path / "absent" / "fit")
        with pytest.raises(IsADirectoryError):
            call(tmp_path)
        for path in (3, io.StringIO()):
            with pytest.raises(OptionError, match="binary mode"):
                call(path)


@given(share=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7))
def test_damage_is_reported_or_harmless(res, share, bit):
    data = bytearray(saved(res))
    for whole in (data, pickle.dumps(res)):
        with pytest.raises(DataError, match="damaged"):
            cbireg.load(io.BytesIO(whole[: int(share * len(whole))]))
    data[int(share * len(data))] ^= 1 << bit
    try:
        again = cbireg.load(io.BytesIO(data))
    except DataError as error:
        assert "damaged" in str(error)
    else:  # a zip has bytes that nothing reads
        assert saved(again) == saved(res)


def test_other_files_are_refused(tmp_path):
    np.savez(arrays := io.BytesIO(), x=[1])
    for content in (
        b"x,y\n1,2\n",
        b"cbireg is good",
        pickle.dumps([1]),
        pickle.dumps("cbireg"),
        arrays.getvalue(),
    ):
        (tmp_path / "other").write_bytes(content)
        with pytest.raises(DataError, match=r"other' is damaged"):
            cbireg.load(tmp_path / "other")


def test_a_newer_file_says_so(res):
    with pytest.raises(DataError, match=r"newer cbireg \(9.0\), in format 6.*upgrade"):
        cbireg.load(with_record(saved(res), lambda record: record.update(format=6, cbireg="9.0")))
    load, (record,) = res.__reduce__()
    with pytest.raises(DataError, match="newer cbireg"):
        load(record | {"format": 6})

    def add_field(record):
        record["cbireg"] = "9.0"
        entries = [entry for entry in record["objects"] if isinstance(entry, dict)]
        next(e for e in entries if e["kind"] == "estimate")["fields"]["novel"] = 1

    with pytest.raises(DataError, match=r"version of cbireg that wrote it, 9\.0.*novel"):
        cbireg.load(with_record(saved(res), add_field))


def test_only_a_file_from_before_a_field_may_lack_it(res):
    def without_the_field(record, format):
        entries = [entry for entry in record["objects"] if isinstance(entry, dict)]
        del next(e for e in entries if e["kind"] == "design")["fields"]["case_weights"]
        record["format"] = format

    older, newer = (with_record(saved(res), partial(without_the_field, format=f)) for f in (2, 3))
    assert (cbireg.load(older).case_weights == 1).all()
    with pytest.raises(DataError, match="damaged: its 'design' has no field 'case_weights'"):
        cbireg.load(newer)


def test_a_subclass_without_one_of_its_fields_is_refused(hbk):
    load, (record,) = type("Mine", (methods.OLS,), {}).from_formula("y ~ x1", hbk).__reduce__()
    record["objects"][-2]["fields"] = {"keys": [], "values": []}
    with pytest.raises(DataError, match="has no field '_design'"):
        load(record)


def test_a_missing_attribute_says_what_to_use(res):
    for name, advice in [
        ("aic", "compare_f_test"),
        ("summary2", r"summary\(\)"),
        ("get_influence", "outlier_test"),
    ]:
        with pytest.raises(AttributeError, match=f"CBIResults has no '{name}'.*{advice}"):
            getattr(res, name)
    assert not any(hasattr(res, name) or name in dir(res) for name in ADVICE)
    with pytest.raises(AttributeError, match="'CBIResults' object has no attribute 'parms'"):
        res.parms  # noqa: B018


def test_a_compressed_file_that_was_cut_short(hbk):
    file = io.BytesIO()
    methods.ols("y ~ x1", hbk).save(file)
    short = io.BytesIO(gzip.compress(file.getvalue())[:-20])
    with gzip.open(short) as opened, pytest.raises(DataError, match="damaged"):
        cbireg.load(opened)


def test_every_field_of_a_fit_is_stored():
    paths = {path for stored in STORED.values() for path in stored.paths.values()}
    assert {f"_fit.{field.name}" for field in fields(Fit)} <= paths


@pytest.mark.parametrize("kind", [k for k, stored in STORED.items() if is_dataclass(stored.cls)])
def test_every_field_of_a_stored_dataclass_is_listed(kind):
    stored = STORED[kind]
    listed = {*stored.paths.values(), *stored.unstored.split()}
    assert {field.name for field in fields(stored.cls)} == listed


def test_a_fit_to_arrow_columns_opens_without_pyarrow(tmp_path):
    data = linear(N).assign(k=np.arange(N) % 5, g=list("abc") * 8, day=DAYS)
    columns = pa.table({**data, "h": pa.array(list("uv") * 12).dictionary_encode()})
    arrow = columns.to_pandas(types_mapper=pd.ArrowDtype)
    arrow.loc[3, "x1"] = None
    arrow.index = pd.Index(range(N), dtype="int64[pyarrow]")
    formula = "y ~ center(x1) + bs(k, df=3) + g.str.upper() + center(day.dt.day) + h.isin(['u'])"
    res = methods.ols(formula, arrow)
    res.save(tmp_path / "fit")
    assert "pickle" not in str(record_of(saved(res)))
    code = (
        "import sys; sys.modules['pyarrow'] = None; import cbireg, pandas as pd;"
        f"new = dict(x1=[{data.x1[0]}], k=0, g='a', h='u', day=pd.Timestamp('{DAYS[0]}'));"
        "print(cbireg.load(sys.argv[1]).predict(new).item())"
    )
    command = [sys.executable, "-W", "error", "-c", code, tmp_path / "fit"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert float(done.stdout or "nan") == pytest.approx(res.fittedvalues[0]), done.stderr


def test_a_file_that_needs_an_absent_package_is_not_called_damaged():
    labels = PICKLED_INDEXES["holidays"]
    file = saved(methods.ols("y ~ center(x1)", linear(N).set_axis(labels)))

    def for_another_python(record):
        for entry in record["objects"]:
            if isinstance(entry, dict) and entry["kind"] == "pickle":
                entry["fields"]["python"] = "2.7"

    with pytest.warns(UserWarning), pytest.raises(DataError, match=r"cannot be opened.*2\.7"):
        cbireg.load(with_record(file, for_another_python))
