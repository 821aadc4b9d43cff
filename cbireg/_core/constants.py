"""Every constant that shapes the default fit, with its reason.

``benchmarks/mechanisms.py`` measures what each mechanism buys. Limits on iterations and
tolerances, which only trade time for digits, stand beside the code that they stop. Below, n counts
rows and p coefficients, and a residual is in units of the fit's scale sigma.
"""

# --- Which rows are used for what ---

# The linkage is quadratic, so it merges a sample of this many rows. The start begins on one too.
SAMPLE_ROWS = 500
# While its choice is close, the start is made again on a sample this many times as large,
SAMPLE_GROWTH = 8
# up to this many rows, or rows times columns.
MOST_SAMPLE_ROWS, MOST_SAMPLE_CELLS = 32_000, 500_000
# A sample has at least this many rows for each column, and for each rare level of a factor.
ROWS_PER_COLUMN = 12
# Rows that the start rejects are clustered too, so that a small group of them gets a cluster:
# this many spread evenly, and this many of the most outlying.
FAR_ROWS, FARTHEST_ROWS = 90, 10
# Clusters are judged on the first number of rows, or on the second if some row is `UNCHECKED`.
JUDGING_ROWS, MOST_JUDGING_ROWS = 1000, 50_000
# A sample drawn in proportion to case weights has at least this many rows, if there are so many.
FEWEST_SAMPLED = 60
# Frequency weights are written out in full up to a sum of this, or of twice the rows.
MOST_COPIES = 50_000
# Larger ones are written out as about this many rows, or as two or three for each row given.
THINNED_COPIES = 4000
# A factor with this many levels is absorbed while the rows are judged, as its dummies are slow.
MANY_LEVELS = 64

# --- Separated groups ---

# Two-means starts from this many single rows, and from as many directions of high skewness.
DIRECTIONS = 24
# It also starts from the shortest and the longest 1 / 20, 1 / 8 and 1 / 4 of the whitened rows.
START_FRACTIONS = (20, 8, 4)
# Skewness is measured on projections clipped here, or one far row would attract every direction.
SKEWNESS_CLIP = 2.0
# The search is made at most this many times: again whenever it has removed a value
SEPARATION_ROUNDS = 4
# this many times the largest that is left, since such a value hides all else in the whitening.
FLATTENING = 30.0
# In a projection, a group lies this many standard deviations of the inner rows from their mean,
GROUP_DISTANCE = 4.0
# beyond an empty stretch this many wide. Normal data rarely show either; a long tail has no gap.
GROUP_GAP = 1.5
# The best of many projections of m rows in k dimensions is narrower by about 1 + this k / (m - k).
CHANCE_THINNESS = 3.0
# A group that shows only within the levels of a factor is less sure: its pull counts this much.
WITHIN_DISCOUNT = 0.5
# So many groups are tested one by one, those that pull hardest, and then all of them as one.
# No more than so many are left out.
MOST_GROUPS = 6
# A code, such as 99 for "missing", lies this many standard deviations beyond a column's others.
CODE_DISTANCE = 4.0
# This many are enough
NEAR_CODE_DISTANCE = 1.0
# if the gap is also this times their widest spacing, as for 99 among ages but not for a top dose.
CODE_SPACINGS = 5.0
# The median response of a code's rows is between these quantiles of the other responses.
ORDINARY_RESPONSES = (0.05, 0.95)

# --- Candidates for the start, and the choice among them ---

# The median, and two quantiles that stay in the good rows when 40% are shifted to one side.
QUANTILES = (0.5, 0.2, 0.8)
# Their loss is quadratic within this many thirds of the median absolute residual, so IRLS is quick.
QUANTILE_CORNER = 0.5
# In an L1 fit on the discrete columns, a row with a value v beyond this gets weight (this / v)².
ORDINARY_DISCRETE = 3.0
# The S-estimate tries this many subsets for each column and the response,
S_SUBSETS_PER_COLUMN = 20
# and this many at most.
MOST_S_SUBSETS = 200
# Candidates are scored as if the errors were t on these degrees of freedom, like real ones,
ERROR_DF = 8.0
# and as if the residuals beyond this were Cauchy about their median.
OUTLYING = 3.5
# The Cauchy scale of m such residuals is at least 1.5 + 3 / m: a group is no tighter than the
# errors, and a few rows are close together by chance.
OUTLIER_SPREAD = (1.5, 3.0)
# Residuals beyond this all score alike, or one extreme row would decide.
FARTHEST = 100.0
# Rejecting a share s of the rows adds this times n s⁴ to the score: per row, 0.02 at 20% and 0.3
# at 40%. No model is exact, so in real tables a narrow fit to part of the rows is often likelier.
REJECTION_COST = 12.0
# The log of the S-scale counts as much as this many rows. It settles near ties in small tables.
S_SCALE_ROWS = 3.0
# An exact fit is sought only if nine tenths of the rows that it would need
EXACT_FIT_SHARE = 0.9
# have residuals within this. Half of normal errors are within 0.67.
EXACT_FIT_RESIDUAL = 0.45

