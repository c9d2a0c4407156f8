// A Kalman update of the diagonal part of L K Lᵀ + D.
#pragma once

#include <cstdint>

#include "lrpd/rows/communicator.hpp"
#include "lrpd/rows/panel.hpp"

namespace lrpd {

// y[i] = gains[i] · x[cells[i]], with the variance noise[i]. The cells are distinct.
struct Points {
  const std::int32_t* cells;
  const double* gains;
  const double* noise;
  Index count;
};

// Conditions the diagonal D on such sensors, with W = C D Cᵀ + N.
//
//   diagonal   d × 1
//   precision  count, output: the diagonal of W⁻¹
//   left       d, output: the share of each entry of D that remains
//   posterior  d, output: what remains
//
// Returns log det W, which is NaN if W is singular and infinite if W overflows.
double condition_diagonal(const Panel& diagonal, const Points& sensors, double* precision,
                          double* left, double* posterior, const Communicator& comm);

}  // namespace lrpd
