"""The mathematics of `numpy_peers.py` and `filter_step.py` under `jax.jit`, in float64.

A sparse product is a gather over rows padded to one length, which XLA can fuse with what follows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lrpd
from speed import cases, filter_step
from speed.cases import Case

jax.config.update("jax_enable_x64", True)

Padded = tuple[Any, Any]  # the columns and the values of each row


def padded(matrix: Any) -> Padded:
    lengths = np.diff(matrix.indptr)
    used = np.arange(lengths.max()) < lengths[:, None]
    columns, values = np.zeros(used.shape, np.int32), np.zeros(used.shape)
    columns[used], values[used] = matrix.indices, matrix.data
    return jnp.asarray(columns.T), jnp.asarray(values.T)


def times(matrix: Padded, X: Any) -> Any:
    rows = (X.at[columns].get(mode="promise_in_bounds") for columns in matrix[0])
    return sum(values[:, None] * row for values, row in zip(matrix[1], rows, strict=True))


def on_device(function: Any, *arguments: Any) -> Any:
    moved = jax.tree.map(jnp.asarray, arguments)
    return lambda: jax.tree.map(np.asarray, function(*moved))


@jax.jit
def project(G: Any, U: Any, R: Any, s: float) -> tuple[Any, ...]:
    dim, rank = U.shape
    M = G.T @ U
    dR, inverse = M.T @ M, jnp.linalg.inv(R - s * jnp.eye(rank))
    return G @ (M @ inverse) - U @ (dR @ inverse), dR, (jnp.vdot(G, G) - dR.trace()) / (dim - rank)


@jax.jit
def woodbury(U: Any, R: Any, psi: Any, b: Any) -> Any:
    capacitance = jnp.linalg.inv(R) + U.T @ (U / psi[:, None])
    return (b - U @ jnp.linalg.solve(capacitance, (b / psi) @ U)) / psi


def euler(model: tuple[Any, ...], U: Any, R: Any, s: Any) -> tuple[Any, ...]:
    """S is its diagonal, plus for each sensor an entry at (own, seen) and one at (seen, own)."""
    (q, diagonal, seen, coupling), (dim, rank), h = model, U.shape, cases.EULER_STEP
    SU = (diagonal[:, None] * U + coupling * U[seen]).at[seen].add(coupling * U)
    QU = q[:, None] * U
    noise, gain = U.T @ QU, U.T @ SU
    values, vectors = jnp.linalg.eigh(R)
    reach = (vectors * (h / (values - s))) @ vectors.T
    X = U @ (jnp.eye(rank) - (noise - s * gain @ R) @ reach) + QU @ reach - SU @ (s * R @ reach)
    root, inverse_root = vectors * jnp.sqrt(values), vectors / jnp.sqrt(values)
    rates, axes = jnp.linalg.eigh(inverse_root.T @ (noise - R @ gain @ R) @ inverse_root)
    half = root @ (axes * jnp.exp(0.5 * h * rates))
    outside = q.sum() - noise.trace() - s * s * (diagonal.sum() - gain.trace())
    U = X @ jnp.linalg.inv(jnp.linalg.cholesky(X.T @ X)).T
    return U, half @ half.T, s + h * outside / (dim - rank)


def plain_step(model: tuple[Any, ...], mean: Any, L: Any, K: Any, D: Any) -> tuple[Any, ...]:
    (F, cells, y), Q, N = model, filter_step.Q, filter_step.N
    moved, spread = times(F, L), times((F[0], F[1] ** 2), D[:, None])[:, 0]
    before, after = L.T @ (L / D[:, None]), moved.T @ (moved / spread[:, None])
    change = jnp.linalg.inv(before) - jnp.linalg.inv(after)
    mean, L, K = times(F, mean[:, None])[:, 0], moved, K + change
    D = spread - ((L @ change) * L).sum(axis=1) + Q

    H, precision, innovation = L[cells], 1 / (D[cells] + N), y - mean[cells]
    weighted = H * precision[:, None]
    K = jnp.linalg.solve(jnp.eye(len(K)) + K @ (H.T @ weighted), K)
    latent = K @ (innovation @ weighted)
    mean = (mean + L @ latent).at[cells].add(D[cells] * precision * (innovation - H @ latent))
    L, D = L.at[cells].set(N * weighted), D.at[cells].multiply(N * precision)
    return mean, L, K, D, ((L @ K) * L).sum(axis=1) + D


def projection(dim: int, rank: int, width: int) -> Case:
    G, (U, R, _) = cases.factor(dim, width, "C"), cases.parts(dim, rank)
    case = cases.projection("PPCA", dim, rank, width)
    return case._replace(peer=on_device(project, G, U, R, 1.0), peer_name="JAX")


def solve(dim: int, rank: int) -> Case:
    x = np.random.default_rng(2).standard_normal((2, dim))[1]
    peer = on_device(woodbury, *cases.parts(dim, rank), x)
    return cases.algebra("FA and solve", dim, rank)._replace(peer=peer, peer_name="JAX")


def euler_step(dim: int, rank: int) -> Case:
    swarm, (U, R, _) = lrpd.problems.swarm(dim), cases.parts(dim, rank)
    entries, S = swarm.C[:dim].tocoo(), swarm.C.T @ swarm.C / swarm.N
    model = swarm.Q, S.diagonal(), entries.col[entries.data > 0], -1.0 / swarm.N
    model, state = jax.tree.map(jnp.asarray, (model, (U, R, 1.0)))
    step = jax.jit(euler, donate_argnums=1)

    def peer() -> tuple[Any, ...]:
        nonlocal state
        state = jax.block_until_ready(step(model, *state))
        return state

    peer()  # as ours has taken a step
    return cases.euler_step(dim, rank)._replace(peer=peer, peer_name="JAX")


def filtering_step(dim: int, rank: int) -> Case:
    given, prior, y = filter_step.problem(dim, rank)
    model, P = (padded(given.F), jnp.asarray(given.C.indices), jnp.asarray(y)), prior.cov
    state = jax.tree.map(jnp.array, [prior.mean, P.U, P.R, P.psi])
    step = jax.jit(plain_step, donate_argnums=(1, 2, 4))

    def peer() -> tuple[Any, Any]:
        *state[:], variances = jax.block_until_ready(step(model, *state))
        return state[0], variances

    return cases.filtering_step(dim, rank)._replace(peer=peer, peer_name="JAX")
