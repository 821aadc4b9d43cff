"""Every constant that shapes the default fit, with its reason.

``benchmarks/mechanisms.py`` measures what each mechanism buys. A limit on iterations that only
trades time for digits stands beside the code that it stops. Below, n counts rows and p
coefficients, and a residual is in units of the fit's scale sigma. The docstrings of
`cbireg._values` and `cbireg._start` define words such as stray, pool and separated group.
"""

# --- Which rows are used for what ---

# Linkage takes quadratic time, so CBI clusters a sample of this many rows. The start begins on a
# sample of the same size.
SAMPLE_ROWS = 500
# While the start's choice is close, it is made again on a sample this many times as large.
SAMPLE_GROWTH = 8
# That sample stops growing at the first number of rows, or at the second of rows times columns.
MOST_SAMPLE_ROWS, MOST_SAMPLE_CELLS = 32_000, 500_000
# A sample has at least this many rows for each column, and for each rare level of a factor.
ROWS_PER_COLUMN = 12
# Some rows that the start rejects are added to the sample, so that a small group of them gets a
# cluster. The first number are spread evenly over those rows, and the second are the most outlying.
FAR_ROWS, FARTHEST_ROWS = 90, 10
# Clusters are judged on the first number of rows, or on the second if some row is `UNCHECKED`.
JUDGING_ROWS, MOST_JUDGING_ROWS = 1000, 50_000
# A sample drawn in proportion to case weights has at least this many rows, if there are so many.
FEWEST_SAMPLED = 60
# Frequency weights are written out as repeated rows, if their sum is at most this or at most 2 n.
MOST_COPIES = 50_000
# Larger frequency weights are written out as about this many rows, or as two or three for each row.
THINNED_COPIES = 4000
# A factor with this many levels is absorbed while the rows are judged, as its dummies are slow.
MANY_LEVELS = 64

# --- The check of values: the column's evidence ---

# A tail has this share of a column's distinct values, and if it can at least this many.
TAIL_SHARE, FEWEST_TAIL_VALUES = 0.15, 10
# It also has every value beyond this share of the rows, so that typos do not measure each other.
BODY_TRIM = 0.03
# At most this many of its values say what its shape is.
MOST_TAIL_VALUES = 200
# The true values have a generalized Pareto distribution, with one of these shapes and scales. Shape
# 0 is an exponential tail, and 1 is that of a Cauchy distribution.
TAIL_SHAPES = (0.0, 0.25, 0.5, 1.0, 1.5, 2.5)
TAIL_SCALES = tuple(2 ** (power / 2) for power in range(-3, 8))
# A Pareto tail of shape s has log(widening) near 0.86 (s + 0.85), and a log scale near 0.35 s.
SHAPE_SLOPE, SHAPE_OFFSET, SCALE_SLOPE = 0.86, 0.85, 0.35
# About those values, the shape and the log scale have the variances a + b / m, for m values in the
# tail, and t distributions of this many df.
SHAPE_VARIANCE, SCALE_VARIANCE, PRIOR_DF = (0.03, 1.5), (0.09, 1.0), 30
# A column's skew counts as widening up to this.
MOST_SKEW = 6.0
# A tail is examined for strays if some value has the first excess, which in a normal column is
# about 2.7 standard deviations. Its values with over the second are then proposed.
STRAY_EXCESS, NEAREST_STRAY = 3.3, 2.5
# These are the shares of a tail that may be strays, each with its prior chance.
STRAY_SHARES = {0.0: 0.7, 0.02: 0.144, 0.08: 0.096, 0.25: 0.048, 0.6: 0.012}
# The same typo comes twice once a true value has about this many rows.
REPEAT_ROWS = 30.0
# These are the prior chances that a column ends in a code: of nines, of another small negative
# number, of zero, of digits such as 98 or 777, and of any other digits.
NINES_CHANCE, NEGATIVE_CHANCE, ZERO_CHANCE, OTHER_CODE_CHANCE = 0.3, 0.15, 0.02, 0.01
HEAP_CHANCE = 0.1
# A far heap may also be true, as a point of a design is. This is how likely, beside a code.
TRUE_HEAP = 0.003
# Such a chance is a quarter as large if only this many steps are empty before the code.
CODE_GAP = 2.0
# It is multiplied by this for a code in one row alone.
LONE_CODE = 0.1
# It is multiplied by this power of the share of the rows that do not have the code. The second is
# for 99, 999 and so on, which are seldom true values even if most rows have them.
CODE_RARITY, NINES_RARITY = 8, 1
# A zero may be a code if the other values stay above this share of their median.
ZERO_CLEARANCE = 0.1
# The chance that a column ends in a true zero is this times the share of the rows that have it.
TRUE_ZERO = 2.0
# A zero in over this share of the rows is kept, and can only give a rival.
COMMON_ZERO = 0.2
# So is any other plain number in over this share, if it may be a dose or is within `FAR_EXCESS`.
COMMON_BRACKET = 0.05

