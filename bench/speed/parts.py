"""The parts of the benchmark: which cases each one times, and the ratio that each aims for."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from measuring import isolation
from speed import cases, small_cases
from speed.cases import Case

MILLION = 10**6
PAPER = MILLION, 10, 100  # d, p and r
ISOTROPIC = "low rank", "PPCA"

Goals = Iterator[tuple[Case, float | None]]


class Part(NamedTuple):
    title: str
    goals: Callable[[], Goals]
    rounds: int = 3
    env: isolation.Environment | None = None


def table() -> Goals:
    for form in ISOTROPIC:
        yield cases.projection(form, *PAPER), 5.0
    yield cases.projection("FA", *PAPER), 10.0
    yield cases.fa_beside_ppca(*PAPER), 1 / 2


def threads() -> Goals:
    for form in (*ISOTROPIC, "FA"):
        yield cases.beside_one_thread(form, *PAPER), 1.6


def isotropic(goal: float | None, layout: str = "C") -> Goals:
    for form in ISOTROPIC:
        yield cases.projection(form, *PAPER, layout), goal


def layouts() -> Goals:
    yield from isotropic(3.5, "Fortran")
    yield from isotropic(None, "float32")


def shapes() -> Goals:
    for dim, rank, width in [
        (10**4, 10, 100),
        (10**5, 10, 100),
        (10**7, 3, 17),
        (MILLION, 1, 100),
        (MILLION, 3, 17),
        (MILLION, 23, 61),
        (MILLION, 32, 100),
        (10**5, 128, 200),
        (MILLION, 50, 100),
    ]:
        yield cases.projection("PPCA", dim, rank, width), 2.0 if rank < 32 else 1.2
    yield cases.fa_beside_ppca(MILLION, 50, 100), 1 / 3


def steps() -> Goals:
    yield cases.euler_step(MILLION, 10), 4.0
    for step in (cases.default_step, cases.filtering_step, cases.sampled_step):
        yield step(MILLION, 10), None


def algebra() -> Goals:
    yield cases.algebra("FA and solve", MILLION, 10), 1.5
    for operation in ("solve again", "P @ x", "diagonal"):
        yield cases.algebra(operation, MILLION, 10), None
    for operation in ("Gaussian of L and logpdf", "Gaussian of U and logpdf"):
        yield cases.beside_torch(operation, MILLION, 10), 4.0
    yield cases.beside_torch("sample", MILLION, 10), 1.0


def beside_jax() -> Goals:
    from speed import jax_peers

    yield jax_peers.projection(*PAPER), 3.0
    for case in (jax_peers.solve, jax_peers.euler_step, jax_peers.filtering_step):
        yield case(MILLION, 10), 3.0


def small() -> Goals:
    dim, rank, goal = 200, 10, 1 / 1.5
    yield cases.projection("PPCA", 100, rank, 100), None
    for form in (*ISOTROPIC, "FA"):
        yield cases.projection(form, dim, rank, 100), goal
    for operation in ("FA and solve", "Gaussian and logpdf", "solve again", "P @ x", "diagonal"):
        yield cases.algebra(operation, dim, rank), goal
    for step in (cases.euler_step, cases.default_step, cases.filtering_step, cases.sampled_step):
        yield step(dim, rank), goal
    for group in (small_cases.conversions, small_cases.geometry, small_cases.gaussians):
        for case in group(dim, rank):
            yield case, goal


PARTS = {
    "table": Part("Projection at the paper's shape", table, rounds=7),
    "threads": Part("All threads beside one", threads, rounds=5),
    "serial": Part("One thread on both sides", lambda: isotropic(None), env=isolation.threads(1)),
    "avx2": Part("AVX2 forced", lambda: isotropic(3.0), 5, {"LRPD_SIMD": "avx2"}),
    "layouts": Part("Projection for other layouts of G", layouts, rounds=5),
    "shapes": Part("Projection at other shapes", shapes),
    "steps": Part("Steps of the Riccati solvers, the filter and Stein's method", steps, rounds=5),
    "algebra": Part("Solves, densities and samples", algebra, rounds=5),
    "jax": Part("A projection, a solve and two steps, beside JAX", beside_jax, rounds=5),
    "small": Part("Small problems", small, rounds=5),
}
