#include "lrpd/small.hpp"

#include <Eigen/Cholesky>
#include <cmath>

#include "lrpd/symmetry.hpp"
#include "lrpd/tiles/product.hpp"

namespace lrpd {

// By the tiles, which beat Eigen's product at this size and can be interrupted.
Small product(const Small& a, const Small& b) {
  constexpr Index kHeight = 48;
  Scratch right(b.rows(), b.cols()), rows(std::min(kHeight, a.rows()), b.cols());
  const Block factor = panel_of(b).pack({0, b.rows()}, right);
  Small result(a.rows(), b.cols());
  Prefetcher idle;
  for (Index top = 0; top < a.rows(); top += kHeight) {
    stop_if_asked();
    const Block left = panel_of(a).view({top, std::min(top + kHeight, a.rows())});
    const Target out = rows.target();
    multiply(left, factor, out, {}, idle);
    for (Index i = 0; i < left.rows; ++i) std::copy_n(out.row(i), b.cols(), &result(top + i, 0));
  }
  return result;
}

bool split(const Small& matrix, Small& lower, Small& inverse) {
  const Eigen::LLT<Small> cholesky(matrix);
  if (cholesky.info() != Eigen::Success) return false;
  lower = cholesky.matrixL();
  // Forward substitution by whole rows, which vectorises.
  inverse.setIdentity(matrix.rows(), matrix.cols());
  for (Index i = 0; i < lower.rows(); ++i) {
    double* __restrict row = &inverse(i, 0);
    for (Index k = 0; k < i; ++k) {
      const double weight = lower(i, k), *known = &inverse(k, 0);
      for (Index j = 0; j <= k; ++j) row[j] -= weight * known[j];
    }
    inverse.row(i).head(i + 1) /= lower(i, i);
  }
  return true;
}

bool invert_definite(const double* matrix, Index n, double shift, double* out) {
  Small shifted = Eigen::Map<const Small>(matrix, n, n), lower, root;
  for (Index i = 0; i < n; ++i)
    shifted(i, i) += shift * (shifted(i, i) > 0.0 ? shifted(i, i) : 1.0);
  if (!split(shifted, lower, root)) return false;
  const Small inverse = product(root.transpose(), root);
  symmetrize(panel_of(inverse), out);
  return std::isfinite(inverse.trace());
}

}  // namespace lrpd
