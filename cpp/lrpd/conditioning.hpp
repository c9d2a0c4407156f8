// The small algebra of a Kalman update.
#pragma once

#include "lrpd/tiles/simd.hpp"

namespace lrpd {

// Conditions the core K on the information J. Both are symmetric, and either may be singular.
//
//   k, j    n × n, row-major
//   core    n × n, output: (K⁻¹ + J)⁻¹, in Joseph's form, which keeps a semi-definite K so
//   shrink  n × n, output: (I + K J)⁻¹
//
// Returns log det(I + K J), or NaN if the determinant is not positive.
double condition_core(const double* k, const double* j, Index n, double* core, double* shrink);

}  // namespace lrpd
