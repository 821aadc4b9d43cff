"""Layer 4: the CBI estimator."""
