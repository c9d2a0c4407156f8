"""The noise behind the simulated errors, and what is made of their squares."""

import numpy as np
import pytest

import lrpd
from cases import definite_matrices, kinds
from lrpd.filtering.calibration.statistics import VarianceTest
from lrpd.filtering.model import PreparedModel
from lrpd.filtering.predict.noise import noise_of
from reference import assert_close, discretized


def assert_drawn_from(columns, covariance):
    units = np.sqrt(covariance.diagonal())
    error = (columns @ columns.T / columns.shape[1] - covariance) / units / units[:, None]
    assert np.abs(error).max() < 0.03 + 6.0 / columns.shape[1] ** 0.5


@pytest.mark.parametrize("kind", [*kinds(definite_matrices), "wide"])
def test_noise_has_its_covariance(rng, kind):
    G = rng.standard_normal((80, 140))
    given, matrix = (definite_matrices(rng, 80) | {"wide": (lrpd.Gram(G), G @ G.T)})[kind]
    Q = lrpd.DiscreteModel(Q=given)._matrices.at("Q", 0, 80)
    assert_drawn_from(noise_of(Q, 80, 2).sampler(10_000, rng).array(), matrix)


@pytest.mark.unsanitized
@pytest.mark.parametrize("interval", [1e-5, 1e-2])
def test_the_noise_of_a_stiff_interval(rng, interval):
    model = lrpd.ContinuousModel(lrpd.problems.heat(70).A, 1.0)
    transition = PreparedModel(model, 70, 2, 1.0).transition(0.0, interval)
    truth = discretized(model.A.toarray(), np.eye(70), np.zeros((70, 1)), interval)[1]
    assert_drawn_from(transition.noise(70, 4_000, rng).array(), truth)


@pytest.mark.parametrize("count", [8, 13, 64])
def test_right_variances_are_not_rejected_and_hardly_changed(rng, count):
    stated = 10.0 ** rng.uniform(-50, 50, 20_000)
    comparison = VarianceTest(rng.standard_normal((20_000, count)) * stated[:, None] ** 0.5, stated)
    assert not comparison.rejects
    assert np.abs(np.log(comparison.variances() / stated)).mean() < 0.1


@pytest.mark.parametrize("wrong", [0.0, 1e-9, 1e-2, 1e2, 1e9])
def test_one_wrong_variance_is_found_among_many(rng, wrong):
    errors, stated = rng.standard_normal((300, 64)), np.ones(300)
    stated[7] = wrong
    comparison = VarianceTest(errors, stated)
    assert comparison.rejects
    assert_close(comparison.variances(), np.ones(300), 0.5)
