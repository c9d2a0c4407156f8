"""The limits of float64, which many thresholds share."""

from __future__ import annotations

import numpy as np

EPS = float(np.finfo(np.float64).eps)

# What an operation's rounding may have come to, as a share of its terms.
FEW_ROUNDINGS = 8 * EPS  # one short sum, or one entry of a small factorisation
MANY_ROUNDINGS = 100 * EPS  # a pivot of a large factorisation
SUM_ROUNDING = 1e-14  # a sum over the columns of a factor
CHAIN_ROUNDING = 1e-13  # a few of those in a row
LOOSE_ROUNDING = 1e-12  # anything that went through an eigendecomposition and back
HALF_DIGITS = 1e-8  # a ratio at which the smaller number keeps half of its digits

SMALLEST = 1e-300  # stands in for zero in a divisor
LEAST_VARIANCE = 1e-290  # whose reciprocal can still be summed over all rows
LEAST_SQUARE = 1e-280  # a sum of squares below this, or above its inverse, has lost terms

WELL_SCALED = 1e-4  # a diagonal whose entries are within this ratio holds no mere rounding error
