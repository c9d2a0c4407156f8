// Matrices of about p × p, which are left to Eigen.
#pragma once

#include <Eigen/Core>

#include "lrpd/panel.hpp"

namespace lrpd {

using Small = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

inline Panel panel_of(const Small& matrix) {
  return Panel::of(matrix.data(), matrix.rows(), matrix.cols());
}

}  // namespace lrpd
