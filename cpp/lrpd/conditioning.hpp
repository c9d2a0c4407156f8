// A Kalman update of the two parts of L K Lᵀ + D.
#pragma once

#include <cstdint>

#include "lrpd/panel.hpp"

namespace lrpd {

// Conditions the core K on the information J. Both are symmetric, and either may be singular.
//
//   k, j    n × n, row-major
//   core    n × n, output: (K⁻¹ + J)⁻¹, in Joseph's form, which keeps a semi-definite K so
//   shrink  n × n, output: (I + K J)⁻¹
//
// Returns log det(I + K J), or NaN if the determinant is not positive.
double condition_core(const double* k, const double* j, Index n, double* core, double* shrink);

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
                          double* left, double* posterior);

}  // namespace lrpd
