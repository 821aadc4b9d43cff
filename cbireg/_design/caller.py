"""The user's own stack frame: where formula names live, and where warnings point."""

import sys
import warnings
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


def _user_frame() -> tuple[FrameType, int]:
    """Return the first frame outside the package, and its depth below our caller."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_scope() -> Mapping[str, Any]:
    """Return the names visible where the user called the package."""
    frame, _ = _user_frame()
    scopes = [frame.f_locals]
    while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back:
        frame = frame.f_back
        scopes.append(frame.f_locals)
    return ChainMap(*scopes, frame.f_globals)


def warn_caller(warning: Warning) -> None:
    """Issue a warning at the user's line."""
    warnings.warn(warning, stacklevel=_user_frame()[1])
