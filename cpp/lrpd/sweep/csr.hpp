// Sparse matrices.
#pragma once

#include <cstdint>

#include "lrpd/rows/index.hpp"

namespace lrpd {

// Compressed sparse rows. Indices need not be sorted or distinct.
struct Csr {
  const std::int64_t* starts = nullptr;
  const std::int32_t* indices = nullptr;
  const double* values = nullptr;
  Index rows = 0;
};

// Solves T x = b in place, or Tᵀx = b if `transposed`. b is n × cols and row-major, and T is
// triangular with this `diagonal`.
void solve_triangle(const Csr& triangle, bool is_lower, bool transposed, const double* diagonal,
                    double* b, Index cols);

}  // namespace lrpd
