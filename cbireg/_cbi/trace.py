"""What a run of CBI hands to its results."""

from dataclasses import dataclass, field

from cbireg._cbi.cluster_phase import Pass
from cbireg._cbi.history import ClusterHistory
from cbireg._clusters.activation import Activation
from cbireg._core.types import Array, Mask, Rows


@dataclass(frozen=True)
class Trace:
    """Everything that a run of CBI worked out."""

    sample: Rows  # the rows that were clustered
    h: int
    initial: Pass
    final: Pass
    labels: Rows  # of every row
    activation: Activation  # holds the final fit
    steps: list[Array]  # initial OLS, main OLS, main BI
    scales: tuple[float, float]  # sigma_0, sigma_1
    square_distances: Array
    barred: Mask | None = None  # the rows that were ruled out before activation
    groups: list[Rows] = field(default_factory=list)  # separated ones, as the user's positions
    runners_up: int = 0  # how many other starts nearly won
    history: ClusterHistory | None = None  # if the passes were made on another problem
