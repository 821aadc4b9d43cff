"""The user's own stack frame: where formula names live, and where warnings point."""

import sys
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

from cbireg.exceptions import FitWarning

_PACKAGE = __name__.partition(".")[0]
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")
# None unless `quiet`. The filters of `warnings` would be shared by all threads.
_QUIET: ContextVar[Mapping[str, Any] | None] = ContextVar("quiet", default=None)


def _is_ours(frame: FrameType) -> bool:
    return bool(frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE)


def _user_frames() -> Iterator[tuple[FrameType, int]]:
    """Yield each frame that called the package, innermost first, with its stack level."""
    frame, level = sys._getframe(1), 1
    while frame.f_back:
        called, frame, level = _is_ours(frame), frame.f_back, level + 1
        if called and not _is_ours(frame):
            yield frame, level


def caller_scope() -> Mapping[str, Any]:
    """Return the names visible where the user called the package.

    There are several such places when ``compare`` runs the user's own function.
    """
    scopes: list[Any] = []
    for frame, _ in _user_frames():
        scopes.append(frame.f_locals)
        while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back:
            frame = frame.f_back
            scopes.append(frame.f_locals)
        scopes.append(frame.f_globals)
    return ChainMap(dict(_QUIET.get() or {}), *scopes)


def warn_caller(warning: Warning) -> None:
    """Issue a warning at the user's line, unless this thread is `quiet`."""
    if _QUIET.get() is None:
        warnings.warn(warning, stacklevel=next(_user_frames(), (None, 1))[1])


@contextmanager
def quiet(names: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Fit on the user's behalf: issue no warnings in this thread, and lend formulas ``names``."""
    token = _QUIET.set({**(_QUIET.get() or {}), **(names or {})})
    try:
        yield
    finally:
        _QUIET.reset(token)


def issued(warnings: list[str]) -> list[str]:
    """Issue warnings, and return them as notes for the table that they are about."""
    for message in warnings:
        warn_caller(FitWarning(message))
    return ["Warning: " + message for message in warnings]
