"""Layer 4: cluster-based bounded influence regression.

To read the default fit, follow the steps of the manual's page on the method. Every number that
shapes them is in `_core.constants`, and `_core.problem` has the coordinates that they work in.

====  ====================================  ===========================================
Step  What                                  Where
====  ====================================  ===========================================
      The driver                            `algorithm.run_cbi`, `refined.run_refined`
1     Separated groups and codes            `_core.projections`, `_core.codes`
2     Candidate fits                        `_core.candidates`
3     The start: scores, tests of groups    `_core.start`, `_core.choice`,
                                            `_core.group_tests`, `_core.evidence`
4     Anchors and clusters                  `cluster_phase`, `anchors`, `_core.cluster`
5, 6  The main fit, and activation          `_core.activation`
7     The scale and the final fit           `final_fit`, `_core.scale`
      Standard errors                       `inference`, `_inference.covariance`
      The rival                             `rival`, `_core.moves`
====  ====================================  ===========================================

The other files serve large data (`sampling`), many levels (`wide`), the papers' variant
(`published`) and the results. Rows go by these names:

trusted
    The start rests on them. All others are *far*.
barred
    The start left them out on a lowered threshold, and activation may not let them back in.
usable
    The final fit may give them weight: they are in the main cluster or an activated one.
rejected
    They have weight 0 in the final fit, and are the outliers.
"""
