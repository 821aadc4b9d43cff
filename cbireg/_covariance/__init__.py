"""The covariances of the coefficients."""
