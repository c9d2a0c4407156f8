// The diagonal part of the projection onto the tangent space of the FA form.
#pragma once

#include "lrpd/panel.hpp"

namespace lrpd {

// Solves (Π ∘ Π) x = b with Π = I − U Uᵀ, by conjugate gradients: one pass over U and O(d p²) for
// each iteration. A singular system gets its solution of least norm.
//
//   u           d × p, orthonormal
//   leverages   d, the diagonal of U Uᵀ
//   b           d, overwritten by the residual
//   noise       the size of the rounding errors in b, as a 2-norm; they are not fitted
//   x           d, output
//   compressed  p × p, row-major output: Uᵀ diag(x) U
//
// Returns the number of iterations.
int solve_diagonal(const Panel& u, const double* leverages, double* b, double noise, double* x,
                   double* compressed);

}  // namespace lrpd
