"""What a record holds of each of cbireg's own classes.

The keys of `STORED` and the names of its fields are part of the file format, so they never change.
A class may be moved or renamed freely, and so may an attribute, once it is listed under
``attributes``. A new field goes under ``added``, and needs a default in its class for the files
that were written before it. The manual's page on saved files has the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, is_dataclass
from functools import cache, cached_property, partial
from operator import attrgetter
from typing import Any

from cbireg import exceptions, methods
from cbireg._absorb.level_fit import LevelFit
from cbireg._absorb.panel import Idle
from cbireg._cbi.history import AnchorClustering, ClusterHistory
from cbireg._cbi.model import CBI
from cbireg._cbi.results import CBIResults
from cbireg._clusters.clustering import Clustering
from cbireg._compare.column import Column
from cbireg._compare.comparison import Comparison
from cbireg._core.cases import CaseWeights
from cbireg._covariance.adaptive import Adaptive
from cbireg._covariance.clustered import Clustered
from cbireg._covariance.heteroskedastic import Heteroskedastic
from cbireg._covariance.own import OwnFormula
from cbireg._covariance.serial import Autocorrelated
from cbireg._covariance.survey import DesignBased
from cbireg._design.aliases import Aliases
from cbireg._design.arrays import Columns
from cbireg._design.design import Design, Source
from cbireg._design.table import DataTable
from cbireg._design.values import Levels
from cbireg._explain.explanation import Explanation
from cbireg._explain.picture import Picture
from cbireg._fit.estimate import Estimate
from cbireg._fit.fit import Fit
from cbireg._formula.names import Inputs
from cbireg._formula.recipe import Example, Recipe
from cbireg._formula.transform import Transform
from cbireg._postfit.bootstrap import BootstrapResults
from cbireg._postfit.cells import CellMeans
from cbireg._postfit.empirical import EmpiricalLimits
from cbireg._postfit.hausman import HausmanTest
from cbireg._postfit.marginal import MarginalMeans, MarginalSlopes
from cbireg._results.base import Results
from cbireg._results.leave_one_out import LeaveOneOut
from cbireg._results.populations import Populations
from cbireg._results.regression import RegressionResults
from cbireg._storable import Fields, Kind, always
from cbireg._tables import Bullets, Summary, Table
from cbireg._text import Message
from cbireg._values.suspects import Suspect
from cbireg.diagnostics import ForwardSearch
from cbireg.methods._ols import MultivariateOLS
from cbireg.simulate import Study


@dataclass(frozen=True)
class Stored:
    """One of our classes, with the names of the fields that its record holds."""

    cls: type
    fields: str  # those that every record of this kind has, with spaces between them
    added: dict[int, str] = field(default_factory=dict)  # later ones, by the first format with them
    # The attribute behind a field, where its name is another. "_fit.x" is the x of a `Fit`.
    attributes: dict[str, str] = field(default_factory=dict)
    unstored: str = ""  # attributes that the object can do without, besides its cached properties

    @cached_property
    def first_formats(self) -> dict[str, int]:
        """Each field, with the format from which on a record must have it."""
        later = {name: first for first, names in self.added.items() for name in names.split()}
        return always(self.fields) | later

    @property
    def paths(self) -> dict[str, str]:
        """Each field, with the attribute behind it."""
        return {name: self.attributes.get(name, name) for name in self.first_formats}


_RESULTS = "_model _design _estimate _method _options"
_CLUSTERS = "_labels _dffits2 _candidate _activated _joint_dffits2 _h _delta"
_CLUSTERING = "_index _labels _leaves _linkage _cut"
_MARGINAL = "_factors _by _levels _texts _means _alpha _df _method _response _conditions _names"
_RIVALRY = {4: "_barred _rival _rival_changes _rival_advice _set_aside"}
_IN_FIT = {
    "_model": "_fit.model",
    "_design": "_fit.design",
    "_estimate": "_fit.estimate",
    "_method": "_fit.setup",
    "_options": "_fit.options",
    "_labels": "_fit.cluster_labels",
    "_activated": "_fit.activated",
    "_distances": "_fit.anchor_distances",
    "_resid_distances": "_fit.resid_distances",
    "_set_aside": "_fit.set_aside",
}

STORED: dict[str, Stored] = {
    # Models
    "CBI": Stored(CBI, "_design"),
    "OLS": Stored(methods.OLS, "_design"),
    "multivariate OLS": Stored(MultivariateOLS, "_design"),
    "M": Stored(methods.M, "_design"),
    "BI": Stored(methods.BI, "_design"),
    "MM": Stored(methods.MM, "_design"),
    "LTS": Stored(methods.LTS, "_design"),
    "S1S": Stored(methods.S1S, "_design"),
    "M1S": Stored(methods.M1S, "_design"),
    "REWLS": Stored(methods.REWLS, "_design"),
    "CMR": Stored(methods.CMR, "_design"),
    "MLTS": Stored(methods.MLTS, "_design"),
    "MCDReg": Stored(methods.MCDReg, "_design"),
    "MSReg": Stored(methods.MSReg, "_design"),
    # Results
    "regression results": Stored(RegressionResults, _RESULTS, {}, _IN_FIT),
    "M results": Stored(methods.MResults, f"{_RESULTS} _pi", {}, _IN_FIT),
    "LTS results": Stored(methods.LTSResults, f"{_RESULTS} _h _objective", {}, _IN_FIT),
    "multivariate results": Stored(
        methods.MultivariateResults, f"{_RESULTS} _resid_distances", {}, _IN_FIT
    ),
    "CMR results": Stored(
        methods.CMRResults, f"{_RESULTS} {_CLUSTERS} _resid_distances _tree", _RIVALRY, _IN_FIT
    ),
    "CBI results": Stored(
        CBIResults,
        f"{_RESULTS} {_CLUSTERS} _variant _tuning _v2 _vw2 _steps _step_scales _pi _distances "
        "cluster_history",
        _RIVALRY,
        _IN_FIT,
        unstored="_passes",
    ),
    "estimate": Stored(
        Estimate,
        "params root error_root resid_root weights rejected df_model df_resid fvalue error_squares "
        "total_squares converged doubts slopes formulas cov_type cov_words cov_df cov_doubts",
        {3: "estimator", 4: "rsquared joint_root"},
        {"doubts": "warnings", "cov_doubts": "cov_warnings", "slopes": "derivatives"},
    ),
    "clustering": Stored(Clustering, _CLUSTERING),
    "anchor clustering": Stored(
        AnchorClustering, f"{_CLUSTERING} _regressors _response _anchors _regressions _points"
    ),
    "cluster history": Stored(ClusterHistory, "initial final"),
    # Covariances
    "covariance": Stored(OwnFormula, "root error_root df_resid"),
    "adaptive sandwich": Stored(Adaptive, "", {5: "slopes"}),
    "heteroskedastic sandwich": Stored(Heteroskedastic, "kind"),
    "clustered sandwich": Stored(Clustered, "groups use_correction df_correction"),
    "autocorrelated sandwich": Stored(
        Autocorrelated, "kind units periods maxlags correction df_correction name"
    ),
    "design-based sandwich": Stored(
        DesignBased, "units strata sizes words use_correction df_correction"
    ),
    # The data
    "design": Stored(
        Design,
        "exog endog exog_names endog_names index categorical factors dropped recipe formula "
        "single_precision table positions variables terms weights weights_name weightless absorbed "
        "level_fit aliases doubts",
        {3: "case_weights misnamed", 5: "sources suspects"},
        {"doubts": "warnings"},
    ),
    "source": Stored(Source, "values factors"),
    "suspect": Stored(Suspect, "variable rows values is_code"),
    "case weights": Stored(CaseWeights, "values counted name"),
    "data table": Stored(DataTable, "source names index labelled"),
    "levels": Stored(Levels, "values levels contrast"),
    "level fit": Stored(LevelFit, "params weights effects", {3: "resid idle idle_outliers"}),
    "idle levels": Stored(Idle, "rows dormant"),
    "aliases": Stored(
        Aliases, "names terms columns combinations slack factors", {3: "effects", 5: "error"}
    ),
    "array recipe": Stored(Columns, "names named"),
    "formula recipe": Stored(
        Recipe, "blocks levels training width transformed examples", {4: "typed"}, unstored="learnt"
    ),
    "formula inputs": Stored(Inputs, "columns others index"),
    "formula example": Stored(Example, "code inputs value"),
    # What is made from a fit
    "bootstrap": Stored(BootstrapResults, "_draws _reps"),
    "empirical limits": Stored(EmpiricalLimits, "mean se_mean se_obs df scores cases"),
    "hausman test": Stored(HausmanTest, "_table _statistic _df_num _df_denom _summary"),
    "marginal means": Stored(MarginalMeans, _MARGINAL, {5: "_transform"}),
    "marginal slopes": Stored(MarginalSlopes, f"{_MARGINAL} _along _is_daily"),
    "response transform": Stored(Transform, "name power outer inner is_signed"),
    "cell means": Stored(CellMeans, "values errors roots misfit allowance warnings"),
    "leave one out": Stored(
        LeaveOneOut,
        "_whole _errors _params _outliers _reasons _title _noun _whole_outliers _total "
        "_influential",
    ),
    "comparison": Stored(Comparison, "_names _title _failures _results _columns", {4: "_notes"}),
    "comparison column": Stored(
        Column,
        "table scale weights rejected converged warnings",
        {3: "cov_type cov_words absorbed"},
    ),
    "explanation": Stored(Explanation, "_groups _params _downweighted _summary", {4: "_positions"}),
    "populations": Stored(
        Populations, "_params _bse _shares _scales _labels _probabilities _summary _picture"
    ),
    "population picture": Stored(Picture, "x y lines x_name y_name"),
    "forward search": Stored(ForwardSearch, "_residuals _params _h"),
    "study": Stored(Study, "_alpha _reps _methods _fits _estimates _weights"),
    "summary": Stored(Summary, "title tables extra_txt _parts"),
    "bullets": Stored(Bullets, "heading items"),
}
_BY_CLASS = {stored.cls: stored for stored in STORED.values()}
_WARNINGS = {
    "fit warning": exceptions.FitWarning,
    "convergence warning": exceptions.ConvergenceWarning,
    "exact fit warning": exceptions.ExactFitWarning,
}


def stored_as(cls: Any) -> Stored:
    """Return the entry of a class, or for a user's subclass that of our class which it extends."""
    ours = (_BY_CLASS[base] for base in getattr(cls, "__mro__", ()) if base in _BY_CLASS)
    return next(ours, Stored(cls, ""))


