"""A record as a zip file: ``record.json``, and an ``.npy`` file for each array.

The zip's checksums find damage, and NumPy is not allowed to unpickle.
"""

import importlib
import io
import json
import os
import sys
import zipfile
from typing import IO, Any

import numpy as np

from cbireg._storage.record import Record, check_format
from cbireg.exceptions import DataError

SIGNATURE = b"PK"
_RECORD = "record.json"

# The first bytes of a compressed file, and its module, which a build of Python may lack.
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}


def write_archive(record: Record, file: IO[bytes]) -> None:
    """Write a record. In the JSON, an array is the name of its file."""
    objects = list(record["objects"])
    with zipfile.ZipFile(file, "w") as archive:
        for place, entry in enumerate(objects):
            if isinstance(entry, np.ndarray):
                objects[place] = f"{place}.npy"
                with archive.open(zipfile.ZipInfo(f"{place}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, entry, allow_pickle=False)
        text = json.dumps(record | {"objects": objects}, separators=(",", ":"), allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_RECORD), text, zipfile.ZIP_DEFLATED)


def read_archive(file: IO[bytes], source: str) -> Record:
    """Read a record. ``source`` names the file in errors."""
    try:
        with zipfile.ZipFile(file) as archive:
            record: Record = json.loads(archive.read(_RECORD))
            check_format(record, source)
            objects = [_array(archive, e) if isinstance(e, str) else e for e in record["objects"]]
    except DataError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy have a dozen between them
        raise DataError(f"{source} is damaged, or is not a cbireg file: {error}") from error
    return record | {"objects": objects}


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is tested at the end
    return array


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
