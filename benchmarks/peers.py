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
_LMROB = """
control <- lmrob.control(k.max = 5000, max.it = 5000, maxit.scale = 5000)
for (one in split(d[, -1], d$case)) {
  found <- try(suppressWarnings({
    fit <- lmrob(y ~ . - 1, one, control = control)
    errors <- if (fit$converged) sqrt(diag(vcov(fit))) else 0 * coef(fit)
    c(coef(fit), errors, errors * qt(0.975, fit$df.residual))
  }), silent = TRUE)
  cat(if (is.numeric(found)) replace(found, is.na(found), NaN) else rep(NaN, 3 * ncol(one) - 3), "")
}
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


def lmrob_fits(data_sets: list[tuple[pd.DataFrame, np.ndarray]]) -> np.ndarray:
    """Return the coefficients, standard errors and 95% half widths, each with a row per (x, y).

    They are NaN where lmrob fails, and the last two are 0 where it does not converge.
    """
    stacked = np.vstack(
        [np.column_stack([np.full(len(y), k), x, y]) for k, (x, y) in enumerate(data_sets)]
    )
    columns = ["case", *(f"x{j}" for j in range(stacked.shape[1] - 2)), "y"]
    found = run_r(_LMROB, pd.DataFrame(stacked, columns=columns))
    return found.reshape(len(data_sets), 3, -1).swapaxes(0, 1)
