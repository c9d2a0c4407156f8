// Matrices of about p × p. They are row-major, and their factorisations are left to Eigen.
#pragma once

#include <Eigen/Core>

#include "lrpd/panel.hpp"

namespace lrpd {

using Small = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

inline Panel panel_of(const Small& matrix) {
  return Panel::of(matrix.data(), matrix.rows(), matrix.cols());
}

// a · b
Small product(const Small& a, const Small& b);

// L and L⁻¹ for matrix = L Lᵀ, or false if the matrix is not positive definite.
bool split(const Small& matrix, Small& lower, Small& inverse);

// out = the inverse of an n × n matrix whose diagonal is first raised by the share `shift`, or by
// `shift` itself where it is not positive. Returns false unless that matrix is positive definite
// and its inverse finite.
bool invert_definite(const double* matrix, Index n, double shift, double* out);

}  // namespace lrpd
