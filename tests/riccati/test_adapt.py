import numpy as np
import pytest

import lrpd
import reference
from cases import build, every_form, invertible_forms, orthonormal
from reference import dense, relative_error

EYE = np.eye(100)


@invertible_forms
@pytest.mark.parametrize("rank", [1, 30, 100])
def test_the_rank_becomes_what_the_solution_needs(rng, form, rank):
    C = rng.standard_normal((5, 100))
    model, P0 = lrpd.ContinuousModel(-0.1, 1.0, C), form.identity(100, rank, rng=0)
    run = lrpd.solve_riccati(model, P0, (0, 10), adapt=lrpd.Adapt(1e-3))
    truth = reference.riccati(EYE, -0.1 * EYE, EYE, C.T @ C, 10)
    assert relative_error(dense(run.final), truth) < 1e-3
    assert run.final.rank == run.stats.rank[-1] == 5


@every_form
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_the_error_follows_the_tolerance(rng, form, tol):
    A, G = lrpd.problems.heat(60).A / 10, rng.standard_normal((60, 2))
    truth = reference.riccati(0 * A.toarray(), A.toarray(), G @ G.T, 0 * A.toarray(), 1)
    P0 = build(form, orthonormal(rng, 60, 1), np.zeros((1, 1)), np.zeros(60))
    model = lrpd.ContinuousModel(A, lrpd.Gram(G))
    final = lrpd.solve_riccati(model, P0, (0, 1), rtol=tol, adapt=lrpd.Adapt(tol)).final
    assert relative_error(dense(final), truth) < 2 * tol
    assert final.rank < 25


def test_a_loss_that_is_spread_over_every_direction_is_reported(rng):
    q = rng.uniform(0, 2, 5000)
    model, P0 = lrpd.ContinuousModel(Q=q), lrpd.PPCA.identity(5000, 2, 0.0, rng=0)
    with pytest.warns(lrpd.AccuracyWarning, match="max_rank=4"):
        run = lrpd.solve_riccati(model, P0, (0, 1), dt=1.0, adapt=lrpd.Adapt(0.05, max_rank=4))
    assert run.final.rank == 4
    assert run.stats.discarded[0] == pytest.approx(q.std() / q.mean(), rel=0.1)


def test_a_non_isotropic_diagonal_brings_in_fa(rng):
    q = rng.uniform(0.1, 3, 300)
    adapt = lrpd.Adapt(1e-3, max_rank=10, switch_form=True)
    P0 = lrpd.PPCA.identity(300, 2, rng=0)
    run = lrpd.solve_riccati(lrpd.ContinuousModel(-1.0, q), P0, (0, 10), adapt=adapt)
    assert set(run.stats.form) == {"FA"}
    assert relative_error(dense(run.final), np.diag(q / 2)) < 2e-3


def test_an_isotropic_diagonal_brings_back_ppca(rng):
    P0 = lrpd.FA(orthonormal(rng, 300, 2), 1.0, rng.uniform(0.1, 3, 300))
    adapt = lrpd.Adapt(1e-3, switch_form=True)
    run = lrpd.solve_riccati(lrpd.ContinuousModel(-1.0, 2.0), P0, (0, 20), dt=1.0, adapt=adapt)
    assert (run.stats.form[0], run.stats.form[-1]) == ("FA", "PPCA")
    assert np.count_nonzero(run.stats.form[1:] != run.stats.form[:-1]) == 1
    assert relative_error(dense(run.final), np.eye(300)) < 1e-3


@pytest.mark.parametrize(
    ("options", "name"),
    [({"tol": 0}, "tol"), ({"tol": 2}, "tol"), ({"tol": 0.1, "max_rank": 0}, "max_rank")],
)
def test_bad_options_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        lrpd.Adapt(**options)
