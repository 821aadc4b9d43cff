"""Responses that are a power of ten too large or too small."""

import re
from collections.abc import Iterator

import numpy as np

from cbireg._core.types import Array, Mask

_POWERS = (1, -1, 2, -2, 3, -3, 4, -4, 6, -6)
_LOG = re.compile(r"(?:\w+\.)?log(2|10)?\(([^()]+)\)")
_FITS_WITHIN = 4.0  # scales, once corrected
_LEAST_EVIDENCE = 3.0  # a log likelihood ratio
_LEAST_SHARE = 0.7  # of the rejected rows that lie as far off
_SHARP = 0.05  # the standard error of a shift, in decades
_E_FOLDS = 10  # an arbitrary error is as likely in each: five on either side of the fit


def find_slips(
    name: str, observed: Array, resid: Array, sigma: Array
) -> Iterator[tuple[Mask, str]]:
    """Yield the rejected rows that one factor would put back on the fit, and a phrase for it.

    A slip multiplies the error too, which tells it from a shift of the same size.
    """
    logged = _LOG.fullmatch(name)
    decade = np.log(10) / np.log(float(logged[1] or np.exp(1))) if logged else np.inf
    scaled, left = resid / sigma, np.ones(len(resid), dtype=bool)
    found = []
    for power in _POWERS:
        if logged:
            mended = (resid - power * decade) / sigma
        else:
            mended = (observed / 10.0**power - (observed - resid)) / sigma
        density = -(mended**2) / 2 - np.log(2 * np.pi) / 2 - (not logged) * power * np.log(10)
        evidence = density + np.log(_E_FOLDS * np.abs(scaled))
        rows = (np.abs(mended) < _FITS_WITHIN) & (evidence > -2 * _LEAST_EVIDENCE)
        found.append((evidence[rows].sum(), power, rows, density, evidence))
    for _, power, rows, density, evidence in sorted(found, key=lambda one: -one[0]):
        rows = rows & left
        if evidence[rows].sum() < _LEAST_EVIDENCE:
            continue
        sizes = scaled[rows]
        # On a log scale a slip is a shift, and in noisy data any shift is near some decade.
        if np.median(sigma[rows]) / np.sqrt(len(sizes)) > _SHARP * decade:
            continue
        around = left & (np.abs(scaled / np.median(sizes) - 1) < 0.5)
        as_shift = -len(sizes) * (np.log(2 * np.pi * max(sizes.var(), 1)) + 1) / 2
        if density[rows].sum() < as_shift - _LEAST_EVIDENCE - np.sqrt(len(sizes)):
            continue
        if np.count_nonzero(rows & around) < _LEAST_SHARE * np.count_nonzero(around):
            continue
        left &= ~rows
        size = f"{10 ** abs(power):,} times too {'large' if power > 0 else 'small'}"
        yield rows, f"{logged[2] if logged else name} about {size}"
