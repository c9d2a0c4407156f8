"""Fills Pacific sea-surface temperature under simulated clouds, which hide 60% of each month."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import lrpd
import sst

parser = argparse.ArgumentParser(description=__doc__)
sst.add_data_option(parser)
parser.add_argument("--output", default="sst_clouds.png")
options = parser.parse_args()

truth, ys, lonlat = sst.under_clouds(options.data)
filled = lrpd.fill_gaps(ys, progress=True)

gaps, errors, deviations = np.isnan(ys), np.abs(filled.means - truth), np.sqrt(filled.variances)
rmse, covered = np.sqrt(np.mean(errors[gaps] ** 2)), np.mean((errors <= 1.96 * deviations)[gaps])
print(f"under the clouds: RMSE {rmse:.3f} °C, and the 95% intervals cover {covered:.3f}")

month = np.square(truth).sum(axis=1).argmax()
limit = np.abs(truth[month]).max()
style = {"coordinates": lonlat, "label": "°C", "cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
figure, axes = plt.subplots(2, 2, figsize=(13, 6), layout="constrained")
seen = ~gaps[month]
lrpd.plot.field(ys[month, seen], ax=axes[0, 0], **style | {"coordinates": lonlat[seen]}).set_title(
    "cloudy"
)
lrpd.plot.field(filled.means[month], ax=axes[0, 1], **style).set_title("filled")
lrpd.plot.field(truth[month], ax=axes[1, 0], **style).set_title("truth")
lrpd.plot.field(deviations[month], coordinates=lonlat, label="°C", ax=axes[1, 1]).set_title(
    "standard deviation"
)
figure.savefig(options.output, dpi=120)
print(f"wrote {options.output}")
