"""The operations that are timed, each with its peer and with the work that it cannot avoid."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

import lrpd
from lrpd.diagonals.diagonal import as_diag
from lrpd.models.equation import Equations
from lrpd.riccati.euler import Euler
from measuring.errors import difference, in_deviations
from measuring.timing import Call
from speed import filter_step, inference_step, numpy_peers, riccati_step

Array = np.ndarray
EULER_STEP = 0.01


class Case(NamedTuple):
    operation: str
    shape: str
    ours: Call
    peer: Call
    traffic: float  # bytes that must be read or written
    products: float  # multiply-adds that must be done
    peer_name: str = "NumPy"
    disagreement: Callable[[Any, Any], float] | None = difference  # None for another operation
    tolerance: float = 1e-9


@lru_cache(maxsize=1)
def factor(dim: int, width: int, layout: str) -> Array:
    rng = np.random.default_rng(1)
    if layout == "Fortran":
        return rng.standard_normal((width, dim)).T
    return rng.standard_normal((dim, width), np.float32 if layout == "float32" else np.float64)


@lru_cache(maxsize=1)
def parts(dim: int, rank: int) -> tuple[Array, Array, Array]:
    """U, a full R with eigenvalues from 3 to 4, and psi."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((rank, rank)))[0]
    R = (axes * np.linspace(3.0, 4.0, rank)) @ axes.T
    return lrpd.PPCA.identity(dim, rank, rng=rng).U, R, rng.uniform(0.5, 2.0, dim)


def projection(form: str, dim: int, rank: int, width: int, layout: str = "C") -> Case:
    """Each call starts from a covariance that has factored nothing yet, as the peer does."""
    G, (U, R, psi) = factor(dim, width, layout), parts(dim, rank)
    kind, base, rate, peer = {
        "low rank": (lrpd.LowRank, 0.0, [], partial(numpy_peers.project_isotropic, G, U, R, None)),
        "PPCA": (lrpd.PPCA, 1.0, ["ds"], partial(numpy_peers.project_isotropic, G, U, R, 1.0)),
        "FA": (lrpd.FA, psi, ["dpsi"], partial(numpy_peers.project_fa, G, U, R)),
    }[form]

    def ours() -> tuple[Any, ...]:
        tangent = kind._trusted(U, R, as_diag(base)).project(lrpd.Gram(G))
        return tangent.dU, tangent.dR, *(getattr(tangent, name) for name in rate)

    shape = f"d={dim:,} p={rank} r={width}" + ("" if layout == "C" else f" {layout}")
    work = 2 * G.nbytes + 3 * U.nbytes, dim * rank * (2 * width + rank)
    return Case(f"project, {form}", shape, ours, peer, *work)


def fa_beside_ppca(dim: int, rank: int, width: int) -> Case:
    fa, ppca = (projection(form, dim, rank, width) for form in ("FA", "PPCA"))
    return fa._replace(peer=ppca.ours, peer_name="own PPCA", disagreement=None)


def beside_one_thread(form: str, dim: int, rank: int, width: int) -> Case:
    from threadpoolctl import ThreadpoolController

    case, pools = projection(form, dim, rank, width), ThreadpoolController()
    return case._replace(peer=pools.wrap(limits=1)(case.ours), peer_name="own, 1 thread")


def euler_step(dim: int, rank: int) -> Case:
    model, (U, R, _) = lrpd.problems.swarm(dim), parts(dim, rank)
    P, twin = lrpd.PPCA(U, R, 1.0), numpy_peers.EulerSwarm(model.Q, model.C, model.N, U, R, 1.0)
    stepper = Euler(Equations(partial(model._matrices.equation, dim=dim), vary=False))

    def ours() -> tuple[Array, Array, float]:
        nonlocal P
        P = stepper.step(0.0, P, EULER_STEP).state
        return P.U, P.R, P.s

    peer = partial(twin.step, EULER_STEP)
    ours(), peer()  # the first step also assembles the equation
    work = 3 * U.nbytes + 12 * twin.S.nnz + 12 * dim, rank * (twin.S.nnz + 5 * dim * rank)
    return Case("Euler step, PPCA", f"d={dim:,} p={rank}", ours, peer, *work)


