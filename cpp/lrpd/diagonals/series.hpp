// Kalman filters and smoothers of many separate series, each with a level x and a slope b:
// x⁺ = persistence · x + b + η, b⁺ = damping · b + ζ and y = x + v. Both have a prior mean of zero.
#pragma once

#include "lrpd/rows/index.hpp"

namespace lrpd {

struct Dynamics {
  double persistence, damping;
  double level_noise, slope_noise, white;  // the variances of η, ζ and v, the last one positive
  double level_prior, cross_prior, slope_prior;
};

// One row for each step and one column for each series, with NaN in the gaps.
struct SeriesTable {
  const double* values;
  Index steps, count;
};

// For each of the `size` candidates and each series, sums the squared standardised innovations and
// the logarithms of their variances. The first observation is left out, as its prior may be flat.
void score_series(SeriesTable table, const Dynamics* candidates, Index size, double* squares,
                  double* logs);

// The posterior means and variances of x, with one of the `dynamics` for each series.
void smooth_series(SeriesTable table, const Dynamics* dynamics, double* means, double* variances);

}  // namespace lrpd
