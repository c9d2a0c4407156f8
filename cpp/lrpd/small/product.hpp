// What Eigen does more slowly than the tiles, on matrices of about p × p. Results are row-major.
#pragma once

#include "lrpd/rows/panel.hpp"

namespace lrpd {

// out = a · b, for a float64 a.
void multiply_small(const Panel& a, const Panel& b, double* out);

enum class Triangle { kLower, kUnitLower, kUpper };

// out = T⁻¹ b, where T is that part of the square `matrix`.
void substitute(const Panel& matrix, Triangle part, const Panel& b, double* out);

// The largest absolute value, or NaN if any is not finite.
double largest_entry(const double* values, Index count);

}  // namespace lrpd
