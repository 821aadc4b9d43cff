"""Every constant that shapes the default fit, with its reason.

``benchmarks/mechanisms.py`` measures what each mechanism buys. Limits on iterations and
tolerances, which only trade time for digits, stand beside the code that they stop.
"""

# --- Which rows are used for what ---

# The start searches and the linkage merges a sample, since the linkage is quadratic.
SAMPLE_ROWS = 500
# A fit needs about this many rows for each column, and for each rare level.
ROWS_PER_COLUMN = 12
# Rows far from the start are clustered too, so that a small group gets a cluster: some spread
# evenly, and the wildest.
FAR_ROWS, WILDEST_ROWS = 90, 10
# Clusters are judged on this many rows, and on the larger number where that cannot check them.
JUDGING_ROWS, MOST_JUDGING_ROWS = 1000, 50_000

# --- Separated groups ---

# Projections are sought from this many rows, and as many skewed directions.
DIRECTIONS = 24
# The search is repeated after it removes a value this many times the largest that is left.
SEPARATION_ROUNDS, FLATTENING = 4, 30.0
# A group lies this many standard deviations from the rows inside it, beyond a gap this wide.
# Normal data rarely show either, and a long tail has no gap.
GROUP_DISTANCE, GROUP_GAP = 4.0, 1.5
# The best of many projections of m rows in k dimensions is thinner by about this times k / m.
CHANCE_THINNESS = 3.0
# A group that shows only within levels is ranked by this share of its pull, as it is less sure.
WITHIN_DISCOUNT = 0.5

# --- Candidates for the start, and the choice among them ---

# The median, and two quantiles that stay in the good rows when 40% are shifted to one side.
QUANTILES = (0.5, 0.2, 0.8)
# Candidates are scored as if the errors were t on these degrees of freedom, as real ones nearly
# are, and the rejected rows Cauchy about their median.
ERROR_DF = 8.0
# The spread of m rejected rows counts as at least the first number plus the second over m, in
# scales: a group is no tighter than the errors, and a few rows are close together by chance.
OUTLIER_SPREAD = (1.5, 3.0)
# Beyond this many scales all residuals score alike, or one wild row would decide.
FARTHEST = 100.0

# --- Evidence against a group ---

# Standard errors by which the other rows must contradict a group before the start leaves it out:
# the second, or as the likelihood ratio rises above that, as little as the first. The second is
# above 3 because the best of several rivals is tested.
START_EVIDENCE = (3.0, 3.5)
# One far value, repeated beside ordinary responses, is likelier a code than a dose.
CODE_EVIDENCE = 2.0
# Between two remote groups that exclude each other, neither is presumed good. This much is more
# than one row can supply.
CONTEST_EVIDENCE = 1.2
# CMR's start leaves a group to activation on less, as it has one rival and many responses.
CMR_EVIDENCE = 2.0
# The statistic of m rows is about sqrt(m) times a correlation, which cannot pass 0.8. This much
# is enough however few they are.
SURE_CORRELATION = 0.55
# To give up this share of the rows takes that much, and a smaller share its square in proportion.
# No model is exact, so many rows contradict any extrapolation a little.
LARGE_GROUP = 0.4
# A group that leaves some regressors with two values is a treatment, and cannot be contradicted,
# if its share of the rows times their number is above this.
TREATMENT_SHARE = 0.25
# In that statistic residuals are clipped at one scale, and changes at this many of their own.
EVIDENCE_CLIP = 1.5
# Standard errors of prediction by which a cluster may move its own fitted values, at delta = 4.
CLUSTER_EVIDENCE = 3.0
# A value this many times as far out as the next is a code, and gets no benefit of the doubt.
WILD = 3000.0
# Where the variance of prediction is above this many sigma², an error of 15 sigma would pass.
UNCHECKED = 25.0

# --- The scale ---

# The bisquare constant, in scales, of the rows near the fit: a group at 6 sigma adds nothing.
NEAR_TUNING = 4.0
# Tails are counted between these numbers of scales. Normal errors hardly reach the first.
TAIL_EDGES = (3.0, 4.5, 7.0, 10.0, 14.0)
# A residual this many times the root mean square of the smaller ones is beyond a gap. On df
# degrees of freedom it needs 1 + OVERFIT / df times more, as a fit to few rows is too close.
RESIDUAL_GAP, OVERFIT = 3.0, 8.0
