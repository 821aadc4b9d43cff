"""What each method can do, and the lists of methods that error messages give."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Supports:
    """The options that a method takes. Each model class declares one as ``_supports``."""

    # The values of cov_type that are its own, the default first; see `_covariance.table`. A method
    # that has some also takes every sandwich. One that has none has no option cov_type.
    covariances: tuple[str, ...] = ()
    absorb: bool = False
    case_weights: bool = False  # freq_weights and sampling_weights
    several_responses: bool = False
    # Whether its adaptive covariance allows for rows that nothing can check.
    doubts_far_rows: bool = False

    @property
    def hausman_test(self) -> bool:
        """Whether it has estimating equations for one response, other than least squares'."""
        robust = bool(self.covariances) and "nonrobust" not in self.covariances
        return robust and not self.several_responses


# What each public function supports, in the order in which messages list them. The methods import
# this module, so `cbireg.methods` fills the table in.
METHODS: dict[str, Supports] = {}


def methods_that(have: Callable[[Supports], object], before_last: str = " or ") -> str:
    """List the functions whose methods have some feature, as in "cbi, ols, m or mm"."""
    *others, last = (name for name, supports in METHODS.items() if have(supports))
    return f"{', '.join(others)}{before_last}{last}" if others else last
