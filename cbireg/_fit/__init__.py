"""What every method shares, from the model to the numbers of a finished fit.

A `model.Model` holds the data. Its ``fit`` method works on a `Problem`, and ends with a
`solution.Solution` in that problem's coordinates. `estimate.to_user_units` turns this into an
`Estimate`, with the chosen covariance, the ``r_squared`` and the ``warnings``; ``symptoms`` finds
the warnings that blame the model. `fit.Fit` joins the model and the estimate, and is what
everything after the fit reads. ``refits`` repeats a fit on changed data.
"""
