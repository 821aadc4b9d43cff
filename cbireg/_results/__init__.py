"""The public results classes, which give a `Fit` its labels, its documentation and its methods.

``leave_one_out`` and ``populations`` have the two reports that can also plot themselves.
"""
