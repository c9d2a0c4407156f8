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

// Solves L U x = b in place, for a row-major n × cols b. L = I + lower and
// U = diag(pivots) + upper, where `lower` and `upper` are strictly triangular.
void solve_triangles(const Csr& lower, const Csr& upper, const double* pivots, double* b,
                     Index cols);

}  // namespace lrpd
