"""The account of why rows were rejected."""
