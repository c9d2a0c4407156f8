// Sparse matrices times tall ones.
#pragma once

#include "lrpd/sweep/csr.hpp"
#include "lrpd/tiles/panels.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

// out = matrix[range, :] · diag(weights) · x.  x: float64, contiguous rows. `weights` may be null.
void multiply_sparse(const Csr& matrix, Rows range, const double* weights, const Panel& x,
                     Target out, Prefetcher* prefetcher = nullptr);

// Asks for what `multiply_sparse` will read.
void prefetch_sparse(const Csr& matrix, Rows range, const double* weights, const Panel& x,
                     Prefetcher& prefetcher);

}  // namespace LRPD_WIDTH
}  // namespace lrpd
