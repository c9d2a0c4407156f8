# Every instruction set's module has this interface. cpp/bindings documents the tuples.
from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]
_Csr = tuple[_Array, _Array, _Array, int]

def sweep(rows: int, requests: tuple[Any, ...], /) -> bool: ...
def apply(
    scale: float,
    diagonal: _Array | None,
    weights: _Array | None,
    factor: _Array,
    core: _Array,
    x: _Array,
    out: _Array,
    /,
) -> bool: ...
def qr(rows: int, terms: tuple[Any, ...], q: _Array, t: _Array, /) -> bool: ...
def solve_diagonal(
    u: _Array,
    leverages: _Array,
    diagonal: _Array,
    inside: _Array,
    work: _Array,
    x: _Array,
    compressed: _Array,
    /,
) -> int: ...
def solve_triangles(lower: _Csr, upper: _Csr, pivots: _Array, b: _Array, /) -> None: ...
def scalar_riccati(
    x: _Array, a: _Array, q: _Array, s: _Array, h: float, out: _Array, /
) -> bool: ...
def symmetric_eigen(matrix: _Array, values: _Array, vectors: _Array, /) -> bool: ...
def fill_probes(seed: int, out: _Array, /) -> None: ...
def max_abs(array: _Array, /) -> float: ...
def cap_default_threads(cpus: int, /) -> None: ...
def build_info() -> dict[str, Any]: ...
def supported_instruction_sets() -> list[str]: ...
