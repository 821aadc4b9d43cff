"""The covariances of the coefficients: one file for each family, and one table of them all.

``table`` lists every ``cov_type``. ``sandwich`` says what a sandwich estimator must provide, and
``equations`` and ``meat`` hold the algebra that they all share. ``adaptive``, ``heteroskedastic``,
``clustered``, ``serial`` and ``survey`` are the families. ``own`` has the parts of the formulas
that a method computes for itself, such as Birch's v². ``size`` warns where a sandwich rests on too
few rows or clusters.

A covariance V is passed around as a root R with V = R R'. A root keeps the precision that squaring
would lose, and cannot give a negative variance.
"""
