import numpy as np
import pytest
import scipy.sparse as sp

from cases import orthonormal, sparse
from lrpd._kernels import kernels
from lrpd.linalg.bases import qr, widened
from lrpd.linalg.draws import probes, uniform
from lrpd.linalg.sweep import Sweep, inner, row_dots
from lrpd.linalg.tall import hstack, tall
from lrpd.operators.explicit import kernel_csr
from reference import assert_close

LAYOUTS = {
    "c": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "float32": lambda x: x.astype(np.float32),
    "float32_fortran": lambda x: np.asfortranarray(x, np.float32),
    "gaps": lambda x: np.hstack([x, np.full_like(x, np.nan)])[:, : x.shape[1]],
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "broadcast": lambda x: np.broadcast_to(x[0], x.shape),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("d", "m", "n"),
    [
        (1, 1, 1),
        (3, 5, 2),
        (611, 1, 1),
        (611, 13, 1),
        (5003, 70, 1),
        (5003, 101, 10),
        (5003, 50, 24),
        (97, 1, 9),
        (1013, 17, 3),
        (20011, 10, 37),
        (301, 70, 33),
    ],
)
def test_a_sweep_matches_numpy(rng, layout, d, m, n):
    given, Y = LAYOUTS[layout](rng.standard_normal((d, m))), rng.standard_normal((d, n))
    X, M, w, S = given.astype(float), rng.standard_normal((m, n)), rng.random(d), sparse(rng, d, d)
    x, y = tall(given), tall(Y)
    formula = (x @ M).scaled(w) - y.scaled(2.0) + y.scaled(w).premultiplied(kernel_csr(S))
    value = w[:, None] * (X @ M) - 2 * Y + S @ (w[:, None] * Y)
    with Sweep(d) as sweep:
        stored = sweep.store(hstack([x, formula, x]))
        cross, gram = sweep.inner(x, formula), sweep.inner(x, x)
        dots, lengths = sweep.row_dots(formula, y), sweep.row_dots(x, x)
        columns = sweep.column_dots(formula, y), sweep.column_dots(x, x)
        squares = [sweep.squared_norm(part) for part in (x, formula)]
    assert_close(np.array(squares), np.array([(X * X).sum(), (value * value).sum()]), 1e-13)
    assert_close(stored, np.hstack([X, value, X]), 1e-13)
    assert_close(cross, X.T @ value, 1e-13)
    assert_close(gram, X.T @ X, 1e-13)
    assert_close(dots, (value * Y).sum(axis=1), 1e-13)
    assert_close(columns[0], (value * Y).sum(axis=0), 1e-13)
    assert_close(columns[1], (X * X).sum(axis=0), 1e-13)
    assert_close(lengths, (X * X).sum(axis=1), 1e-13)
    assert kernels.max_abs(given) == np.abs(X).max()
    assert kernels.extent(given) == (X.min(), X.max())


@pytest.mark.parametrize("m", [1, 7, 24, 121, 137, 300, 523])
@pytest.mark.parametrize("core", [np.asarray, np.tril, lambda K: np.diag(K.diagonal())])
def test_the_variances_of_factors_of_any_width(rng, m, core):
    L, K, own = rng.standard_normal((109, m)), core(rng.standard_normal((m, m))), rng.random(109)
    with Sweep(109) as sweep:
        variances = sweep.quadratic(tall(L), K, own)
    assert_close(variances, np.sum(L @ K * L, axis=1) + own, 1e-13)


@pytest.mark.parametrize(("d", "m"), [(1, 1), (611, 1), (20011, 8), (1013, 13), (301, 64)])
def test_drawn_columns_are_the_probes_of_their_seed(rng, d, m):
    x, y = (uniform(d, m, np.random.default_rng(seed)) for seed in (1, 2))
    X, Y = (probes(d, m, np.random.default_rng(seed)).array() for seed in (1, 2))
    M, S = rng.standard_normal((m, 3)), sparse(rng, d, d)
    assert np.array_equal(hstack([x, y]).array(), np.hstack([X, Y]))
    assert_close(((x - y) @ M).premultiplied(kernel_csr(S)).array(), S @ (X - Y) @ M, 1e-13)
    assert_close((x @ M[:, :1]).array(), X @ M[:, :1], 1e-13)
    assert_close(np.matmul(*qr(x)), X, 1e-13)


@pytest.mark.parametrize("plus", ["number", "vector"])
def test_row_dots_are_shifted_and_then_raised(rng, plus):
    X, Y = rng.standard_normal((2, 1013, 5))
    shift = 0.5 if plus == "number" else rng.standard_normal(1013)
    truth = (X * Y).sum(axis=1) + shift
    assert_close(row_dots(tall(X), tall(Y), shift), truth, 1e-13)
    assert_close(row_dots(tall(X), tall(Y), shift, floor=0.0), np.maximum(truth, 0.0), 1e-13)


