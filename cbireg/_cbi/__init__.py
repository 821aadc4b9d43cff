"""Layer 4: cluster-based bounded influence regression.

The default fit is a bisquare M-estimate, at a fixed scale, on screened rows. A robust start decides
which rows to trust. All rows are then clustered by the regression that each suggests, and a cluster
is let in only if it moves the fit little. That screening bounds the influence; there are no
leverage weights. Every number that shapes it is in `_core.constants`.

====  ====================================  ===========================================
Step  What                                  Where
====  ====================================  ===========================================
      The driver                            `algorithm.run_cbi`, `refined.run_refined`
      Coordinates and the order of rows     `_core.problem`, `_core.standardize`
1     Separated groups and codes            `_core.projections`, `_core.codes`
2     Candidate fits                        `_core.candidates`
3     The start: scores, tests of groups    `_core.start`, `_core.choice`,
                                            `_core.group_tests`, `_core.evidence`
4     Anchors and clusters                  `cluster_phase`, `anchors`, `_core.cluster`
5, 6  The main fit, and activation          `_core.activation`
7     The scale and the final fit           `final_fit`, `_core.scale`
      Standard errors, for t tests          `inference`, `_inference.covariance`
      The rival                             `rival`, `_core.moves`
====  ====================================  ===========================================

The other files serve large or weighted data (`subsample`), many levels (`wide`), the papers'
variant (`published`) and the results. These words have a fixed sense:

group, cluster
    The start finds groups, in projections. Step 4 makes clusters, of regressions.
code
    A repeated extreme of one regressor, such as 99 for "missing". (A factor's codes are integers.)
pool, core
    The rows that a candidate is fitted to. The core is the smallest pool, without any group.
score
    Of a candidate, the criterion in `_core.evidence.scores`. Of a row, weight times residual.
tight, remote, unchecked, treatment
    Kinds of group, each defined beside its constant.
trusted, far
    The start gives a trusted row weight, and has passed any group that it is in. Others are far.
barred
    Left out by the start as a code, as tight, or as excluding another group. It gets no trial.
usable
    Let in by activation and not barred. Of large data, also unjudged and in no refused cluster.
rejected
    Of weight 0 in the final fit. These are the outliers.
sigma_0, sigma_1
    The start's scale, and that of the trial fits, which is sigma_0 times the `widening`.
"""
