"""One small object of each type that can be saved. Run it to write the files of a new version."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

import lrpd

U = np.array([[0.6, 0.0], [0.8, 0.0], [0.0, 1.0], [0.0, 0.0]])
R = np.array([[2.0, 0.5], [0.5, 1.0]])
PSI = np.array([0.1, 0.2, 0.3, 0.4])
YS = np.array([[1.0, 2.0], [np.nan, 0.5], [0.0, -1.0]])


def discrete_model():
    Q = 2 * lrpd.Gram(U) + lrpd.Diagonal(PSI) + 0.1 * lrpd.Outer(U, U) + lrpd.PPCA(U, R, 0.5)
    return lrpd.DiscreteModel(sp.diags([0.1, 0.8], [-1, 0], (4, 4)), Q, np.tri(4)[1:3], [1, 2])


def monthly():
    values = np.sin(np.arange(48.0) ** 1.5).reshape(16, 3) + np.arange(16)[:, None] % 4
    return pd.DataFrame(values, pd.date_range("2020", periods=16, freq="MS"), list("abc"))


def bent(x):
    return np.r_[x[:3] + 0.1 * x[3] * np.sin(x[:3]), x[3]]


def everything():
    gaussian = lrpd.Gaussian([1, 2, 3, 4], lrpd.FA(U, R, PSI))
    continuous = lrpd.ContinuousModel(-1.0, PSI, U.T, B=U, E=2.0)
    kf = lrpd.KalmanFilter(discrete_model(), gaussian, gate=10.0)
    kf.update(YS[0])
    kf.predict()
    frame = pd.DataFrame(YS, pd.period_range("2020-01", periods=3, freq="M"), ["b", "a"])
    C = pd.DataFrame(np.tri(4)[1:3], ["a", "b"], list("wxyz"))
    labelled = lrpd.KalmanFilter(lrpd.DiscreteModel(0.9, PSI, C, [1, 2]), gaussian)
    labelled.update(frame.iloc[0])
    nonlinear = lrpd.KalmanFilter(discrete_model(), gaussian)
    for y in YS:
        nonlinear.update(y)
        nonlinear.predict(f=bent)
    return {
        "LowRank": lrpd.LowRank(U, R),
        "PPCA": lrpd.PPCA(U, R, 0.5),
        "FA": gaussian.cov,
        "BlockFA": lrpd.BlockFA(U, R, [[2.0, 0.5], [0.5, 1.0]]),
        "Gaussian": gaussian,
        "ContinuousModel": continuous,
        "DiscreteModel": discrete_model(),
        "Solution": lrpd.solve_riccati(
            continuous, gaussian.cov, (0, 1), dt=0.5, t_eval=[0, 1], check=True
        ),
        "Regulator": lrpd.lqr(-1.0, U, 1.0, 2.0, gaussian.cov, times=[0, 1]),
        "RefinedRegulator": lrpd.lqr(-1.0, U, 1.0, 2.0, gaussian.cov, times=[0, 1], refine=True),
        "Observer": lrpd.lqe(lrpd.DiscreteModel(0.9 * np.eye(4, k=1), 1.0, U.T, 2.0)),
        "SteadyRegulator": lrpd.dlqr(0.9 * np.eye(4, k=1), U, 1.0, 2.0, gaussian.cov, S=0.1 * U),
        "Estimates": lrpd.kalman_filter(discrete_model(), gaussian, YS),
        "KalmanFilter": kf,
        "NonlinearFilter": nonlinear,
        "LabelledEstimates": lrpd.kalman_filter(labelled.model, labelled.state, frame),
        "LabelledFilter": labelled,
        "BytesGaussian": lrpd.Gaussian(pd.Series(PSI, [b"w", b"x", b"y", b"\xff"]), gaussian.cov),
        "LearnedModel": lrpd.learn_model(np.sin(np.arange(48.0) ** 1.5).reshape(12, 4), 1),
        "Imputer": lrpd.Imputer(1, period=4, bounds=(-9, None)).fit(monthly()),
        "LabelledLearnedModel": lrpd.learn_model(monthly(), 1),
        "ExactEstimates": lrpd.kalman_smoother(discrete_model(), gaussian, YS, rtol=0.01),
        "ParameterFit": lrpd.fit_parameters(
            lambda x: (lrpd.DiscreteModel(0.9, PSI, np.tri(4)[1:3], np.exp(x[0])), gaussian),
            [0],
            YS,
        ),
        "Fit": lrpd.fit_gaussian(
            lambda x: x - 1, gaussian, potential=lambda x: x @ x / 2 - sum(x), rng=0
        ),
    }


if __name__ == "__main__":
    for name, obj in everything().items():
        lrpd.save(Path(sys.argv[1]) / f"{name}.npz", obj)
