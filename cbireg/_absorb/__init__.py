"""The numerical work on absorbed factors, which are fitted without dummy columns.

D stands for the dummies that are never formed; `cbireg._core.effects` multiplies by them. A fit
passes through these files in order:

``panel``      builds the `Problem`, once ``sweep`` has taken rough effects out of x and y, and
               finds the idle levels, which say nothing of the slopes and so are set aside
``start``      makes a high-breakdown first fit
``columns``    gives IRLS the columns [X, D], and takes the effects out of x at given weights
``level_fit``  returns the effects in the user's units

All of them rest on ``solver``, which has the normal equations of the effects, their rank and their
leverages; ``iterative`` solves the largest of those. The option ``absorb`` is read in
``_design/ids.py`` and ``_design/absorbed.py``, and the variance of a prediction is in
``_postfit/prediction.py``.
"""