# --- The check of values: the response's evidence, and the decision ---

# A pilot fit costs time, so it is made only if the column alone gives some value these log odds: as
# a stray, as a code in a regressor, or as a code in a response.
LEAST_STRAY_ODDS, LEAST_CODE_ODDS, LEAST_RESPONSE_ODDS = -4.5, -7.0, -2.0
# Strays must also have this excess, or hold this share of the column's sum of squares.
FAR_EXCESS, LEAST_PULL = 8.0, 0.15
# Of many rows, the pilot fits about this many.
PILOT_ROWS = 1500
# It takes this many steps with Huber's weights, which have this corner, and then with the bisquare.
PILOT_STEPS, PILOT_CORNER = (2, 2), 0.7
# A pilot to few rows is often far off, so its evidence is multiplied by df / (df + this).
PILOT_DF = 5.0
# No model is exact, so the median residual of many rows is uncertain by at least this many sigma.
GROUP_MISFIT = 0.15
# This is the chance that a row lies neither where a true value would put it, nor a wrong one.
MISFIT_SHARE = 0.1
# The k values of a tail share the error of the pilot's slope, so its variance counts k^this times.
SHARED_ERROR = 0.8
# A predicted shift of t standard errors makes a value at most 1 + this * t² times as likely true.
CONFIRMATION = 2.0
# A value is left out at lower odds if keeping it in error would cost more than losing it in error.
# Each loss is at least the first number, in variances of a coefficient. Their ratio is at least the
# second, and the log of the odds that are needed is at most the third.
LEAST_LOSS, LEAST_ODDS, MOST_COST = 0.05, 1 / 16, 1.5
# A stray needs log odds that are higher by this, since a true tail often bends away from the trend.
STRAY_MARGIN = 0.85
# A tail that widens k times this much divides the evidence against a value by k, and the odds too.
LONG_TAIL = 2.0
# A stray's excess must also be this many times that of the next value that is kept.
STRAY_LEAD = 1.03
# For a code, the cost counts by this share, as its row is of no use whatever the slope.
CODE_COST = 0.3
# A value with these log odds is too doubtful to show that another one marks a kind of row. If its
# rows are rejected too, `explain` says that it may be a code.
DOUBTED_ODDS = -4.0
# The response confirms a value if its log likelihood ratio is below this.
CONFIRMED = -0.5

# A batch in another unit has between these shares of the rows, and at least this factor in a
# regressor, or that in a response, whose second mode is more often a population.
BATCH_SHARES, BATCH_FACTORS = (0.02, 0.35), (1.8, 8.0)
# Two normals must fit the column's logs better than one by this much in log likelihood.
BATCH_GAIN = 6.0
# Kolmogorov's distance of the batch's shape from the column's is at most a / sqrt(rows) + b.
BATCH_MISFIT = (1.4, 0.03)
# The valley between the two has at most this share of the density at the batch's centre.
BATCH_VALLEY = 0.6
# It lies this many standard errors below that, or is a gap of that many times its chance width.
BATCH_SURE = (2.5, 14.0)
# The rows are of another kind if they fill this share of their levels of a factor, or if their mean
# rank in another variable differs by this many standard errors and by that share of the rows.
BATCH_LEVEL, BATCH_UNLIKE = 0.75, (2.8, 0.1)
# A possible code that is kept is offered to the search for a rival, if it has the first log odds
# and the response's evidence on it is above the second.
RIVAL_ODDS, RIVAL_EVIDENCE = -9.0, -3.0
# A value is far out in its level if it lies this share as far from the level's median as from the
# column's. In a level of two rows, the share is at most a half.
WITHIN_LEVEL = 1 / 3

