// Products with a diagonal plus a low-rank matrix. By Woodbury's identity the inverse of such a
// matrix is another one, so this kernel both multiplies and solves.
#pragma once

#include "lrpd/rows/communicator.hpp"
#include "lrpd/rows/panel.hpp"

namespace lrpd {

// scale · diag(diagonal) + W L M Lᵀ W, where W = diag(weights). A null vector stands for ones.
struct DiagonalPlusLowRank {
  double scale;
  const double* diagonal;  // d
  const double* weights;   // d
  Panel factor;            // L: d × p
  Panel core;              // M: p × p, float64
};

// out = matrix · x, for a d × m x, in two passes and O(d p m). Returns whether `out` is finite.
bool apply(const DiagonalPlusLowRank& matrix, const Panel& x, Output out, const Communicator& comm);

// out[j] = (x[j] − centre)ᵀ · matrix · (x[j] − centre) for the n rows of x, n × d, in O(n d p). A
// few dozen rows share one pass.
void quadratic_form(const DiagonalPlusLowRank& matrix, const Panel& x, const double* centre,
                    double* out, const Communicator& comm);

}  // namespace lrpd
