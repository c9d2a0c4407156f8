#include "lrpd/small/matrix.hpp"

#include <Eigen/Cholesky>
#include <Eigen/LU>
#include <cmath>
#include <limits>

#include "lrpd/small/factorizations.hpp"
#include "lrpd/small/product.hpp"
#include "lrpd/small/symmetry.hpp"

namespace lrpd {

Small product(const Panel& a, const Panel& b) {
  Small result(a.rows, b.cols);
  multiply_small(a, b, result.data());
  return result;
}

bool split(const Small& matrix, Small& lower, Small& inverse) {
  const Eigen::LLT<Small> cholesky(matrix);
  if (cholesky.info() != Eigen::Success) return false;
  lower = cholesky.matrixL();
  inverse.resize(matrix.rows(), matrix.cols());
  invert_lower(lower.data(), lower.rows(), inverse.data());
  return true;
}

bool invert_definite(const double* matrix, Index n, double shift, double* out) {
  Small shifted = Eigen::Map<const Small>(matrix, n, n), lower, root;
  for (Index i = 0; i < n; ++i)
    shifted(i, i) += shift * (shifted(i, i) > 0.0 ? shifted(i, i) : 1.0);
  if (!split(shifted, lower, root)) return false;
  const Small inverse = product(panel_of(root).transposed(), panel_of(root));
  symmetrize(panel_of(inverse), out);
  return std::isfinite(inverse.trace());
}

double condition_core(const double* k, const double* j, Index n, double* core, double* shrink) {
  const Small prior = Eigen::Map<const Small>(k, n, n);
  const Small information = Eigen::Map<const Small>(j, n, n);
  const Eigen::PartialPivLU<Small> lu(Small::Identity(n, n) + product(prior, information));
  const Small inverse = lu.inverse(), rough = product(inverse, prior);
  const Small kept = inverse + product(rough, information);  // the identity, but for rounding
  const Small joseph = product(panel_of(rough), panel_of(kept).transposed());
  Eigen::Map<Small>(core, n, n) = 0.5 * (joseph + joseph.transpose());
  Eigen::Map<Small>(shrink, n, n) = inverse;

  const Eigen::ArrayXd pivots = lu.matrixLU().diagonal();
  const bool positive = pivots.sign().prod() * lu.permutationP().determinant() > 0.0;
  return positive ? pivots.abs().log().sum() : std::numeric_limits<double>::quiet_NaN();
}

std::string eigen_version() {
  return std::to_string(EIGEN_WORLD_VERSION) + "." + std::to_string(EIGEN_MAJOR_VERSION) + "." +
         std::to_string(EIGEN_MINOR_VERSION);
}

}  // namespace lrpd
