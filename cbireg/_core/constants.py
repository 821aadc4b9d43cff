"""Every constant that shapes the default fit, with its reason.

``benchmarks/mechanisms.py`` measures what each mechanism buys. Limits on iterations and
tolerances, which only trade time for digits, stand beside the code that they stop.
"""

# --- Which rows are used for what ---

# The linkage merges a sample, since it is quadratic, and the start searches one at first.
SAMPLE_ROWS = 500
# While the choice is close, the start is made again on a sample this many times as large, up
# to this many rows or cells.
SAMPLE_GROWTH, MOST_SAMPLE_ROWS, MOST_SAMPLE_CELLS = 8, 32_000, 500_000
# A fit needs about this many rows for each column, and for each rare level.
ROWS_PER_COLUMN = 12
# Rows far from the start are clustered too, so that a small group gets a cluster: some spread
# evenly, and the wildest.
FAR_ROWS, WILDEST_ROWS = 90, 10
# Clusters are judged on this many rows, and on the larger number where that cannot check them.
JUDGING_ROWS, MOST_JUDGING_ROWS = 1000, 50_000
# A sample that is drawn in proportion to case weights has at least this many rows, if there are.
FEWEST_SAMPLED = 60
# Frequency weights are written out as about this many rows at most, which no sample above exceeds.
MOST_COPIES = 50_000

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
# So many groups are tested one by one, those that pull hardest, and then all of them as one.
MOST_GROUPS = 6
# A code lies the first number of standard deviations beyond a column's other values; or the
# second, if that is the third times their widest spacing, as 99 is among ages but no dose is.
CODE_GAP = (4.0, 1.0, 5.0)
# Its median response is between these quantiles of the others.
ORDINARY_RESPONSES = (0.05, 0.95)

# --- Candidates for the start, and the choice among them ---

# The median, and two quantiles that stay in the good rows when 40% are shifted to one side.
QUANTILES = (0.5, 0.2, 0.8)
# Candidates are scored as if the errors were t on these degrees of freedom, as real ones nearly
# are, and the residuals beyond this many scales Cauchy about their median.
ERROR_DF, OUTLYING = 8.0, 3.5
# The spread of m such residuals counts as at least the first number plus the second over m, in
# scales: a group is no tighter than the errors, and a few rows are close together by chance.
OUTLIER_SPREAD = (1.5, 3.0)
# Beyond this many scales all residuals score alike, or one wild row would decide.
FARTHEST = 100.0
# Rejecting a share s of n rows costs this times n s⁴: per row, 0.02 at a fifth and 0.3 at 40%.
# No model is exact, so in real tables a narrow fit to part of the rows is often a little likelier.
REJECTION_COST = 12.0
# The log of the S-scale counts as much as this many rows. It settles near ties in small tables.
S_SCALE_ROWS = 3.0

# --- Evidence against a group ---

# Standard errors by which the other rows must contradict a group before the start leaves it out.
# Sound groups in real tables often reach 3, since few trends are quite straight.
GROUP_EVIDENCE = 3.5
# The statistic of m rows is about sqrt(m) times a correlation. This much is enough, however few.
SURE_CORRELATION = 0.55
# Losing a share s of n rows adds this times n s² to the square of that. No model is exact, so many
# rows contradict any extrapolation a little.
GROUP_COST = 0.5
# Less is needed against a code, and against a group that is much tighter than the errors.
# The latter also serves between two remote groups that exclude each other.
CODE_EVIDENCE, TIGHT_EVIDENCE = 2.75, 1.5
# Not so above this share of the rows, where a repeated value is likelier a true zero.
MOST_SUSPECT_SHARE = 1 / 3
# Tight residuals have a standard deviation below this many scales, significantly so at this level.
TIGHT_SPREAD, TIGHT_LEVEL = 0.6, 0.01
# CMR's start leaves a group to activation on less, as it has one rival and many responses.
CMR_EVIDENCE = 2.0
# A group that would keep its weight without its own pull is left out only if it is remote: this
# many standard deviations from the other rows.
REMOTE = 9.0
# A group that leaves some regressors with two values is a treatment, and cannot be contradicted,
# if its share of the rows times their number is above this.
TREATMENT_SHARE = 0.25
# Standard errors of prediction by which a cluster may move its own fitted values, at delta = 4.
CLUSTER_EVIDENCE = 3.0
# A row that the start trusts has been judged, and may move its fitted value this times 2 sigma.
TRUSTED_LEEWAY = 2.0
# A value this many times as far out as the next is a code, and is left out with no test.
WILD = 3000.0
# Where the variance of prediction is above this many sigma², an error of 15 sigma would pass.
UNCHECKED = 25.0

# --- Close calls, and the rival ---

# A call is close if two scores differ by less than the first number times the root of n, or if
# a statistic is below the second times what was needed. Dropping 1% of the rows can undo either.
CLOSE_CALL = (0.3, 1.2)
# On a sample, a call within these margins is made again on more rows.
CLOSE_ON_SAMPLE = (4.0, 2.0)
# A rival moves some coefficient by this many standard errors. If it only leaves out a group, the
# move must also be this many of its own, or every sound remote group would give one.
RIVAL_MOVE, RIVAL_OWN_MOVE = 3.0, 1.85
# A group is influential if, without it, a 95% interval reaches this many standard errors from the
# fit. That is enough for a rival if the group is a code, is tight, or cannot be checked.
INFLUENTIAL_REACH = 4.0
# A fit that rejects a larger share of the rows than this is no rival to one that does not.
MOST_RIVAL_SHARE = 0.45
# At most so many fits are made in search of a rival.
MOST_RIVAL_FITS = 4

# --- The scale ---

# The bisquare constant, in scales, of the rows near the fit: a group at 6 sigma adds nothing.
NEAR_TUNING = 4.0
# Tails are counted between these numbers of scales. Normal errors hardly reach the first.
TAIL_EDGES = (3.0, 4.5, 7.0, 10.0, 14.0)
# A residual this many times the root mean square of the smaller ones is beyond a gap. On df
# degrees of freedom it needs 1 + OVERFIT / df times more, as a fit to few rows is too close.
RESIDUAL_GAP, OVERFIT = 3.0, 8.0
