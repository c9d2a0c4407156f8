// What conditioning and truncation do to the core K of a covariance L K Lᵀ + D.
#pragma once

#include <tuple>

#include "lrpd/small/matrix.hpp"

namespace lrpd {

// For a symmetric K and an information J, either of which may be singular: (K⁻¹ + J)⁻¹ in Joseph's
// form, (I + K J)⁻¹, and log det(I + K J). That is NaN if the determinant is not positive.
std::tuple<Small, Small, double> conditioned_core(const Small& k, const Small& j);

// (K⁻¹ + J)⁻¹ by square roots, which keeps it semi-definite however large J is.
Small shrunk_core(const Small& k, const Small& j);

// λ and T with K = T diag(λ) Tᵀ and Tᵀ gram T = I, for gram = LᵀD⁻¹L. First come the directions
// whose loss would cause the greatest Kullback–Leibler divergence.
std::pair<Vector, Small> ranked_directions(const Small& gram, const Small& k);

// For a block tridiagonal precision J and a right-hand side η, in O(T p³): J⁻¹η as T rows, the
// diagonal blocks of J⁻¹, the sum of those beside them, and log det J⁻¹. The diagonal block t of J
// is the p rows of `blocks` from t p on, plus diag(row t of `diagonals`). Beside each is
// diag(`off`).
std::tuple<Small, Small, Small, double> solve_block_tridiagonal(Small blocks,
                                                                const Small& diagonals,
                                                                const Vector& off, Small eta);

}  // namespace lrpd
