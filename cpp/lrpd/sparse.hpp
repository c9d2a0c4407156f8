// Sparse matrices times tall ones.
#pragma once

#include <cstdint>

#include "lrpd/panel.hpp"

namespace lrpd {

// Compressed sparse rows. Indices need not be sorted or distinct.
struct Csr {
  const std::int64_t* starts = nullptr;
  const std::int32_t* indices = nullptr;
  const double* values = nullptr;
  Index rows = 0;
};

// out = matrix[range, :] · diag(weights) · x.  x: float64, contiguous rows. `weights` may be null.
void multiply_sparse(const Csr& matrix, Rows range, const double* weights, const Panel& x,
                     Target out, Prefetcher* prefetcher = nullptr);

// Asks for what `multiply_sparse` will read.
void prefetch_sparse(const Csr& matrix, Rows range, const double* weights, const Panel& x,
                     Prefetcher& prefetcher);

// Solves L U x = b in place, for a row-major n × cols b. L = I + lower and
// U = diag(pivots) + upper, where `lower` and `upper` are strictly triangular.
void solve_triangles(const Csr& lower, const Csr& upper, const double* pivots, double* b,
                     Index cols);

}  // namespace lrpd
