"""The base of every estimator's class form."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, ParamSpec, Self, TypeVar

import numpy as np

from cbireg._caller import warn_caller
from cbireg._core.irls import Fits
from cbireg._core.problem import Problem
from cbireg._core.types import Array
from cbireg._covariance.adaptive import Adaptive
from cbireg._covariance.table import CovChoice, choose_covariance
from cbireg._covariance.unchecked import slope_columns
from cbireg._design.arrays import array_design
from cbireg._design.design import Design
from cbireg._design.selection import DataOptions
from cbireg._fit.checked import checked_design
from cbireg._formula.formula import formula_design
from cbireg._options import known_options
from cbireg._storable import Storable
from cbireg._supports import Supports, methods_that
from cbireg._values.suspects import Suspect
from cbireg.exceptions import DataError, OptionError

_P = ParamSpec("_P")
_R = TypeVar("_R")
_M = TypeVar("_M", bound="Model")
_OPTIONS: ContextVar[dict[str, Any]] = ContextVar("options")
_NO_DATA = (
    "The {} model has no 'data', which statsmodels' anova_lm and the like need. For an analysis of "
    "variance, call wald_test_terms(typ=2) on the fit. The model's arrays are endog and exog."
)


class Model(Storable):
    """A linear model, ready to be fitted.

    Parameters
    ----------
    endog : array_like
        The response, or a column per response.
    exog : array_like
        The design matrix. As in statsmodels, no intercept is added.
    missing : {"drop", "raise"}
        Whether to leave out the rows that have a missing value, or to raise ``DataError``.
    weights : array_like, optional
        Precision weights. The variance of a row's error is inversely proportional to its weight. A
        weight of 0 leaves the row out.
    freq_weights, sampling_weights : array_like, optional
        Counts of repeated rows, or inverse probabilities of selection; see :doc:`/weights`.
    collinear : {"raise", "drop"}
        Whether a column that is a linear combination of earlier ones raises ``DataError``, or is
        dropped.
    absorb : array_like or DataFrame, optional
        One or more factors, whose effects are fitted without dummy columns.
    """

    _name: ClassVar[str]
    _supports: ClassVar[Supports]
    _design: Design
    fit: Callable[..., Any]

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        missing: str = "drop",
        *,
        weights: Any = None,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        collinear: str = "raise",
        absorb: Any = None,
    ) -> None:
        self._adopt(array_design(endog, exog, DataOptions.among(locals())))

    @classmethod
    @known_options
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        weights: Any = None,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        collinear: str = "raise",
        absorb: Any = None,
    ) -> Self:
        """Build the model from a formula and a frame; see :func:`cbireg.cbi`."""
        return cls._from_frame(formula, data, DataOptions.among(locals()))

    @classmethod
    def _from_frame(cls, formula: str, data: Any, options: DataOptions) -> Self:
        return cls._from_design(formula_design(formula, data, options))

    @classmethod
    def _from_design(cls, design: Design) -> Self:
        model = cls.__new__(cls)
        model._adopt(design)
        return model

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return X b, for any coefficients b and model columns X.

        This is the method that statsmodels' ``MICEData`` calls to impute with a model. To predict
        from a fit, and from a frame of new data, use the ``predict`` of its results.

        Parameters
        ----------
        params : array_like
            A coefficient for each model column, with a column for each response if there are
            several.
        exog : array_like, optional
            A matrix of model columns, by default the model's own.

        Examples
        --------
        >>> from cbireg import CBI
        >>> model = CBI([1, 2, 4, 5], [[1, 0], [1, 1], [1, 2], [1, 3]])
        >>> model.predict([1, 2], [[1, 10]]).tolist()
        [21.0]
        """
        if self._design.absorbed:
            raise OptionError("The absorbed effects are not in params. Use the results' predict.")
        width = len(self._design.exog_names)
        try:
            params = np.asarray(params, dtype=float)
            exog = self.exog if exog is None else np.asarray(exog, dtype=float)
        except (TypeError, ValueError):
            raise DataError("params and exog must be numbers. Use the results' predict.") from None
        if params.shape[:1] != (width,) or exog.shape[-1:] != (width,):
            raise DataError(
                f"The model has {width} columns, but params has the shape {params.shape} and exog "
                f"{exog.shape}. To predict from new data, use the results' predict."
            )
        return exog @ params

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            if name == "data":  # statsmodels' anova_lm asks for it
                raise AttributeError(_NO_DATA.format(self._name), name=name, obj=None)
            return object.__getattribute__(self, name)

    def _adopt(self, design: Design) -> None:
        """Take a design, unless it has something that the method does not support."""
        name, supports = self._name, self._supports
        if len(design.endog_names) > 1 and not supports.several_responses:
            others = methods_that(lambda other: other.several_responses)
            raise DataError(
                f"{name} fits one response, not {', '.join(design.endog_names)}. "
                f"For several, use ols, {others} from cbireg.methods."
            )
        if design.absorbed and not supports.absorb:
            others = methods_that(lambda other: other.absorb)
            raise OptionError(f"{name} cannot absorb factors. Use {others}.")
        if design.case_weights is not None and not supports.case_weights:
            others = methods_that(lambda other: other.case_weights)
            raise OptionError(f"{name} does not take {design.case_weights.option}. Use {others}.")
        self._design = design

    def _covariance(self, cov_type: Any, cov_kwds: Any, default: str | None = None) -> CovChoice:
        """Read the options that choose a covariance, among those that the method has."""
        own = self._supports.covariances
        choice = choose_covariance(self._design, cov_type, cov_kwds, own, default)
        if self._supports.doubts_far_rows and isinstance(choice.estimator, Adaptive):
            return replace(choice, estimator=Adaptive(slope_columns(self._design)))
        return choice

    def _checked(self, check_values: Any) -> tuple[Self, tuple[Suspect, ...]]:
        """Return the model without the rows of wrong values, and the possible codes kept."""
        design, doubts = checked_design(self._design, check_values)
        return self if design is self._design else self._from_design(design), doubts

    def _problem(self) -> Problem:
        """Return the arrays that a robust method fits, if there is at least one row to spare."""
        design = self._design
        design.require_rows(self._name, len(design.exog_names) + len(design.endog_names) + 1)
        return design.robust_problem

    def _settled(
        self, fit: Fits, weight: Callable[[Array], Array] | None = None
    ) -> tuple[Self, Fits]:
        """Move any absorbed effects out of an IRLS fit, into a model that the results will hold.

        Return that model and the fit of the slopes alone. ``weight`` is as in `Design.solved`.
        """
        design, fit = self._design.solved(fit, weight)
        return self if design is self._design else self._from_design(design), fit

    @property
    def endog(self) -> Array:
        """The response in the rows that are used, as a read-only array."""
        return self._design.endog if self._supports.several_responses else self._design.endog[:, 0]

    @property
    def exog(self) -> Array:
        """The design matrix of the rows that are used, as a read-only array."""
        return self._design.exog

    @property
    def endog_names(self) -> str | list[str]:
        """The name of the response, or a list for a method that takes several."""
        names = self._design.endog_names
        return list(names) if self._supports.several_responses else names[0]

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of the design matrix."""
        return list(self._design.exog_names)

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self._design.formula


def model_options() -> dict[str, Any]:
    """Return the keywords of the ``fit`` that is running, which its results keep for refits."""
    return _OPTIONS.get({})


def fit_method(fit: Callable[Concatenate[_M, _P], _R]) -> Callable[Concatenate[_M, _P], _R]:
    """Wrap a ``fit``: check its keywords, remember them for refits, and issue its warnings."""

    @wraps(fit)
    def wrapped(model: _M, /, *args: _P.args, **options: _P.kwargs) -> _R:
        token = _OPTIONS.set(options)
        try:
            # Wild values overflow harmlessly in rows without weight; the result is checked.
            with np.errstate(all="ignore"):
                results: Any = fit(model, *args, **options)
        finally:
            _OPTIONS.reset(token)
        for warning in results._fit.estimate.warnings:
            warn_caller(warning)
        return results

    checked = known_options(wrapped)

    @wraps(fit)
    def without_start(model: _M, /, *args: _P.args, **options: _P.kwargs) -> _R:
        # statsmodels' MICE offers every model a start. No answer of ours depends on one.
        options.pop("start_params", None)
        return checked(model, *args, **options)

    return without_start
