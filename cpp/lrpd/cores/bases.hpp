// The small algebra of widening an orthonormal basis, and of truncating a matrix on one.
#pragma once

#include <tuple>
#include <vector>

#include "lrpd/small/matrix.hpp"

namespace lrpd {

// A first round of block Gram–Schmidt, from VᵀX and XᵀX. Returns the T that makes (X − V VᵀX) T
// about orthonormal, and the least squared length that V leaves of a unit column in span(X).
// Directions too short to be told apart are all magnified alike, for a next round to sort out.
std::pair<Small, double> remainder_mix(const Small& overlap, const Small& gram);

// The factor that turns [A, X] into [V, (X − V overlap) mix], where V = A own.
Small widened_mix(const Small& own, const Small& overlap, const Small& mix);

// The greatest squared length of a column of V overlap mix, if its terms in A did not cancel.
double cancellation(const Small& own, const Small& overlap, const Small& mix);

// Which `rank` of some ascending eigenvalues to keep, and the one number for all the others, that
// lose least in the Frobenius norm. `unlisted` more eigenvalues have the sum `rest`.
std::pair<std::vector<Index>, double> isotropic_truncation(const Vector& values, double rest,
                                                           Index unlisted, Index rank);

// R^½ exp(R^−½ X R^−½) R^½, for the positive definite R with these eigenpairs.
Small exponential_retraction(const Vector& values, const Small& vectors, const Small& x);

}  // namespace lrpd
