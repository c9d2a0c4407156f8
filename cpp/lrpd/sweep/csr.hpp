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

// Solves T x = b in place, for a row-major n × cols b and a triangular T with this `diagonal`.
void solve_triangle(const Csr& triangle, bool is_lower, const double* diagonal, double* b,
                    Index cols);

}  // namespace lrpd
