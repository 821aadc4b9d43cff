"""What can be computed from a finished `Fit`, with one file for each subject.

``hypotheses`` has the t and Wald tests. ``constraints`` reads what the user asks it to test, and
``tested`` prints the results. ``cells`` evaluates a fit on the reference grid of ``grid``, whose
variables are in ``axis``, for the tables of ``marginal`` and the curves of ``effect``.
``row_check`` judges the rows that ``new_rows`` reads, and ``new_values`` finds their suspect
values. ``empirical`` has the prediction limits from the residuals. The other files are named after
the methods that they serve.
``predicted`` has the class of a prediction's result.

statsmodels' results classes take longer to import than all the rest of cbireg, and a fit needs none
of them. So ``hypotheses``, ``tested`` and ``predicted`` are imported by the functions that use
them, and never at the top of another module.
"""
