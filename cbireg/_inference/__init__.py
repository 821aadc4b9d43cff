"""Models, and the numbers of a fit: estimates, covariances, tests and warnings."""