# --- Separated groups ---

# Two-means clustering starts from this many single rows, and from as many skewed directions.
DIRECTIONS = 24
# It also starts from one row in this many that are nearest the centre, and from as many of the
# farthest. Without those starts, a tight group of 30% is missed among 50 regressors.
START_PART = 8
# Skewness is measured on projections clipped here, or one far row would attract every direction.
SKEWNESS_CLIP = 2.0
# The search for groups is made at most this many times.
SEPARATION_ROUNDS = 4
# The search is repeated if it has removed a value this many times the largest that is left. Such a
# value dominates the covariance matrix, and so hides every other group.
FLATTENING = 30.0
# In a projection, a group must lie this many standard deviations of the inner rows from their mean.
GROUP_DISTANCE = 4.0
# The empty stretch before a group must be this many of those standard deviations wide. The rows of
# a long tail are far out too, but they leave no gap.
GROUP_GAP = 1.5
# By chance, the narrowest of many projections of m rows in k dimensions is too narrow by a factor
# of about 1 + this * (k - 1) / (m - k). Distances are divided by that factor.
CHANCE_THINNESS = 3.0
# A group that shows only within the levels of a factor is less sure, so its pull is scaled by this.
WITHIN_DISCOUNT = 0.5
# This many groups are tested one by one, those that pull least squares hardest. It is also the most
# groups that the start leaves out.
MOST_GROUPS = 6

# --- Candidates for the start, and the choice among them ---

# These regression quantiles are candidates. One of the outer two stays among the good rows even
# when 40% of the rows are shifted to one side.
QUANTILES = (0.5, 0.2, 0.8)
# A quantile's loss is made quadratic near zero, so that IRLS is quick. This is the half-width of
# that stretch, in thirds of the median absolute residual.
QUANTILE_CORNER = 0.5
# A discrete column can hold a wild value too. In a median regression on those columns, a row whose
# largest standardized value v is beyond this gets the weight (this / v)².
ORDINARY_DISCRETE = 3.0
# The S-estimate tries this many subsets for each column, and as many again for the response.
S_SUBSETS_PER_COLUMN = 20
# The S-estimate never tries more subsets than this.
MOST_S_SUBSETS = 200
# A candidate stops after these steps of its regression quantile, its S-estimate and its bisquare
# fit. Where groups overlap, further steps slide from one group toward a compromise, so these limits
# can move the final fit by several standard errors.
QUANTILE_STEPS, S_STEPS, BISQUARE_STEPS = 8, 1, 12
# It stops sooner once its steps are below this many standard errors.
CANDIDATE_TOL = 0.1
# A candidate's cost takes the errors to be t on these degrees of freedom, as real errors often are.
ERROR_DF = 8.0
# The cost takes the residuals beyond this to be outliers, which are Cauchy about their median.
OUTLYING = 3.5
# The Cauchy scale of m outliers is at least 1.5 + 3 / m. A group is no tighter than the errors, and
# a few rows can be close together by chance.
OUTLIER_SPREAD = (1.5, 3.0)
# Residuals beyond this all cost the same, or one extreme row would decide among the candidates.
FARTHEST = 100.0
# Rejecting a share s of the rows adds this times n s⁴ to the cost, which is 0.02 a row at 20% and
# 0.3 a row at 40%. No model is exact, so a narrow fit to part of a real table is often likelier.
REJECTION_COST = 12.0
# The log of the S-scale adds to the cost as much as this many rows would. It settles near ties in
# small tables.
S_SCALE_ROWS = 3.0
# The search for an exact fit first looks at this share of the rows that such a fit would need.
EXACT_FIT_SHARE = 0.9
# The search goes on only if all those rows have residuals within this. Of normal errors, only a
# third are so small.
EXACT_FIT_RESIDUAL = 0.45

