#include "lrpd/inversion.hpp"

#include "lrpd/entries.hpp"
#include "lrpd/small.hpp"
#include "lrpd/sweep.hpp"

namespace lrpd {

// With Uᵀ W U = L Lᵀ and C = I + Lᵀ K L, the core is L⁻ᵀ (C⁻¹ − I) L⁻¹. K is never inverted.
std::optional<double> invert(const Panel& u, const double* k, const double* psi, double* precision,
                             double* core) {
  const Index rank = u.cols;
  const auto [range, logdet] = invert_diagonal(psi, u.rows, precision);
  if (!(range.least > std::max(1e-4 * range.most, 1e-290))) return {};

  Small gram(rank, rank), lower, inverse, root, inverse_root;
  Sweep sweep(u.rows);
  sweep.inner(sweep.add({{{u}}}), sweep.add({{{u}, precision}}), {gram.data(), rank}, true);
  sweep.run();
  // A product of the traces of a matrix and of its inverse bounds the condition number.
  if (!split(gram, lower, inverse)) return {};
  if (!(gram.trace() * inverse.squaredNorm() < 100.0 * rank * rank)) return {};

  const Small identity = Small::Identity(rank, rank);
  const Small half = Eigen::Map<const Small>(k, rank, rank).lazyProduct(lower);
  const Small inside = identity + lower.transpose().lazyProduct(half);
  if (!split(inside, root, inverse_root)) return {};
  if (!((1.0 + inside.trace()) * inverse_root.squaredNorm() < 1e12)) return {};

  const Small both = inverse_root.lazyProduct(inverse);
  Eigen::Map<Small>(core, rank, rank) =
      both.transpose().lazyProduct(both) - inverse.transpose().lazyProduct(inverse);
  return logdet + 2.0 * root.diagonal().array().log().sum();
}

}  // namespace lrpd
