"""The paper's swarm, by both methods. The tests share Euler's runs of a thousand steps."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest

import lrpd
import reference
from cases import FORMS, build, every_form, orthonormal
from reference import assert_valid, dense, relative_error

pytestmark = pytest.mark.unsanitized

MODEL = lrpd.problems.swarm(200)


def start(form, rank):
    U = orthonormal(np.random.default_rng(2024), 200, rank)
    return build(form, U, 2 * np.eye(rank), np.zeros(200))


@cache
def truth(rank):
    S = (MODEL.C.T @ MODEL.C).toarray() / MODEL.N
    return reference.riccati(dense(start(lrpd.LowRank, rank)), 0 * S, np.diag(MODEL.Q), S, 10)


@cache
def eulers_error(form, rank):
    final = lrpd.solve_riccati(MODEL, start(form, rank), (0, 10), method="euler", dt=0.01).final
    assert_valid(final)
    return relative_error(dense(final), truth(rank))


def test_the_swarm_orders_the_forms_as_the_paper_does():
    errors = {(form, p): eulers_error(form, p) for form in FORMS for p in (8, 50)}
    for p in (8, 50):
        assert errors[lrpd.FA, p] < errors[lrpd.PPCA, p] < errors[lrpd.LowRank, p]
    assert errors[lrpd.PPCA, 8] < errors[lrpd.LowRank, 50]
    assert errors[lrpd.FA, 50] < 0.2


@every_form
@pytest.mark.parametrize("rank", [8, 50])
def test_the_swarm_takes_a_tenth_of_eulers_steps(form, rank):
    with pytest.warns(lrpd.AccuracyWarning) if rank == 8 else nullcontext():
        run = lrpd.solve_riccati(MODEL, start(form, rank), (0, 10))
    error = relative_error(dense(run.final), truth(rank))
    assert run.error == pytest.approx(error, rel=0.2)
    assert run.stats.steps <= 100
    assert run.stats.discarded.sum() > 0.1
    assert error <= 1.01 * eulers_error(form, rank)