# --- Evidence against a group: a z statistic must exceed sqrt(threshold² + g² + n s² / 2) ---

# This is the usual threshold. Sound groups in real tables often reach 3, since few trends are
# straight.
GROUP_EVIDENCE = 3.5
# From m rows, z is about sqrt(m) times a correlation, and so cannot be large if m is small. No
# threshold is allowed to exceed sqrt(m) less this. That lowers the usual one up to 30 rows.
EVIDENCE_SHORTFALL = 2.0
# This is the factor of n s², for losing a share s of the rows. No model is exact, so a large table
# contradicts any extrapolation a little.
GROUP_COST = 0.5
# This is the threshold for a tight group, and for a group that makes the fit reject a farther one.
TIGHT_EVIDENCE = 1.5
# A group with over this share of the rows always has the usual threshold. So many rows are
# likelier to be a population than a fault.
MOST_SUSPECT_SHARE = 1 / 3
# A group is tight if the standard deviation of its residuals is below the first number, and if a
# chi-square test at the level of the second shows it to be below 1.
TIGHT_SPREAD, TIGHT_LEVEL = 0.6, 0.01
# This is CMR's threshold. It is low because a group that fails still gets a trial in activation.
CMR_EVIDENCE = 2.0
# A small group is remote if it lies about this many standard deviations from the other rows in the
# regressors; see `Move.remote`. A remote group is tested even if its residuals look ordinary.
REMOTE = 9.0
# A group is taken for one arm of an experiment, and is not tested, if s min(k, 2) is above this.
# Here s is its share of the rows, and k regressors have only two values without it.
TREATMENT_SHARE = 0.25
# A row with a hat value above this has no residual to speak of, and takes no part in a test.
MOST_HAT_VALUE = 0.95
# A value this many times as far out as the next can be no measurement, and is left out untested.
EXTREME = 3000.0

# --- Clusters and their activation ---

# The anchor points lie on the ellipsoid that holds this share of a normal, as in the papers.
ANCHOR_LEVEL = 0.975
# At delta = 4, a cluster may move its own fitted values by this many standard errors of prediction.
CLUSTER_EVIDENCE = 2.5
# A cluster may also move them by 2 k sigma. k is 1, as in the papers, but has this value for a row
# that the start trusts, since that row has been judged once already.
TRUSTED_SHIFT = 2.0
# A row is unchecked if the other rows predict it with a variance above this many sigma². An error
# of 15 sigma in it would then pass for three standard errors.
UNCHECKED = 25.0

# --- Close calls, and the rival ---

# The start's choice is close if two costs differ by less than the first number times sqrt(n), or if
# a group's z is below the second times what was needed. Dropping 1% of the rows can undo either.
CLOSE_CALL = (0.3, 1.2)
# Costs are log likelihoods, so however small the table, those within this of each other are close.
CLOSE_COST = 3.0
# These are the margins of `CLOSE_CALL` for a start on a sample, which grows if its choice is close.
CLOSE_ON_SAMPLE = (4.0, 2.0)
# A rival must move some coefficient by this many of the fit's standard errors.
RIVAL_MOVE = 3.0
# If a rival only leaves out a group, the move must also be this many of the rival's own standard
# errors. Otherwise every sound remote group would give a rival.
RIVAL_OWN_MOVE = 1.85
# A group is influential if, without it, a 95% interval reaches this many standard errors from the
# fit. That is enough for a rival if the group is a missing-value code, is tight, or is unchecked.
INFLUENTIAL_REACH = 4.0
# A refit can move this many times as far as one step of least squares predicts.
LINEAR_SHORTFALL = 1.3
# At most this many fits are made in search of a rival.
MOST_RIVAL_FITS = 4
# A fit warns if it rejects a larger share of the cases than this.
MANY_REJECTED = 0.25
# A fit that rejects a larger share than this is near breakdown. It cannot be the rival of a fit
# that is not.
NEAR_BREAKDOWN = 0.45

