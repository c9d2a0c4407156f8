"""The limits of float64 and of dense algebra, which many thresholds share."""

from __future__ import annotations

import numpy as np

EPS = float(np.finfo(np.float64).eps)

# What an operation's rounding may have come to, as a share of its terms.
FEW_ROUNDINGS = 8 * EPS  # one short sum, or one entry of a small factorisation
MANY_ROUNDINGS = 100 * EPS  # a pivot of a large factorisation
SUM_ROUNDING = 1e-14  # a sum over the columns of a factor
CHAIN_ROUNDING = 1e-13  # a few of those in a row
LOOSE_ROUNDING = 1e-12  # anything that went through an eigendecomposition and back
LONG_ROUNDING = 1e-11  # what an iteration or a series of doublings leaves
AMPLIFIED_ROUNDING = 1e-10  # the same after a subtraction, or a change of units, has magnified it
DOUBLE_ROUNDING = 1e-9  # what any computation in float64 may have left, such as a caller's
HALF_DIGITS = 1e-8  # a ratio at which the smaller number keeps half of its digits
QUARTER_DIGITS = 1e-4  # one whose square is that
MOST_MAGNIFICATION = 1.0 / QUARTER_DIGITS  # a norm whose square multiplies rounding errors

SMALLEST = 1e-300  # stands in for zero in a divisor
LEAST_VARIANCE = 1e-290  # whose reciprocal can still be summed over all rows
LEAST_SQUARE = 1e-280  # a sum of squares below this, or above its inverse, has lost terms

NEAR_UNDERFLOW = 1e-200  # a variance or a square that a few more products could take to zero
WELL_SCALED = 1e-4  # a diagonal whose entries are within this ratio holds no mere rounding error

TINY_DENSE = 64  # rows of a dense matrix whose algebra takes less time than the calls of a step
SMALL_DENSE = 512  # rows of one that takes milliseconds to factor
LARGE_DENSE = 4096  # rows of one that takes a second, and 134 MB
COLUMNS_AT_ONCE = 16  # of a product with an operator, which bounds its memory
MOST_COLUMNS_AT_ONCE = 64  # of a solve, beyond which its right-hand sides leave the cache
CACHED_ENTRIES = 2**16  # of an array that stays in a core's cache
MOST_ENTRIES = 2**27  # of a working array: 1 GiB
