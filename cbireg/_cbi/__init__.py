"""Cluster-based bounded influence regression: the default variant, and the published one.

The default fit is a bisquare M-estimate, at a fixed scale, on screened rows. A robust start decides
which rows to trust. All rows are then clustered by the regression that each suggests, and a cluster
is let in only if it moves the fit little. That screening bounds the influence, so there are no
leverage weights. The steps are those of the manual's page on the method:

======  ==============================  =================================================
Step    What                            Where
======  ==============================  =================================================
        The driver                      `algorithm.run_cbi`, `refined.run_refined`
1 to 3  The robust start                `cbireg._start`
4       Anchor points and clusters      `cluster_phase`, `cbireg._clusters.linkage`
5, 6    The main fit, and activation    `cbireg._clusters.activation`
7       The scale and the final fit     `refined.final_fit`, `cbireg._core.scale`
        Standard errors                 `results.infer`, `cbireg._covariance.adaptive`
        The rival                       `rival`, `compared`, `cbireg._start.moves`
======  ==============================  =================================================

``published`` has the papers' variant, ``model`` the public function, and ``history`` and
``results`` what is kept of a run. `cbireg._start` defines the words for the start, such as trusted
and barred. These others have a fixed sense too:

group, cluster
    The start finds groups, in projections of the data. Step 4 makes clusters, of regressions.
far
    A row is far if the start does not trust it.
usable
    A row is usable in the final fit if activation let it in and it is not barred. In a large table,
    so is a row that took part in no trial and lies with no refused cluster.
refused, rejected
    A cluster is refused if it is not activated. A row is rejected if its final weight is 0.
sigma_0, sigma_1
    These are the start's scale and that of the trial fits, which is sigma_0 times the `widening`.
"""