# --- The scale ---

# Rows count toward the scale by bisquare weights with this constant, so outliers add nothing to it.
NEAR_TUNING = 4.0
# A scale takes this many steps. Beside an overlapping group, each further one would widen it.
SCALE_STEPS = 3
# The rows in each tail are counted between these edges. Normal errors hardly reach the first.
TAIL_EDGES = (3.0, 4.5, 7.0, 10.0, 14.0)
# A row is near the fit if its residual is within this. No scale may be so small that fewer than
# half of the rows are near.
NEAR_RESIDUAL = 3.0
# A residual lies beyond a gap if it is this many times the root mean square of the smaller ones.
RESIDUAL_GAP = 3.0
# That ratio is multiplied by 1 + this / df, for the smaller residuals' degrees of freedom, because
# a fit to few rows follows them too closely.
OVERFIT = 8.0
# Beside absorbed factors, the final fit is repeated while its scale falls below this share of the
# one before. That is how an exact fit is found there.
FALLING_SCALE = 0.75

# --- The standard errors ---

# v² and v_w² are multiplied by 1 + this / df, for the cost of estimating the scale and weights.
SMALL_SAMPLE_DF = 2.0
# Where the sandwich is below the covariance for one error variance, the adaptive covariance goes
# this share of the way down to it.
SHORTFALL_TAKEN = 0.6
# The covariance allows for a row's being wrong if it has over this many times the information on a
# slope that the others have, its best partner aside. With k slopes and few df, ordinary rows reach
# that by chance, so the limit is at least the second number times k / df.
UNCHECKED_ODDS, UNCHECKED_PER_SLOPE = 1.0, 8.0
# No eigenvalue of X'psi'X, relative to X'WX, is below this share of the mean psi' per unit weight.
LEAST_DERIVATIVE = 0.1

# --- Populations ---

# A fit searches for a second line on the first number of rows, and `populations` on the second.
MIXTURE_ROWS, FEWEST_MIXTURE_ROWS = (500, 2000), 40
# A fit does not search if no test of its residuals reaches this chi-square, plus 2 log(tests).
PLAIN_SCORE = 15.0
# It does search if the residuals are flatter than normal ones by this z.
FLAT_SCORE = 2.5
# Skewness is put down to a tail if the kurtosis exceeds its square by this much.
TAIL_KURTOSIS = 2.6
# The outliers of a mixture follow a Cauchy distribution of this many times the fit's scale.
OUTLIER_WIDTH = 8.0
# The ridge penalty on the standardized slopes of the logit of a line's share.
GATE_RIDGE = 0.05
# A line's variance borrows this many rows from the pooled one. Its scale is at least that share of
# the fit's.
BORROWED_ROWS, LEAST_LINE_SCALE = 3.0, 1e-3
MIXTURE_TOL = 0.05
# A population has at least this share of the rows, and that many.
LEAST_POPULATION, FEWEST_IN_POPULATION = 0.05, 12
# Each line after the first must raise the log likelihood by this times the log of the rows, and by
# one for each of its parameters.
LINE_EVIDENCE = 3.0
# Two lines lie this many scales apart, in root mean square, where both have rows. Midway between
# them, the rows are at most that share as dense as on either.
LINES_APART, POPULATION_VALLEY = 3.0, 0.6
# Lines that are nearer than the first number of scales need the second times the evidence.
NEAR_LINES = (4.2, 2.2)
# A population's responses are as varied as this many equally common values would be.
FEWEST_RESPONSES = 6
# Half as many will do if the response has over this many values in all, and so is no short scale.
LONGEST_SCALE = 30
# At most this share of them lie at the response's floor or ceiling.
AT_BOUND = 0.25
# Two lines are a discrete regressor's levels, if those misplace under this share of the smaller's
# rows.
LEVELS_MISS = 0.2
# A fit is a compromise if the second population has this share of its weight.
COMPROMISE = 0.08
