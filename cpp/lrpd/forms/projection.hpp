// The diagonal part of the projection onto the tangent space of the FA form.
#pragma once

#include "lrpd/rows/communicator.hpp"
#include "lrpd/rows/panel.hpp"

namespace lrpd {

// Solves (Π ∘ Π) x = b with Π = I − U Uᵀ, by conjugate gradients: one pass over U and O(d p²) for
// each iteration. A singular system gets its solution of least norm.
//
//   u           d × p, orthonormal
//   leverages   d, the diagonal of U Uᵀ
//   diagonal    d, and
//   inside      d, overwritten: b = diagonal − 2 inside + diag(U core Uᵀ), whose rounding errors
//               are not fitted
//   core        p × p, row-major
//   work        d
//   x           d, output
//   compressed  p × p, row-major output: Uᵀ diag(x) U
//
// Returns the number of iterations.
int solve_diagonal(const Panel& u, const double* leverages, const double* diagonal, double* inside,
                   const double* core, double* work, double* x, double* compressed,
                   const Communicator& comm);

}  // namespace lrpd
