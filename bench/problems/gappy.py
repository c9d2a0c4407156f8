"""Simulated tables with gaps, and the usual way to fill them."""

import numpy as np


def factor_table(
    steps: int, count: int, rank: int = 5, persistence: float = 0.8, seed: int = 0
) -> np.ndarray:
    """Persistent factors of falling size, a persistent part of each series' own, and noise."""
    rng = np.random.default_rng(seed)

    def chains(width: int) -> np.ndarray:
        z = rng.standard_normal((steps, width))
        for t in range(1, steps):
            z[t] = persistence * z[t - 1] + (1 - persistence**2) ** 0.5 * z[t]
        return z

    loadings = rng.standard_normal((rank, count)) * 0.8 ** np.arange(rank)[:, None]
    own = rng.uniform(0.3, 0.7, count) * chains(count) + 0.3 * rng.standard_normal((steps, count))
    return rng.normal(0, 3, count) + chains(rank) @ loadings + own


def common_factors(
    rng: np.random.Generator,
    steps: int = 200,
    count: int = 20,
    persistence: float = 0.8,
    noise: float = 0.3,
) -> np.ndarray:
    """Three factors of one size, and white noise."""
    z = rng.standard_normal((steps, 3))
    for t in range(1, steps):
        z[t] = persistence * z[t - 1] + (1 - persistence**2) ** 0.5 * z[t]
    return z @ rng.standard_normal((3, count)) + noise * rng.standard_normal((steps, count))


def scattered(truth: np.ndarray, share: float = 0.4, seed: int = 1) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(truth.shape) < share, np.nan, truth)


def outages(truth: np.ndarray, length: int, each: int = 3, seed: int = 1) -> np.ndarray:
    ys, rng = truth.copy(), np.random.default_rng(seed)
    for series in ys.T:
        for start in rng.integers(len(ys) - length, size=each):
            series[start : start + length] = np.nan
    return ys


def gap_scores(
    truth: np.ndarray, ys: np.ndarray, means: np.ndarray, variances: np.ndarray | float = 0.0
) -> tuple[float, float]:
    """The RMSE in the gaps, and the share of them within the 95% intervals."""
    gaps = np.isnan(ys) & ~np.isnan(ys).all(axis=0)
    squares = (means - truth) ** 2
    return np.sqrt(squares[gaps].mean()), (squares <= 1.96**2 * variances)[gaps].mean()


def best_eof_error(
    truth: np.ndarray,
    ys: np.ndarray,
    ranks: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20),
    sweeps: int = 12,
) -> float:
    """Repeated truncated SVD (Beckers and Rixen 2003), at the rank that the truth favours."""
    gaps, errors = np.isnan(ys), []
    centre = np.nansum(ys, axis=0) / np.maximum((~gaps).sum(axis=0), 1)
    X = np.where(gaps, 0.0, ys - centre)
    for rank in ranks:
        for _ in range(sweeps):
            wide = X if len(X) <= X.shape[1] else X.T
            V = np.linalg.eigh(wide @ wide.T)[1][:, -rank:]
            low = V @ (V.T @ wide)
            X = np.where(gaps, low if wide is X else low.T, X)
        errors.append(gap_scores(truth, ys, X + centre)[0])
    return min(errors)
