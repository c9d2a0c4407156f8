// Functions of symmetric matrices that are positive semi-definite, but for rounding.
#pragma once

#include "lrpd/small/matrix.hpp"

namespace lrpd {

// vectors · diag(values) · vectorsᵀ
Small from_spectrum(const Vector& values, const Small& vectors);

// The least semi-definite matrix whose sum with this one is semi-definite too.
Small negative_part(const Small& matrix);

// The inverse, if the matrix is positive definite. First its diagonal is raised by the share
// `shift`, or by `shift` itself where it is not positive.
std::optional<Small> definite_inverse(Small matrix, double shift);

// A test that is much cheaper than the eigenvalues.
bool is_clearly_definite(const Small& matrix);

// The matrix, with its eigenvalues at the level of rounding set to zero.
Small without_rounding(const Small& matrix);

// A square G with G Gᵀ = matrix: Cholesky's factor if the matrix is clearly definite, and else from
// the eigenvectors of its correlations, so that the coordinates may differ widely in their units.
// Eigenvalues that are negative or mere rounding error give columns of zeros.
Small square_root(const Small& matrix);

// Whether root · rootᵀ is the matrix, in each row's units. An indefinite one has no root.
bool is_root_of(const Small& matrix, const Small& root);

}  // namespace lrpd
