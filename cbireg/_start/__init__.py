"""The robust start."""
