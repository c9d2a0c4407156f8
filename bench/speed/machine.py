"""How fast this machine streams memory and multiplies matrices."""

from typing import NamedTuple

import numpy as np

from lrpd._kernels import kernels
from measuring.timing import medians

STREAMED = 2**26  # numbers: 512 MiB
CACHED = 2**26  # bytes; less traffic than this may never reach memory
SIDE = 1500


class Machine(NamedTuple):
    bandwidth: float  # bytes per second
    rate: float  # multiply-adds per second

    def limit(self, traffic: float, products: float) -> float:
        """The least time for that many bytes and multiply-adds."""
        return max(traffic / self.bandwidth if traffic > CACHED else 0.0, products / self.rate)


def measure() -> Machine:
    """The bandwidth is that of the fastest of three readers, so as not to flatter the kernels."""
    values, square = np.ones(STREAMED), np.ones((SIDE, SIDE))
    halves, result, other = values.reshape(2, -1), square.copy(), square.copy()
    rows, weights = values.reshape(-1, 2**13), np.ones(2**13)
    *reading, multiplying = medians(
        [
            lambda: halves[0] @ halves[1],
            lambda: rows @ weights,
            lambda: kernels.max_abs(values),
            lambda: np.matmul(square, other, out=result),
        ],
        rounds=3,
    )
    return Machine(values.nbytes / min(reading), SIDE**3 / multiplying)