# --- Evidence against a group: a z statistic must exceed sqrt(threshold² + g² + n s² / 2) ---

# The usual threshold. Sound groups in real tables often reach 3, since few trends are straight.
GROUP_EVIDENCE = 3.5
# From m rows, z is about sqrt(m) times a correlation, so no threshold exceeds this times sqrt(m).
SURE_CORRELATION = 0.55
# The factor of n s², for losing a share s of the rows. No model is exact, so many rows contradict
# any extrapolation a little.
GROUP_COST = 0.5
# The threshold for a code,
CODE_EVIDENCE = 2.75
# and for a tight group, or the nearer of two remote groups that exclude each other.
TIGHT_EVIDENCE = 1.5
# A group with a larger share of the rows has the usual threshold: it is likelier a true zero.
MOST_SUSPECT_SHARE = 1 / 3
# A group is tight if its residuals' standard deviation is below the first number, and below 1 at
# the second as the level of a chi-square test.
TIGHT_SPREAD, TIGHT_LEVEL = 0.6, 0.01
# CMR's threshold. It is lower, as a group that fails it still gets a trial in activation.
CMR_EVIDENCE = 2.0
# A group that the other rows' fit would not reject is tested only if it is remote: if it is
# small, about this many standard deviations from them in the regressors. See `Move.remote`.
REMOTE = 9.0
# A group with a share s of the rows is a treatment, and is not tested, if without it k regressors
# have just two values and s min(k, 2) is above this.
TREATMENT_SHARE = 0.25
# A row with a larger hat value has no residual to speak of, and takes no part in the test.
MOST_HAT_VALUE = 0.95
# A value this many times as far out as the next can be no measurement, and is left out untested.
EXTREME = 3000.0

# --- Clusters and their activation ---

# The anchor points lie on the ellipsoid that holds this share of a normal, as in the papers.
ANCHOR_LEVEL = 0.975
# At delta = 4, a cluster may move its own fitted values by this many standard errors of prediction,
CLUSTER_EVIDENCE = 3.0
# or by 2 k sigma. This is the k of a row that the start trusts, and so has judged; others have 1.
TRUSTED_SHIFT = 2.0
# A row is unchecked if its variance of prediction is above this: an error of 15 would pass.
UNCHECKED = 25.0

# --- Close calls, and the rival ---

# A choice is close if two scores differ by less than the first number times sqrt(n), or if a
# group's z is below the second times what was needed. Dropping 1% of the rows can undo either.
CLOSE_CALL = (0.3, 1.2)
# The same margins for a start on a sample, which is then made again on more rows.
CLOSE_ON_SAMPLE = (4.0, 2.0)
# A rival moves some coefficient by this many of the fit's standard errors.
RIVAL_MOVE = 3.0
# If it only leaves out a group, the move must also be this many of its own standard errors, or
# every sound remote group would give a rival.
RIVAL_OWN_MOVE = 1.85
# A 95% interval reaches about this many standard errors from its estimate.
HALF_WIDTH = 2.0
# A group is influential if, without it, a 95% interval reaches this many standard errors from the
# fit. That is enough for a rival if the group is a code, is tight, or is unchecked.
INFLUENTIAL_REACH = 4.0
# A refit can move this many times as far as one step of least squares predicts.
LINEAR_SHORTFALL = 1.3
# At most so many fits are made in search of a rival.
MOST_RIVAL_FITS = 4
# A fit warns if it rejects a larger share of the cases than this.
MANY_REJECTED = 0.25
# One that rejects more than this is near breakdown, and no rival to one that is not.
NEAR_BREAKDOWN = 0.45

# --- The scale ---

# The bisquare constant of the rows that count toward the scale: a group at 6 adds nothing.
NEAR_TUNING = 4.0
# The rows in each tail are counted between these edges. Normal errors hardly reach the first.
TAIL_EDGES = (3.0, 4.5, 7.0, 10.0, 14.0)
# A row counts as near the fit within this. No scale may leave fewer than half of the rows near.
NEAR_RESIDUAL = 3.0
# A residual is beyond a gap if it is this many times the root mean square of the smaller ones,
RESIDUAL_GAP = 3.0
# times 1 + this / df for their degrees of freedom, as a fit to few rows is too close.
OVERFIT = 8.0
# Beside absorbed factors, the final fit is repeated while its scale falls below this share.
FALLING_SCALE = 0.75

# --- The standard errors ---

# v² and v_w² are multiplied by 1 + this / df, for the cost of estimating the scale and weights.
SMALL_SAMPLE_DF = 2.0
# Where the sandwich is below the covariance for one variance, this share of the shortfall is taken.
SHORTFALL_TAKEN = 0.6
# No eigenvalue of X'psi'X, relative to X'WX, is below this share of the mean psi' per unit weight.
LEAST_DERIVATIVE = 0.1
