// Matrices of about p × p. They are row-major, and their factorisations are left to Eigen.
#pragma once

#include <Eigen/Core>

#include "lrpd/rows/panel.hpp"

namespace lrpd {

using Small = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

inline Panel panel_of(const Small& matrix) {
  return Panel::of(matrix.data(), matrix.rows(), matrix.cols());
}

// a · b
Small product(const Panel& a, const Panel& b);

inline Small product(const Small& a, const Small& b) { return product(panel_of(a), panel_of(b)); }

// L and L⁻¹ for matrix = L Lᵀ, or false if the matrix is not positive definite.
bool split(const Small& matrix, Small& lower, Small& inverse);

}  // namespace lrpd
