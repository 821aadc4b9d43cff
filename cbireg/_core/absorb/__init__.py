"""Factors that are fitted without dummy columns."""
