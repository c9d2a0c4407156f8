// Woodbury's identity for a well-conditioned U K Uᵀ + diag(psi), by two Cholesky factorisations.
#pragma once

#include <optional>

#include "lrpd/rows/communicator.hpp"
#include "lrpd/rows/panel.hpp"

namespace lrpd {

// Finds the inverse as W + W U core Uᵀ W, with W = diag(precision), in one pass over U.
//
//   u                d × p
//   k, core          p × p, row-major
//   psi, precision   d
//
// Returns the log-determinant, or nothing if psi varies so widely, or the matrix so near singular,
// that this way would lose accuracy.
std::optional<double> invert(const Panel& u, const double* k, const double* psi, double* precision,
                             double* core, const Communicator& comm);

}  // namespace lrpd
