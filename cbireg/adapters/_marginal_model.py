"""A fit as marginaleffects sees a model."""

import contextlib
import re
from collections.abc import Container
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault

from cbireg._core.types import Array
from cbireg._design.design import Design
from cbireg._design.values import interacted_names
from cbireg._explain.columns import mentions
from cbireg._results.regression import RegressionResults
from cbireg.exceptions import DataError

# marginaleffects refuses data with a column named as one of its own.
_RESERVED = {
    "rowid", "type", "group", "estimate", "std_error", "p_value", "s_value", "conf_low",
    "conf_high", "term", "contrast", "statistic",
}  # fmt: skip
# Quoted text names a variable only in Q(). Elsewhere it is a level, as in Treatment("y").
_QUOTED = re.compile(r"""(\bQ\((?:"[^"]*"|'[^']*')\))|"[^"]*"|'[^']*'""")


class _Levels(pl.Series):
    """A column with ``cat.get_categories``, which marginaleffects 0.6 calls and polars 2 lacks."""

    @property
    def cat(self) -> Any:
        dtype: Any = self.dtype
        return SimpleNamespace(get_categories=lambda: dtype.categories)


class _Codes(pl.Series):
    """Numbers that stand for levels, whose typical value is the commonest one.

    The grid of a plot goes by dtypes alone, and holds any number at ``drop_nulls().mean()``.
    """

    def drop_nulls(self) -> "_Codes":
        return _Codes(super().drop_nulls())

    def mean(self) -> Any:
        return self.mode().min()


class _Frame(pl.DataFrame):
    """A frame that hands out such columns. ``factors`` names those that the fit takes as levels."""

    _factors: Container[str] = ()  # polars makes some frames without calling __init__

    def __init__(self, data: Any, factors: Container[str] = ()) -> None:
        super().__init__(data)
        self._factors = factors

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        if not isinstance(found, pl.Series):
            return found
        if found.dtype == pl.Enum:
            return _Levels(found)
        return _Codes(found) if found.name in self._factors else found

    def with_columns(self, *columns: Any, **named: Any) -> "_Frame":
        return _Frame(super().with_columns(*columns, **named), self._factors)


class MarginalModel(ModelAbstract):
    """Builds new rows as ``predict`` does, so that splines and ``center`` keep what they learnt."""

    def __init__(self, results: RegressionResults, frame: pd.DataFrame) -> None:
        design = results._fit.design
        variables = [name for name in design.variables if name in frame]
        terms = [_QUOTED.sub(r"\1", term) for term in design.terms]
        predictors = [name for name in variables if mentions(terms, name)]
        response = next((name for name in variables if name not in predictors), None)
        if response is None or not predictors:
            raise DataError("marginaleffects needs a response and regressors that are in the data.")
        columns = _to_polars(frame, variables)
        absorbed = (name for factor in design.absorbed for name in interacted_names(factor))
        types = {name: "character" for name in absorbed if name in columns}
        types |= {name: _variable_type(design, columns[name]) for name in variables}
        table = _Frame(columns, [name for name in types if types[name] == "character"])
        vault = ModelVault(
            coef=results.params.to_numpy(),
            coefnames=results.params.index.to_numpy(),
            # It only reads the variables from this, and cannot parse all of our syntax.
            formula=f"`{response}` ~ " + " + ".join(f"`{name}`" for name in predictors),
            modeldata=table,
            package="cbireg",
            variable_names=[response, *predictors],
            variables_type=types,
        )
        # marginaleffects asks for a covariance, and later for degrees of freedom without naming it.
        self._df, self._df_was_read = results.df_resid_inference, False
        super().__init__(results, vault)

    def validation(self) -> None:
        """Skip its checks of the data, which the fit has made, and which fail with polars 2."""
        self.validate_coef()
        self.validate_response_name()

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of its intervals, which are those of the covariance in use."""
        self._df_was_read = True
        return float(self._df)

    def get_coef(self) -> Array:
        """Return the coefficients, and forget the covariance of a computation that has ended.

        A computation whose ``vcov`` is a matrix begins here, and never calls `get_vcov`.
        """
        if self._df_was_read:
            self._df = self.model.df_resid_inference
        return np.asarray(super().get_coef())

    def get_df(self) -> float:
        """Return the degrees of freedom of its joint tests."""
        return self.df_resid

    def get_vcov(self, vcov: bool | str = True) -> Array | None:
        """Return the fit's covariance, another by name, or none."""
        fit = self.model.get_robustcov_results(vcov) if isinstance(vcov, str) else self.model
        self._df, self._df_was_read = fit.df_resid_inference, False
        return fit.cov_params().to_numpy() if vcov else None

    def get_exog(self, newdata: pl.DataFrame) -> Array:
        """Return the model columns of new rows, and last what absorbed factors add to each."""
        design = self.model._fit.design
        (exog, _, levels), offsets = design.new_rows(newdata), np.zeros(len(newdata))
        if design.absorbed:
            offsets = self.model._fit.predictions(exog, levels)[0] - exog @ self.get_coef()
        return np.column_stack([exog, offsets])

    def get_predict(self, params: Array, newdata: Array) -> pl.DataFrame:
        """Predict from model columns, with any coefficients."""
        rows = np.arange(len(newdata), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": newdata @ np.append(params, 1)})


def _variable_type(design: Design, column: pl.Series) -> str:
    """Say how to vary a variable: through its levels, from 0 to 1, or along a slope."""
    if column.dtype == pl.Boolean:
        return "boolean"
    if column.dtype == pl.Enum or _is_factor(design, column.name):
        return "character"
    if not column.dtype.is_numeric():
        return "unknown"
    if np.isin(column.to_numpy(), (0, 1)).all():
        return "binary"
    return "integer" if column.dtype.is_integer() else "numeric"


def _is_factor(design: Design, name: str) -> bool:
    """Tell whether the model takes a variable's own values as levels."""
    itself = rf"(?:\w+\()*['\"]?{re.escape(name)}['\"]?(?:[,)].*)?"
    marked = (code for code in design.factors if re.match(r"(C|Q|factor|relevel)\(|\w+$", code))
    return any(re.fullmatch(itself, code) for code in marked)


def _to_polars(frame: pd.DataFrame, variables: list[Any]) -> pl.DataFrame:
    """Convert the variables, and for ``by`` and ``wts`` the other columns that can be."""
    columns: dict[str, Any] = {name: _column(frame[name]) for name in variables}
    for name, values in frame.items():
        if name not in columns and name not in _RESERVED:
            with contextlib.suppress(TypeError, ValueError, pl.exceptions.PolarsError):
                columns[str(name)] = _column(values)
    return pl.DataFrame({str(name): columns[str(name)] for name in frame if str(name) in columns})


def _column(values: pd.Series) -> Any:
    """Return a column, with text as levels in the fit's order."""
    if pd.api.types.infer_dtype(values) not in ("categorical", "string"):
        return pl.from_pandas(values)
    levels = pd.Categorical(values).remove_unused_categories()
    column: Any = pl.from_pandas(pd.Series(np.asarray(levels)))
    if column.dtype == pl.String:
        return column.cast(pl.Enum(levels.categories.tolist()))
    return column
