"""The least stable poles of a closed loop, and what they say of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..._types import Array

MARGIN = 1e-13  # of the fastest rate: a pole that is nearer to the boundary may lie on it


class Poles(NamedTuple):
    values: Array  # complex, and the least stable first; empty if none was found
    vectors: Array  # of the first few, if they are unstable
    discrete: bool
    scale: float
    is_settled: bool = True  # whether no suspect of instability is left

    @classmethod
    def ordered(cls, values: Array, vectors: Array, discrete: bool, scale: float) -> Poles:
        order = np.argsort(-growth(values, discrete), kind="stable")
        unstable = order[growth(values[order], discrete) > MARGIN * scale]
        return cls(values[order], vectors[:, unstable], discrete, scale)

    @classmethod
    def of_dense(cls, matrix: Array, discrete: bool) -> Poles:
        values, vectors = np.linalg.eig(matrix)
        scale = np.abs(scipy.linalg.lapack.dgebal(matrix, scale=1)[0]).sum(axis=0).max()
        return cls.ordered(values.astype(complex), vectors, discrete, max(scale, discrete))

    @property
    def worst(self) -> complex:
        """Of a conjugate pair, the upper one."""
        pole = self.values[0] if self.values.size else complex(math.nan)
        return complex(pole.real, abs(pole.imag))

    @property
    def growth(self) -> float:
        """Of the worst, over the fastest rate."""
        return float(growth(np.array(self.worst), self.discrete)) / (self.scale or 1.0)

    @property
    def are_marginal(self) -> bool:
        return abs(self.growth) <= MARGIN

    @property
    def are_stable(self) -> bool:
        return self.is_settled and self.growth < -MARGIN


def growth(values: Array, discrete: bool) -> Array:
    return np.abs(values) - 1.0 if discrete else values.real
