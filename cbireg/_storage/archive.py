"""A record as a zip file: ``record.json``, and an ``.npy`` file for each array.

The zip's checksums find damage, and NumPy is not allowed to unpickle.
"""

import json
import zipfile
from typing import IO, Any

import numpy as np

from cbireg._storage.record import Record, check_format
from cbireg.exceptions import DataError

SIGNATURE = b"PK"
_RECORD = "record.json"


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
