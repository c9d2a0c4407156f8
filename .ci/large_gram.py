"""Projects G Gᵀ for a memory-mapped float32 G of more than 2³¹ elements, in C and Fortran order.

The file is sparse: 8.7 GB long, with about 100 MB on disk. G is zero but for bands of rows and
columns, some of them past element 2³¹, so the answer follows from those alone. Linux only.
"""

import contextlib
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lrpd

DIM, COLS, RANK = 1_000_003, 2_179, 3
ROOM = 400 * 2**20  # far too little for a copy of G, or even of a tenth of it


@contextlib.contextmanager
def little_room() -> Iterator[None]:
    """Limits new private memory. The pages of a mapped file do not count as such."""
    usual = resource.getrlimit(resource.RLIMIT_DATA)
    used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_DATA, (used + ROOM, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, usual)


def errors(P: lrpd.Covariance, tangent: lrpd.Tangent, rows: np.ndarray, part: np.ndarray) -> float:
    """The worst relative defect in the equations that define the projection of H = G Gᵀ."""
    U = P.U
    HU, diagonal = np.zeros_like(U), np.zeros(DIM)
    HU[rows], diagonal[rows] = part @ (part.T @ U[rows]), (part**2).sum(axis=1)
    rate, K, dK = np.zeros(DIM), P.R, tangent.dR
    if isinstance(P, lrpd.PPCA):
        rate += tangent.ds
        K, dK = K - P.s * np.eye(RANK), dK - tangent.ds * np.eye(RANK)
    elif isinstance(P, lrpd.FA):
        rate = tangent.dpsi

    # What is left of H must vanish along U, and in its trace (PPCA) or its diagonal (FA).
    half = tangent.dU @ K + 0.5 * U @ dK
    along = HU - half - U @ (half.T @ U) - rate[:, None] * U
    left = diagonal - 2 * (half * U).sum(axis=1) - rate
    defects = [np.abs(along).max() / np.abs(HU).max()]
    if isinstance(P, lrpd.PPCA):
        defects.append(abs(left.sum()) / diagonal.sum())
    elif isinstance(P, lrpd.FA):
        defects.append(np.abs(left).max() / diagonal.max())
    return float(np.max(defects))


def check(path: Path, order: str) -> bool:
    rng = np.random.default_rng(0)
    crossing = 2**31 // COLS
    rows = np.r_[0:300, crossing - 150 : crossing + 150, DIM - 300 : DIM]
    part = rng.standard_normal((len(rows), COLS), dtype=np.float32)
    writable = np.lib.format.open_memmap(path, "w+", np.float32, (DIM, COLS), order == "F")
    writable[rows] = part
    del writable
    G = np.load(path, mmap_mode="r")
    if G.size <= 2**31:
        sys.exit("G is too small to show anything")

    U, R = lrpd.PPCA.identity(DIM, RANK, rng=0).U, np.diag([4.0, 3.0, 2.0])
    passed = True
    for P in (lrpd.LowRank(U, R), lrpd.PPCA(U, R, 0.5), lrpd.FA(U, R, 0.5)):
        start = time.perf_counter()
        with little_room():
            tangent = P.project(lrpd.Gram(G))
        seconds = time.perf_counter() - start
        error = errors(P, tangent, rows, part.astype(np.float64))
        print(f"{G.size:,} elements, order {order}, {P!r}: error {error:.1e}, {seconds:.1f} s")
        passed &= error < 1e-9
    return passed


def main() -> None:
    for order in "CF":
        with tempfile.TemporaryDirectory() as folder:
            if not check(Path(folder) / "G.npy", order):
                sys.exit("failed: a projection is wrong")


if __name__ == "__main__":
    main()
