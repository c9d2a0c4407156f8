import math

import pytest

from lrpd.riccati.extrapolation import Interval, TimeScales, meshes


@pytest.mark.parametrize("rate", [20.0, 1e3, 1e6])
def test_the_coarsest_mesh_damps_a_start_that_is_far_larger_than_the_solution(rate):
    decay = 0.02
    mesh = next(meshes(Interval(0.0, 1.0), TimeScales(rate, rate, 0.0), 0, None, decay))
    factors = [
        1 / (1 + h * rate) if damped else (2 - h * rate) / (2 + h * rate) for _, h, damped in mesh
    ]
    assert sum(interval.length for interval in mesh) == pytest.approx(1.0)
    assert math.prod(factors) ** 2 < 0.1 * decay


def test_oscillations_beside_far_faster_decay_are_resolved_without_wasted_steps():
    frequency, span = 400.0, 2.0
    sequence = meshes(Interval(0.0, span), TimeScales(1e6, 1e6, frequency), 0, None, 1.0)
    resolved = next(mesh for mesh in sequence if max(h for _, h, _ in mesh) * frequency <= 1.5)
    assert len(resolved) < 2 * span * frequency
