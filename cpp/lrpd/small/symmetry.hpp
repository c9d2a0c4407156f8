// A square matrix beside its transpose.
#pragma once

#include "lrpd/rows/panel.hpp"

namespace lrpd {

// Returns the largest entry of matrix − matrixᵀ over the largest of their mean, or NaN if any entry
// is not finite. Unless it is null, the row-major `out` gets that mean; it may be the matrix
// itself.
double symmetrize(Panel matrix, double* out);

}  // namespace lrpd