def default_step(dim: int, rank: int) -> Case:
    """The sides draw different probes. A direction that one misses changes s by about 1 / d."""
    widest = 3 * rank + 6
    work = 8 * dim * (3 * widest + 2 * rank), dim * widest * (2 * widest + rank)
    sides = riccati_step.case(dim, rank)
    return Case("default step, PPCA", f"d={dim:,} p={rank}", *sides, *work, tolerance=2 / dim)


def filtering_step(dim: int, rank: int) -> Case:
    work = 8 * dim * (4 * rank + 16), dim * rank * (3 * rank + 5)
    sides = filter_step.case(dim, rank)
    shape = f"d={round(dim**0.5) ** 2:,} p={rank}"
    return Case("plain filter step, FA", shape, *sides, *work, tolerance=1e-7)


def sampled_step(dim: int, rank: int) -> Case:
    count = inference_step.SAMPLES
    work = 8 * dim * (6 * count + 3 * rank), dim * rank * (5 * count + 2 * rank)
    sides = inference_step.case(dim, rank)
    return Case("stein step, PPCA", f"d={dim:,} p={rank}", *sides, *work)


def algebra(operation: str, dim: int, rank: int) -> Case:
    """A call on an FA."""
    U, R, psi = parts(dim, rank)
    mean, x = np.random.default_rng(2).standard_normal((2, dim))
    P, twin = lrpd.FA(U, R, psi), numpy_peers.Woodbury(U, R, psi)
    # The last two numbers count the passes over U, and the multiply-adds for each of its entries.
    ours, peer, passes, products = {
        "FA and solve": (
            lambda: lrpd.FA(U, R, psi).solve(x),
            lambda: numpy_peers.Woodbury(U, R, psi).solve(x),
            2,
            rank / 2 + 2,
        ),
        "Gaussian and logpdf": (
            lambda: lrpd.Gaussian(mean, lrpd.FA(U, R, psi)).logpdf(x),
            lambda: numpy_peers.Woodbury(U, R, psi).logpdf(mean, x),
            1,
            rank / 2 + 1,
        ),
        "solve again": (lambda: P.solve(x), lambda: twin.solve(x), 2, 2),
        "P @ x": (lambda: P @ x, lambda: U @ (R @ (x @ U)) + psi * x, 2, 2),
        "diagonal": (P.diagonal, lambda: numpy_peers.row_dots(U @ R, U) + psi, 1, rank / 2),
    }[operation]
    work = passes * U.nbytes + 16 * dim, products * U.size
    return Case(operation, f"d={dim:,} p={rank}", ours, peer, *work)


def beside_torch(operation: str, dim: int, rank: int, draws: int = 4) -> Case:
    import torch

    U, R, psi = parts(dim, rank)
    L = U @ np.linalg.cholesky(dim * R)
    mean, x = np.random.default_rng(2).standard_normal((2, dim))
    point, *tensors = map(torch.tensor, (x, mean, L, psi))
    their_normal = partial(torch.distributions.LowRankMultivariateNormal, *tensors)

    def our_normal() -> lrpd.Gaussian:
        from_factor = operation != "Gaussian of U and logpdf"
        cov = lrpd.FA.from_factor(L, psi) if from_factor else lrpd.FA(U, dim * R, psi)
        return lrpd.Gaussian(mean, cov)

    shape = f"d={dim:,} p={rank}"
    if operation.endswith("logpdf"):
        sides = lambda: our_normal().logpdf(x), lambda: their_normal().log_prob(point).item()
        return Case(operation, shape, *sides, L.nbytes + 24 * dim, L.size * rank / 2, "PyTorch")

    ours, theirs, rng = our_normal(), their_normal(), np.random.default_rng(3)

    sides = lambda: ours.sample(draws, rng=rng), lambda: theirs.sample((draws,)).numpy()
    work = L.nbytes + 8 * dim * draws, L.size * draws
    return Case(
        f"sample({draws})", shape, *sides, *work, "PyTorch", partial(in_deviations, ours), 6.0
    )
