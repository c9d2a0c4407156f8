// How much nearby sensors lower each variance, where the prior has local correlations.
#pragma once

#include "lrpd/sweep/csr.hpp"

namespace lrpd {

// out[i] = gᵀ W⁻¹ g for row i of G, on those sensors alone that are most correlated with the state.
// That is the variance which they explain, and so no more than all sensors do.
//
//   G  d × k: the covariances of the states with the observations
//   W  k × k, with sorted columns: those of the observations, whose `variances` are its diagonal
void explained_by_neighbours(const Csr& G, const Csr& W, const double* variances, double* out);

}  // namespace lrpd
