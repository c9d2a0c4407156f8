import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
import reference
from cases import covariance, every_form, sparse
from reference import assert_close, dense


def euler(model, P0, end, dt, **options):
    return lrpd.solve_riccati(model, P0, (0, end), method="euler", dt=dt, **options)


@every_form
def test_it_is_the_scheme_of_the_paper(rng, form):
    A, C, G = sparse(rng, 47, 47) / 4, sparse(rng, 47, 47, 2) / 4, rng.standard_normal((47, 6)) / 4
    model = lrpd.ContinuousModel(A, lrpd.Gram(G) + lrpd.Diagonal(np.ones(47)), C, 2.0)
    P0 = covariance(form, rng, 47, 4)
    truth = reference.euler(
        P0, A.toarray(), G @ G.T + np.eye(47), (C.T @ C).toarray() / 2, 0.01, 20
    )
    assert_close(dense(euler(model, P0, 0.2, 0.01).final), dense(truth))


def test_outputs_and_horizon_are_met_exactly():
    model, P0 = lrpd.ContinuousModel(Q=1.0), lrpd.PPCA.identity(5, 1, rng=0)
    run = euler(model, P0, 1.0, 0.3, t_eval=[0, 0.45, 0.45, 0.9])
    assert run.t.tolist() == [0, 0.45, 0.45, 0.9]
    assert [P.s for P in run.covariances] == pytest.approx([1, 1.45, 1.45, 1.9])
    assert run.final.s == pytest.approx(2)
    assert run.stats.t == pytest.approx([0.3, 0.45, 0.6, 0.9, 1.0])
    assert euler(model, P0, 1.0, 0.1).stats.steps == 10
    assert euler(model, P0, 0.0, 0.1).final is P0


@every_form
@pytest.mark.parametrize("case", ["stiff", "diffuse", "unstable"])
def test_a_blow_up_keeps_the_last_good_state(rng, form, case):
    heat = 1e3 * sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (30, 30))
    model = {
        "stiff": lrpd.ContinuousModel(heat, 1.0),
        "diffuse": lrpd.ContinuousModel(Q=1.0, C=1.0, N=1e-6),
        "unstable": lrpd.ContinuousModel(40.0),
    }[case]
    with pytest.raises(lrpd.IntegrationError, match="lower dt") as caught:
        euler(model, covariance(form, rng, 30, 3), 20, 0.01)
    final = caught.value.partial.final
    assert np.isfinite(final.diagonal()).all()
    assert caught.value.partial.t[-1] < 20


def test_progress_shows_a_bar(capsys):
    euler(lrpd.ContinuousModel(Q=1.0), lrpd.PPCA.identity(5, 1), 1.0, 0.1, progress=True)
    assert "100%" in capsys.readouterr().err


def test_projection_and_retraction_integrate_another_equation(rng):
    G = rng.standard_normal((30, 3))
    P = lrpd.FA.from_factor(G, 1.0)
    for _ in range(100):
        P = P.retract(P.project(lrpd.Gram(G) + lrpd.Diagonal(P.diagonal()) - 2 * P), 0.01)
    decay = 2 - np.eye(30)
    limit = G @ G.T / decay
    assert_close(dense(P), limit + (G @ G.T + np.eye(30) - limit) * np.exp(-decay), 0.01)
