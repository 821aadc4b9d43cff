"""The kinds for the values of Python, NumPy and pandas.

They are described by content, because a pickle of a pandas object depends on pandas' version,
and one of text on pyarrow.
"""

import datetime
import decimal
import importlib
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from cbireg._design.values import OBJECT
from cbireg._storable import Fields, Kind, always

_MISSING = {"NA": pd.NA, "NaT": pd.NaT}
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_INDEXES = (
    pd.Index, pd.CategoricalIndex, pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex,
    pd.IntervalIndex,
)  # fmt: skip
_NUMPY_SCALARS = tuple({np.dtype(code).type for code in "?bhilqBHILQefdU"})


def _values(labelled: pd.Index | pd.Series) -> Any:
    """Return the content as a NumPy array if it is one, or else as one of pandas."""
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _objects(items: list[Any], shape: list[int]) -> Any:
    return np.fromiter(items, OBJECT, len(items)).reshape(shape)


def _split_text(text: Any) -> Fields:
    items = text.to_numpy(OBJECT, na_value=None).tolist()
    return {"items": items, "dtype": text.dtype.name, "storage": text.dtype.storage}


def _text(items: list[str | None], dtype: str, storage: str) -> Any:
    if dtype == "str" and int(pd.__version__.split(".")[0]) < 3:
        return _objects(items, [-1])
    missing = [np.nan] if dtype == "str" else []
    try:
        return pd.array(items, pd.StringDtype(storage, *missing))
    except ImportError:  # of pyarrow
        return pd.array(items, pd.StringDtype("python", *missing))


def _split_masked(numbers: Any) -> Fields:
    values = numbers.to_numpy(numbers.dtype.numpy_dtype, na_value=0)
    return {"values": values, "missing": numbers.isna()}


def _masked(values: Any, missing: Any) -> Any:
    return _MASKED[{"f": 1, "b": 2}.get(values.dtype.kind, 0)](values, missing)


def _split_arrow(array: Any) -> Fields:
    """Describe an Arrow array by the nearest array that needs no pyarrow."""
    if array.dtype.kind in "biuf":
        values = _masked(**_split_masked(array))
    else:
        values = _values(array.__arrow_array__().to_pandas())
    return {"values": values, "dtype": str(array.dtype.pyarrow_dtype)}


def _arrow(values: Any, dtype: str) -> Any:
    try:
        text = pd.ArrowDtype(importlib.import_module("pyarrow").string())
        # pandas reads "string[pyarrow]" as its own type of text.
        return pd.array(values, text if dtype == "string" else f"{dtype}[pyarrow]")
    except (ImportError, NotImplementedError, TypeError):  # pandas cannot read every type's name
        return values


def _split_times(times: Any) -> Fields | None:
    zone = getattr(times.tz, "zone", None) or times.tz  # by name if it is one of pytz
    return {"utc": times.tz_convert(None).to_numpy(), "zone": zone} if zone else None


def _split_index(index: pd.Index) -> Fields | None:
    fields = {"values": _values(index), "name": index.name}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        try:  # a calendar of holidays, say, has no name
            named = to_offset(index.freqstr) == index.freq
        except ValueError:
            named = False
        return fields | {"freq": index.freqstr} if named else None
    return fields


def _index(values: Any, name: Any, freq: str | None = None) -> pd.Index:
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    return index if freq is None else type(index)(index, freq=freq)


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _split_frame(frame: pd.DataFrame) -> Fields:
    dtypes = set(frame.dtypes)
    uniform = len(dtypes) == 1 and isinstance(dtypes.pop(), np.dtype)
    values = frame.to_numpy() if uniform else [_values(column) for _, column in frame.items()]
    return {"values": values, "index": frame.index, "columns": frame.columns}


