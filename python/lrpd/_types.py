"""Types shared by every layer."""

from __future__ import annotations

from abc import ABCMeta
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# One number for each row of a tall matrix, or one for all of them.
Weights: TypeAlias = float | Array

# A scalar, a diagonal, a dense or sparse matrix, a factored one, a covariance or a LinearOperator.
MatrixLike: TypeAlias = Any

# A seed, a numpy.random.Generator, or None for fresh entropy.
Seed: TypeAlias = Any


class Abstract(ABCMeta):
    """For abstract classes without virtual subclasses, whose `isinstance` can be the quick one."""

    __instancecheck__ = type.__instancecheck__
