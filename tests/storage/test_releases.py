"""What a release stored comes back as that release reported it; see reference/stored.py."""

import io
import json
import pickle
import typing
import zipfile
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from reference import stored
from support import assert_holds, quietly, thin_sandwich

import cbireg
from cbireg import DataError, cbi, methods
from cbireg._storage.archive import read_archive
from cbireg._storage.own import STORED
from cbireg._storage.record import to_record

FOLDER = Path(stored.__file__).parent
OLD = "stored-0.1.0.zip"
PLAIN = "y ~ x + z + g"
CLASSES = {kind: each.cls for kind, each in STORED.items()}
pytestmark = pytest.mark.filterwarnings("ignore:The fit has weights")


@cache
def archive(release):
    with zipfile.ZipFile(FOLDER / release) as file:
        members = {name: file.read(name) for name in file.namelist()}
    return members, json.loads(members.pop("expected.json"))


def load(name, release=OLD):
    return cbireg.load(io.BytesIO(archive(release)[0][name]))


@cache
def fresh():
    with quietly():
        return stored.cases()


CASES = [(p.name, name) for p in sorted(FOLDER.glob("stored-*.zip")) for name in archive(p.name)[0]]
OLD_FITS = [name for name, seen in archive(OLD)[1].items() if "prediction" in seen]


@pytest.mark.parametrize(("release", "name"), CASES)
@thin_sandwich
@pytest.mark.filterwarnings("ignore:.*a value that the fit would have left out")
def test_every_number_comes_back_and_survives_being_stored_again(release, name):
    loaded, expected = load(name, release), archive(release)[1][name]
    assert type(loaded) is type(fresh()[name]) and repr(loaded)
    again = pickle.loads(pickle.dumps(loaded))
    for value in (loaded, again):
        assert_holds(stored.observe(value), expected)


@pytest.mark.parametrize(("name", "word"), [("y ~ 1", b":NaN"), ("delta", b"Infinity")])
def test_a_fit_of_0_2_0_with_numbers_that_json_lacks_comes_back(name, word):
    members, expected = archive("nonfinite-0.2.0.zip")
    file = io.BytesIO(members[f"{name}.cbireg"])
    assert word in zipfile.ZipFile(file).read("record.json")
    file.seek(0)
    for loaded in (cbireg.load(file), pickle.loads(members[f"{name}.pickle"])):
        loaded.save(again := io.BytesIO())
        for fit in (loaded, cbireg.load(io.BytesIO(again.getvalue()))):
            assert_holds(stored.observe(fit), expected[name])


