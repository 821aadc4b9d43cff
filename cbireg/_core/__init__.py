"""Layer 1, the numerical core: arrays in, arrays out, no pandas.

Shapes: ``x`` is (n, p) and ``y`` is (q, n), a row per response. Routines that fit many
models at once take a stack: weights (s, n), coefficients (s, q, p), residuals (s, q, n).
"""