def split_own(value: Any) -> Fields:
    """Return an object's listed fields, and any attribute that the user has added to it."""
    paths = stored_as(type(value)).paths
    state = {name: attrgetter(path)(value) for name, path in paths.items()}
    if isinstance(value, DataTable):  # a stored fit must not carry the columns it does not use
        state |= {"source": None, "names": []}
    ours = {path.partition(".")[0] for path in paths.values()} | _not_stored(value.__class__)
    return state | {name: part for name, part in vars(value).items() if name not in ours}


@cache
def _not_stored(cls: type) -> set[str]:
    """Return the attributes that are worked out again, or that only serve to work one out."""
    cached = {name for name in dir(cls) if isinstance(getattr(cls, name), cached_property)}
    return cached | set(stored_as(cls).unstored.split())


def build_own(cls: type, /, **state: Any) -> Any:
    """Make an object from its fields. One that an older format lacks takes its default."""
    paths = stored_as(cls).paths
    state = {paths.get(name, name): part for name, part in state.items()}
    if is_dataclass(cls):
        return cls(**state)
    if issubclass(cls, Results):
        del state["_fit.design"]  # the model holds the same object
        in_fit = [path for path in state if path.startswith("_fit.")]
        state["_fit"] = Fit(**{path.removeprefix("_fit."): state.pop(path) for path in in_fit})
    value: Any = object.__new__(cls)
    vars(value).update(state)
    return value


def _by_keyword(cls: type) -> Callable[..., Any]:
    return lambda message: cls(message)


def _split_table(table: Table) -> Fields:
    rules = list(table.rules)
    return {"heading": table.heading, "rows": table.body, "align": table.align, "rules": rules}


OWN_KINDS = [
    *(
        Kind(name, (each.cls,), each.first_formats, split_own, partial(build_own, each.cls))
        for name, each in STORED.items()
    ),
    *(
        Kind(
            name,
            (cls,),
            always("message"),
            lambda each: {"message": each.args[0]},
            _by_keyword(cls),
        )
        for name, cls in _WARNINGS.items()
    ),
    Kind(
        "message",
        (Message,),
        always("text stated"),
        lambda message: {"text": str(message), "stated": message.stated},
        Message,
    ),
    Kind("text table", (Table,), always("heading rows align") | {"rules": 4}, _split_table, Table),
]
