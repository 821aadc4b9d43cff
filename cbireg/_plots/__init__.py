"""Plots. The modules here import matplotlib, so they are loaded on first use."""

from importlib import import_module
from typing import Any


def drawing(name: str) -> Any:
    """Return one of the plotting modules."""
    return import_module(f"{__name__}.{name}")
