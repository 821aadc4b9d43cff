"""The public results classes, which give a `Fit` its labels, its documentation and its methods."""
