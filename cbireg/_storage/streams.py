"""Open files that are not plain ones: compressed, appending, or unbuffered."""

import importlib
import io
import os
import sys
from typing import IO, Any

from cbireg.exceptions import DataError

# The first bytes of a compressed file, and its module, which a build of Python may lack.
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}


def decompressed(file: IO[bytes], source: str) -> IO[bytes]:
    """Return the content of a compressed file, or else the file. ``source`` names it in errors."""
    start = file.read(max(map(len, _COMPRESSIONS)))
    file.seek(0)
    for signature, name in _COMPRESSIONS.items():
        if start.startswith(signature):
            module = importlib.import_module(name)
            try:
                return io.BytesIO(module.decompress(file.read()))
            except Exception as error:  # each module has its own
                raise DataError(f"{source} is damaged: {error}") from error
    return file


def is_appending(file: Any) -> bool:
    """Tell whether a file is open for appending to bytes that it already holds."""
    try:
        descriptor = file.fileno()
        if os.fstat(descriptor).st_size == 0:
            return False
    except (AttributeError, OSError):  # it is not on a disk
        return False
    if sys.platform == "win32":
        return "a" in str(getattr(file, "mode", ""))
    import fcntl  # which Windows lacks

    # A compressed file, or output redirected by ">>", does not show it in its mode.
    return bool(fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_APPEND)


def write_all(data: memoryview, file: Any) -> None:
    """Write every byte, though an unbuffered file may take only some at a time."""
    if not isinstance(file, io.RawIOBase):
        file.write(bytes(data))
        return
    while data:
        written = file.write(data)
        if written is None:
            raise BlockingIOError("The file is full for now. Save to one that blocks.")
        data = data[written:]