def _frame(values: Any, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    if not isinstance(values, list):
        return pd.DataFrame(values, index, columns, values.dtype)
    frame = pd.DataFrame(dict(enumerate(map(_series, values))), pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


def _attributes(name: str, cls: type, *fields: str) -> Kind:
    """Describe a class whose constructor takes some of its attributes by name."""
    return Kind(
        name,
        (cls,),
        always(" ".join(fields)),
        lambda value: {f: getattr(value, f) for f in fields},
        cls,
    )


_PYTHON = [
    # Only for NaN and the infinities, which JSON lacks.
    Kind(
        "float",
        (float,),
        always("text"),
        lambda number: {"text": str(number)},
        lambda text: float(text),
    ),
    Kind(
        "tuple",
        (tuple,),
        always("items"),
        lambda items: {"items": list(items)},
        lambda items: tuple(items),
    ),
    Kind(
        "dict",
        (dict,),
        always("keys values"),
        lambda mapping: {"keys": list(mapping), "values": list(mapping.values())},
        lambda keys, values: dict(zip(keys, values, strict=True)),
    ),
    Kind(
        "decimal",
        (decimal.Decimal,),
        always("text"),
        lambda d: {"text": str(d)},
        lambda text: decimal.Decimal(text),
    ),
    _attributes("date", datetime.date, "year", "month", "day"),
    _attributes("duration", datetime.timedelta, "days", "seconds", "microseconds"),
    Kind(
        "zone",
        (zoneinfo.ZoneInfo,),
        always("key"),
        lambda zone: {"key": zone.key} if zone.key else None,
        zoneinfo.ZoneInfo,
    ),
    Kind(
        "fixed zone",
        (datetime.timezone,),
        always("offset"),
        lambda zone: {"offset": zone.utcoffset(None)},
        datetime.timezone,
    ),
]
_NUMPY = [
    Kind(
        "objects",
        (np.ndarray,),
        always("items shape"),
        lambda a: (
            {"items": a.ravel().tolist(), "shape": list(a.shape)} if a.dtype == OBJECT else None
        ),
        _objects,
    ),
    Kind(
        "scalar",
        _NUMPY_SCALARS,
        always("value dtype"),
        lambda scalar: {"value": scalar.item(), "dtype": scalar.dtype.str},
        lambda value, dtype: np.dtype(dtype).type(value),
    ),
]
_PANDAS = [
    Kind(
        "missing",
        tuple(map(type, _MISSING.values())),
        always("name"),
        lambda value: {"name": "NA" if value is pd.NA else "NaT"},
        lambda name: _MISSING[name],
    ),
    Kind(
        "text",
        (pd.arrays.StringArray, pd.arrays.ArrowStringArray),
        always("items dtype storage"),
        _split_text,
        _text,
    ),
    Kind("masked", _MASKED, always("values missing"), _split_masked, _masked),
    Kind("arrow", (pd.arrays.ArrowExtensionArray,), always("values dtype"), _split_arrow, _arrow),
    Kind(
        "categories",
        (pd.Categorical,),
        always("codes categories ordered"),
        lambda c: {"codes": c.codes, "categories": c.categories, "ordered": c.ordered},
        pd.Categorical.from_codes,
    ),
    Kind(
        "times",
        (pd.arrays.DatetimeArray,),
        always("utc zone"),
        _split_times,
        lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    ),
    Kind(
        "periods",
        (pd.arrays.PeriodArray,),
        always("ordinals dtype"),
        lambda periods: {"ordinals": periods.asi8, "dtype": str(periods.dtype)},
        lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(dtype)),
    ),
    Kind(
        "intervals",
        (pd.arrays.IntervalArray,),
        always("left right closed"),
        lambda spans: {"left": spans.left, "right": spans.right, "closed": spans.closed},
        pd.arrays.IntervalArray.from_arrays,
    ),
    _attributes("interval", pd.Interval, "left", "right", "closed"),
    _attributes("range index", pd.RangeIndex, "start", "stop", "step", "name"),
    Kind("index", _INDEXES, always("values name"), _split_index, _index),
    Kind(
        "multi-index",
        (pd.MultiIndex,),
        always("levels codes names"),
        lambda m: {"levels": list(m.levels), "codes": list(m.codes), "names": list(m.names)},
        pd.MultiIndex,
    ),
    Kind(
        "series",
        (pd.Series,),
        always("values index name"),
        lambda series: {"values": _values(series), "index": series.index, "name": series.name},
        _series,
    ),
    Kind("frame", (pd.DataFrame,), always("values index columns"), _split_frame, _frame),
]
PLAIN_KINDS = [*_PYTHON, *_NUMPY, *_PANDAS]