@pytest.mark.parametrize("condition", [1, 1e3, 1e9, 1e15, np.inf])
@pytest.mark.parametrize("scale", [1e-170, 1, 1e170])
def test_qr_is_stable_at_any_condition_and_scale(rng, condition, scale):
    values = np.logspace(0, -np.log10(min(condition, 1e300)), 7)
    X = orthonormal(rng, 503, 7) * values @ orthonormal(rng, 7, 7)
    Q, T = qr(tall(scale * X))
    assert_close(Q.T @ Q, np.eye(7), 1e-13)
    assert_close(Q @ (T / scale), X, 1e-13)
    assert np.array_equal(T, np.triu(T))
    assert T.diagonal().min() >= 0


@pytest.mark.parametrize("size", [1, 1e-3, 1e-6, 1e-9, 0])
def test_widening_finds_even_faint_directions(rng, size):
    full = orthonormal(rng, 211, 8)
    V, new = full[:, :5], full[:, 5:]
    X = V @ rng.standard_normal((5, 6)) + size * new @ rng.standard_normal((3, 6))
    W = widened(tall(V), tall(X)).array()
    assert W.shape[1] == (8 if size else 5)
    assert_close(W.T @ W, np.eye(W.shape[1]), 1e-12)
    assert_close(W @ (W.T @ X), X, 1e-13)


@pytest.mark.parametrize("size", [1, 1e-1, 1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("slack", [1e-12, 1e-8])
def test_widening_keeps_within_its_slack(rng, size, slack):
    full = orthonormal(rng, 2011, 11)
    V = tall(full[:, :2])
    for new in np.split(full[:, 2:], 3, axis=1):
        X = V.array() @ rng.standard_normal((V.cols, 3)) + size * new
        V = widened(V, tall(X), slack=slack)
    W = V.array()
    assert np.abs(W.T @ W - np.eye(11)).max() < 10 * slack


@pytest.mark.parametrize("offsets", [[0], [-1, 0, 1], [-400, -1, 0, 1, 400], [-70_000, 5]])
def test_a_long_pass_over_a_stencil_repeats_to_the_bit(rng, offsets):
    d = 150_001
    S = sp.diags_array([rng.random(d - abs(k)) for k in offsets], offsets=offsets).tocsr()
    X = rng.standard_normal((d, 10))
    product = tall(X).premultiplied(kernel_csr(S))
    first = inner(tall(X), product)
    assert_close(first, X.T @ (S @ X), 1e-12)
    assert all(np.array_equal(inner(tall(X), product), first) for _ in range(4))


def test_the_kernels_refuse_mismatched_shapes():
    with pytest.raises(ValueError, match="number of rows"), Sweep(4) as sweep:
        sweep.inner(tall(np.ones((4, 2))), tall(np.ones((5, 2))))


@pytest.mark.parametrize("layout", ["c", "fortran", "float32", "gaps"])
@pytest.mark.parametrize("m", [2, 4, 7, 41, 102])
def test_narrow_products_are_right_however_they_are_folded(rng, layout, m):
    given, w = LAYOUTS[layout](rng.standard_normal((613, m))), rng.random(613)
    X, x = given.astype(float), tall(given)
    for n in range(1, 22):
        M, Y = rng.standard_normal((m, n)), rng.standard_normal((613, n))
        with Sweep(613) as sweep:
            stored, cross = sweep.store(tall(Y) + (x @ M).scaled(w)), sweep.inner(x, tall(Y))
        assert_close(stored, Y + w[:, None] * (X @ M), 1e-13)
        assert_close(cross, X.T @ Y, 1e-13)


@pytest.mark.parametrize("cols", [1, 2, 3, 9, 20])
@pytest.mark.parametrize("order", "CF")
def test_a_store_notices_an_overflow_in_any_column(cols, order):
    for column in range(cols):
        X = np.ones((37, cols))
        X[20, column] = 1e308
        with pytest.raises(FloatingPointError):
            tall(X).scaled(10.0).new_array(np.empty(X.shape, order=order))


def test_probes_are_seeded_white_noise():
    first, again, other = (probes(10**5, 6, np.random.default_rng(s)).array() for s in (0, 0, 1))
    assert np.array_equal(first, again)
    columns = np.hstack([first, np.roll(first, 1, axis=0), other, np.ones((10**5, 1))])
    assert np.abs(columns.T @ columns / 10**5 - np.eye(19)).max() < 0.02
