"""Store fits whose records have a bare NaN or Infinity, as only format 2 does.

PYTHONPATH=<the source of 0.2.0> python nonfinite.py nonfinite-0.2.0.zip
"""

import json
import pickle
import sys
import zipfile

import stored

from cbireg import cbi

if __name__ == "__main__":
    data = stored.table()
    fits = {"y ~ 1": cbi("y ~ 1", data), "delta": cbi("y ~ x", data, delta=float("inf"))}
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for name, fit in fits.items():
            archive.writestr(f"{name}.cbireg", stored.dump(fit, 0))
            archive.writestr(f"{name}.pickle", pickle.dumps(fit))
        archive.writestr("expected.json", json.dumps(stored.observe(fits)))
