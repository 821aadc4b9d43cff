"""Models, and the numbers of a fit."""
