"""Run R's robustbase on data made here. It comes from Debian's r-cran-robustbase."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

_READ = """
suppressMessages(library(robustbase))
set.seed(1)
values <- readBin("{path}", "double", {count})
d <- setNames(as.data.frame(matrix(values, ncol = {width}, byrow = TRUE)), c({names}))
seconds <- function(f, reps) median(replicate(reps, {{
  start <- Sys.time(); f(); as.numeric(Sys.time() - start, units = "secs")
}}))
"""


def run_r(code: str, data: pd.DataFrame) -> np.ndarray:
    """Return the numbers that R code prints. The data are ``d``, and ``seconds`` times a call."""
    if shutil.which("Rscript") is None:
        raise SystemExit("This benchmark needs R: apt-get install r-cran-robustbase")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.bin"
        np.ascontiguousarray(data, dtype=float).tofile(path)
        names = ", ".join(f'"{name}"' for name in data.columns)
        script = Path(folder) / "peer.R"
        read = _READ.format(path=path, count=data.size, width=data.shape[1], names=names)
        script.write_text(read + code)
        done = subprocess.run(["Rscript", script], capture_output=True, text=True, check=True)
    return np.array(done.stdout.split(), dtype=float)
