// What Eigen does more slowly than the tiles, on matrices of about p × p. They are row-major.
#pragma once

#include "lrpd/rows/panel.hpp"

namespace lrpd {

// out = a · b, for float64 matrices.
void multiply_small(const Panel& a, const Panel& b, double* out);

// out = L⁻¹ for a lower triangular n × n matrix.
void invert_lower(const double* lower, Index n, double* out);

}  // namespace lrpd
