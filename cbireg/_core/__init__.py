"""The numerical core, which every estimator uses: arrays in, arrays out, and no pandas.

``problem`` and ``standardize`` put the user's arrays in a well-scaled form with a fixed order of
rows. ``irls`` is the one reweighting loop, and ``search`` the one subset search, on which
``scatter`` builds the MCD and the MVE. ``linalg``, ``psi``, ``scale`` and ``cases`` are their
tools. ``effects`` stands for the dummies of absorbed factors, and ``constants`` holds every number
that shapes the default fit.

For n rows, p coefficients and q responses, ``x`` is (n, p) and ``y`` is (q, n). Many routines fit s
models at once, in what is called a stack. Their weights are then (s, n), their coefficients (s, q,
p), and their residuals (s, q, n).
"""
