"""Responses that are a power of ten too large or too small."""

import re
from collections.abc import Iterator

import numpy as np

from cbireg._core.types import Array, Mask

_POWERS = (1, -1, 2, -2, 3, -3, 4, -4, 6, -6)
_LOG = re.compile(r"(?:\w+\.)?log(2|10)?\(([^(),]+)(?:, *(?:base *= *)?([\d.]+))?\)")
_FITS_WITHIN = 4.0  # scales, once corrected
_LEAST_EVIDENCE = 3.0  # a log likelihood ratio
_LEAST_SHARE = 0.7  # of the rejected rows that lie as far off
_SHARP = 0.05  # the standard error of a shift, in decades
_TIGHT = 0.2  # decades: the median distance of the ratios from their centre
_GAP = (0.35, 0.7)  # decades short of the power, where a tail has rows and a slip few
_E_FOLDS = 10  # an arbitrary error is as likely in each: five on either side of the fit


def find_slips(
    name: str, observed: Array, resid: Array, sigma: Array, rejected: Mask
) -> Iterator[tuple[Mask, str]]:
    """Yield the rejected rows that one factor would put back on the fit, and a phrase for it.

    A slip multiplies the error too, which tells it from a shift of the same size.
    """
    logged = _LOG.fullmatch(name)
    decade = np.log(10) / np.log(float(logged[1] or logged[3] or np.exp(1))) if logged else np.inf
    decades = resid / decade if logged else np.log10(observed / (observed - resid))
    observed, resid, sigma = observed[rejected], resid[rejected], sigma[rejected]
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
        in_sigma = scaled[rows]
        # On a log scale a slip is a shift, and in noisy data any shift is near some decade.
        if np.median(sigma[rows]) / np.sqrt(len(in_sigma)) > _SHARP * decade:
            continue
        around = left & (np.abs(scaled / np.median(in_sigma) - 1) < 0.5)
        as_shift = -len(in_sigma) * (np.log(2 * np.pi * max(in_sigma.var(), 1)) + 1) / 2
        if density[rows].sum() < as_shift - _LEAST_EVIDENCE - np.sqrt(len(in_sigma)):
            continue
        if np.count_nonzero(rows & around) < _LEAST_SHARE * np.count_nonzero(around):
            continue
        slipped = rejected.copy()
        slipped[rejected] = rows
        if not _stands_apart(decades, slipped, power):
            continue
        left &= ~rows
        size = f"{10 ** abs(power):,} times too {'large' if power > 0 else 'small'}"
        yield slipped, f"{logged[2] if logged else name} about {size}"


def _stands_apart(decades: Array, slipped: Mask, power: int) -> bool:
    """Tell whether log10(observed / fitted) centres tightly on a power, with a gap before it."""
    off = decades[slipped] - power
    centre = np.median(np.nan_to_num(off, nan=np.inf))
    spread = np.median(np.abs(np.nan_to_num(off - centre, nan=np.inf)))
    if not (spread <= _TIGHT and abs(centre) <= _TIGHT / 2 + 2 * spread / np.sqrt(len(off))):
        return False
    short = (power - decades) * np.sign(power)
    return bool(np.count_nonzero((short > _GAP[0]) & (short < _GAP[1])) <= len(off) / 4)
