from itertools import islice

import numpy as np
import pytest

from cases import spd
from lrpd.linalg.tall import tall
from lrpd.operators.krylov import conjugate_gradients
from reference import assert_close


class System:
    """Its unknowns come in three blocks, and all of them are its output."""

    def __init__(self, H):
        self.H = H

    def multiply(self, v):
        whole = np.vstack([block.array() for block in v])
        return list(map(tall, np.split(self.H @ whole, 3))), [tall(whole)]

    def precondition(self, index, residual):
        return residual.scaled(1 / np.split(self.H.diagonal(), 3)[index])


def solved(H, b, iterations):
    iterates = conjugate_gradients(System(H), list(map(tall, np.split(b.copy(), 3))))
    return sum((each.increments[0].array() for each in islice(iterates, iterations)), 0 * b)


def test_the_columns_share_one_krylov_space(rng):
    H, b = spd(rng, 24), rng.standard_normal((24, 6))
    assert_close(solved(H, b, 4), np.linalg.solve(H, b))


@pytest.mark.parametrize("mix", [[[1, 1, 0]], [[0, 0]]])
def test_columns_may_be_dependent_or_zero(rng, mix):
    H, b = spd(rng, 12), rng.standard_normal((12, 1)) @ np.array(mix, float)
    np.testing.assert_allclose(solved(H, b, 12), np.linalg.solve(H, b), atol=1e-9)
