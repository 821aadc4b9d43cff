"""Factors that are fitted without dummy columns. D stands for the dummies that are never formed.

A fit passes through these files in order:

``panel``      builds the `Problem`, once ``sweep`` has taken rough effects out of x and y
``idle``       finds the levels that say nothing of the slopes, which robust methods set aside
``start``      makes a high-breakdown first fit
``within``     takes the effects out at given weights, for the clusters and the covariances
``columns``    gives IRLS the columns [X, D]
``level_fit``  returns the effects in the user's units

They rest on ``effects`` (products with D), ``solver`` (its normal equations), ``leverage`` (rank
and leverages) and ``sandwich`` (the variance of a sum of effects). Names and messages are in
``cbireg._design.absorbed``.
"""
