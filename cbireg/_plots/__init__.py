"""Plots. The modules here import matplotlib, which is slow, so methods import them locally."""
