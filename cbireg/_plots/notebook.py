"""Keep a notebook from showing a plot twice.

IPython shows a figure that is the value of a cell's last line, and matplotlib's inline backend then
shows every figure that the cell made. The first of these is left out if the second is to come, so
the plots of a cell stay in their order, and the figure stays open for the rest of the cell.
"""

import sys
import weakref
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


def show_once(figure: Figure) -> None:
    """Arrange for a notebook to show this figure once. Outside IPython, do nothing."""
    ipython = sys.modules.get("IPython")
    if ipython is None or (shell := ipython.get_ipython()) is None:
        return
    # The printer is kept by IPython and not on the figure, which must still pickle as any other.
    printers = shell.display_formatter.ipython_display_formatter.singleton_printers
    if id(figure) not in printers:
        printers[id(figure)] = partial(_leave_to_backend, shell)
        weakref.finalize(figure, printers.pop, id(figure), None)


def _leave_to_backend(shell: Any, figure: Figure) -> None:
    """Print nothing for a cell's value that the inline backend is about to show."""
    backend = sys.modules.get("matplotlib_inline.backend_inline")
    # If either of these is ever kept elsewhere, a plot is shown twice, but it is never lost.
    queue = getattr(getattr(backend, "show", None), "_to_draw", ())
    # The kernel holds a message only while it sends a cell's value, and not during display().
    is_cell_value = getattr(shell.displayhook, "msg", None) is not None
    if not (is_cell_value and figure in queue and plt.fignum_exists(figure.number)):
        raise NotImplementedError  # IPython then shows the figure in its usual way.