@pytest.mark.parametrize("name", OLD_FITS)
def test_a_fit_of_0_1_0_can_do_what_a_new_one_can(name):
    res, new = load(name), fresh()[name]
    assert res._fit.design.terms == new._fit.design.terms
    assert set(res._fit.design.variables) == set(new._fit.design.variables)
    assert res.summary().as_text().lower().count("standard errors and") <= 1
    assert res.summary(full=True).as_html() and len(res.outlier_test()) == res.nobs
    assert res.explain().groups["size"].sum() == len(res.outliers)
    assert len(res.wald_test_terms().table) == len(res._fit.design.terms)
    with quietly():
        assert res.bootstrap(2, refit=True, progress=False).failures == 0
        if new._fit.estimate.formulas:
            assert res.bootstrap(2, progress=False).failures == 0
            other = res.get_robustcov_results("cluster", groups=np.arange(res.nobs) // 2)
            back = other.get_robustcov_results(res.cov_type)
            np.testing.assert_allclose(back.bse, res.bse)


@pytest.mark.parametrize("name", ["cbi splines", "cbi sampled"])
def test_a_fit_of_0_1_0_can_be_drawn(name):
    res = load(name)
    for figure in (res.plot_diagnostics(), res.plot_partial()):
        assert figure.axes[0].has_data()
        plt.close(figure)


@pytest.mark.parametrize(
    ("name", "other", "names"),
    [
        ("cbi", "cbi v2", "vw2 v2"),
        ("m", "m wiens", "birch wiens"),
        ("bi", "bi wiens", "birch wiens"),
    ],
)
def test_the_covariance_that_was_not_chosen_is_as_0_1_0_had_it(name, other, names):
    fits = dict(zip(names.split(), (name, other), strict=True))
    for cov_type, target in fits.items():
        assert load(target).cov_type == cov_type
        for start in fits.values():
            changed, expected = load(start).get_robustcov_results(cov_type), archive(OLD)[1][target]
            np.testing.assert_allclose(changed.bse, expected["bse"]["values"], rtol=1e-7)
            assert changed.df_resid == pytest.approx(expected["df_resid"])


@pytest.mark.parametrize(
    "name",
    ["ols", "m", "m norm", "bi", "bi hampel", "mm", "rewls", "s1s simple", "m1s", "cbi published"],
)
def test_a_method_that_has_not_changed_gives_the_same_sandwich(name):
    with quietly():
        old, new = (fit.get_robustcov_results("HC3") for fit in (load(name), fresh()[name]))
    np.testing.assert_allclose(old.bse, new.bse, rtol=1e-6)


def test_a_fit_of_0_1_0_matches_its_rows_to_the_whole_table():
    data, res = stored.table(), load("cbi gaps")
    groups = np.arange(30) // 2
    with quietly():
        whole, used = (
            res.get_robustcov_results("cluster", groups=given).bse
            for given in (groups, np.delete(groups, [4, 17]))
        )
    np.testing.assert_allclose(whole, used)
    assert res.explain(data).groups["size"].sum() == len(res.outliers)


def test_a_model_of_0_1_0_is_fitted_by_this_release():
    with quietly():
        assert load("model").fit().params.equals(cbi(PLAIN, stored.table()).params)


def test_plain_pickle_points_to_load():
    for name in ("cbi", "ols", "comparison", "containers"):
        with pytest.raises(DataError, match=r"0\.1\.0.*cbireg\.load"):
            pickle.loads(archive(OLD)[0][name])


def fields_by_kind(record):
    entries = [entry for entry in record["objects"] if isinstance(entry, dict)]
    return {(e["kind"], field) for e in entries if e["kind"] in CLASSES for field in e["fields"]}


class RecordReader(pickle.Unpickler):
    def find_class(self, module, name):
        return dict if module == "cbireg" else super().find_class(module, name)


def read_record(data):
    file = io.BytesIO(data)
    return read_archive(file, "It") if data.startswith(b"PK") else RecordReader(file).load()


def test_no_stored_field_is_renamed_or_removed_and_a_new_one_has_a_default():
    now = fields_by_kind(to_record(fresh()))
    for release in {release for release, _ in CASES} - {OLD}:
        then = set()
        for data in archive(release)[0].values():
            then |= fields_by_kind(read_record(data))
        assert len(then) > 100 and not then - now
        # A dataclass with a new field and no default has failed to load already.
        added = [(CLASSES[kind], field) for kind, field in now - then if kind in dict(then)]
        in_fit = STORED["CBI results"].attributes  # `Fit` is a dataclass too
        assert all(is_dataclass(cls) or hasattr(cls, name) or name in in_fit for cls, name in added)


def test_every_class_of_ours_in_a_stored_object_has_a_kind():
    """If not, give it a name in `STORED`, or it would be pickled under its own."""

    def classes(hint):
        return {hint}.union(*map(classes, typing.get_args(hint)))

    hints = [
        h
        for cls in CLASSES.values()
        if is_dataclass(cls)
        for h in typing.get_type_hints(cls).values()
        if typing.get_origin(h) is not typing.ClassVar
    ]
    held = {cls for hint in hints for cls in classes(hint) if is_dataclass(cls)}
    exported = [getattr(methods, name) for name in methods.__all__]
    assert held | {cls for cls in exported if isinstance(cls, type)} <= set(CLASSES.values())
    entries = [entry for entry in to_record(fresh())["objects"] if isinstance(entry, dict)]
    pickled = {entry["fields"]["name"] for entry in entries if entry["kind"] == "pickle"}
    assert pickled == {"partial", "AndrewWave"}


def test_every_attribute_of_ours_is_a_listed_field():
    """A field needs its line in `STORED`, and a case in reference/stored.py that holds it."""
    with quietly():
        objects = [*fresh().values(), fresh()["ols"].marginal_means("g")]
    listed = {(kind, name) for kind, each in STORED.items() for name in each.first_formats}
    assert fields_by_kind(to_record(objects)) == listed


@pytest.mark.parametrize("release", [None, "stored-0.2.0.zip", "stored-0.3.0.zip"])
def test_a_record_without_any_one_of_its_fields_is_refused(release):
    # These have defaults, as a release could store an object without them.
    optional = {"freq"} | ({"_barred", "_notes", "_positions"} if release else set())
    optional |= {"_rival", "_rival_changes", "_set_aside"} if release else set()
    records = map(read_record, archive(release)[0].values()) if release else [to_record(fresh())]
    tried = set()
    for record in records:
        for entry in (entry for entry in record["objects"] if isinstance(entry, dict)):
            for name in [n for n in entry["fields"] if (entry["kind"], n) not in tried]:
                tried.add((entry["kind"], name))
                value = entry["fields"].pop(name)
                if name not in optional:
                    with pytest.raises(DataError, match=f"damaged.*'{name}'"):
                        cbireg.load(record)
                entry["fields"][name] = value
    assert len(tried) > 200


def test_a_private_attribute_can_be_renamed(monkeypatch):
    monkeypatch.setitem(STORED["bootstrap"].attributes, "_reps", "_resamples")
    loaded = load("bootstrap", "stored-0.3.0.zip")
    assert vars(loaded).keys() == {"_draws", "_resamples"} and loaded._resamples == 5
    assert to_record(loaded)["objects"][-1]["fields"].keys() == {"_draws", "_reps"}


def test_a_users_attribute_may_have_the_name_of_another_class_s_field():
    res = cbireg.methods.ols("y ~ x1", cbireg.datasets.load("pendleton_hocking"))
    res._labels, res._distances = ["a"], [1.0]
    loaded = cbireg.load(to_record(res))
    assert (loaded._labels, loaded._distances) == (["a"], [1.0])
    assert loaded.robust_distances.equals(res.robust_distances)
