"""The values that a linear function takes on integers."""

from __future__ import annotations

import math

from .._libraries import Array, np
from ..tolerances import CANCELLATION

# Tried in turn on the coefficients over their least. The last two cover decimals in whole numbers.
MULTIPLIERS = (1, 2, 3, 4, 5, 6, 10, 12, 60, 100, 1000)
DECIMALS = (1, 10, 100, 1000)


def spacing(coefficients: Array) -> float:
    """The distance between neighbouring values; zero if it is too fine to be found."""
    least = abs(coefficients).min(initial=math.inf)
    units = [*(least / multiplier for multiplier in MULTIPLIERS), *(1 / d for d in DECIMALS)]
    for unit in units if len(coefficients) else ():
        scaled = coefficients / unit
        is_whole = abs(scaled - scaled.round()) <= CANCELLATION * abs(scaled)
        if is_whole.all() and abs(scaled).max() * CANCELLATION < 1e-3:
            return float(np.gcd.reduce(scaled.round().astype(np.int64)) * unit)
    return 0.0
