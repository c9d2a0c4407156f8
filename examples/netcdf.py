"""From a NetCDF file with gaps to a smoothed one with labels, and a map. Needs netCDF4 too."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import lrpd

rng = np.random.default_rng(0)
days = np.arange("2024-01-01", "2024-03-01", dtype="datetime64[D]").astype("datetime64[ns]")
lat, lon = np.linspace(-1, 1, 30), np.linspace(0, 3, 40)
waves = np.array([np.outer(np.cos(n * lat), f(n * lon)) for n in (1, 2) for f in (np.sin, np.cos)])
weights = np.cumsum(0.3 * rng.standard_normal((len(days), len(waves))), axis=0)
truth = xr.DataArray(np.tensordot(weights, waves, 1), {"time": days, "lat": lat, "lon": lon})
noisy = truth + rng.standard_normal(truth.shape)
noisy.where(rng.random(truth.shape) < 0.2).rename("height").to_netcdf("gaps.nc")

patterns = waves.reshape(len(waves), -1).T
model = lrpd.DiscreteModel(F=1.0, Q=0.3**2 * lrpd.Gram(patterns), C=1.0, N=1.0)
prior = lrpd.Gaussian(0.0, lrpd.FA.from_factor(patterns, 1e-6))
with xr.open_dataset("gaps.nc") as file:
    smoothed = lrpd.kalman_smoother(model, prior, file["height"]).to_xarray()
smoothed.to_netcdf("smoothed.nc")
smoothed["mean"].sel(time="2024-02-01").plot()
plt.savefig("netcdf.png")
