#include "lrpd/forms/inversion.hpp"

#include "lrpd/rows/entries.hpp"
#include "lrpd/small/matrix.hpp"
#include "lrpd/sweep/sweep.hpp"

namespace lrpd {
namespace {

// Beyond these ratios Cholesky's way would leave fewer than about twelve digits, four in the last.
constexpr double kMostSpread = 1e4;      // of psi
constexpr double kWorstGram = 100.0;     // the bound on its condition number, over that of I
constexpr double kWorstInside = 1e12;    // the same bound for C
constexpr double kLeastNormal = 1e-290;  // a variance whose reciprocal can still be summed

// With Uᵀ W U = L Lᵀ and C = I + Lᵀ K L, the core is L⁻ᵀ (C⁻¹ − I) L⁻¹. K is never inverted.
// Returns log det C, or NaN if too few digits would be right.
double invert_core(const Small& gram, const double* k, double* core) {
  const Index rank = gram.rows();
  Small lower, inverse, root, inverse_root;
  // A product of the traces of a matrix and of its inverse bounds the condition number.
  if (!split(gram, lower, inverse)) return NAN;
  if (!(gram.trace() * inverse.squaredNorm() < kWorstGram * rank * rank)) return NAN;

  const Small inside = plus_identity(congruence(transposed(lower), Panel::of(k, rank, rank)), 1.0);
  if (!split(inside, root, inverse_root)) return NAN;
  if (!((1.0 + inside.trace()) * inverse_root.squaredNorm() < kWorstInside)) return NAN;

  const Small both = product(inverse_root, inverse);
  Eigen::Map<Small>(core, rank, rank) =
      product(transposed(both), both) - product(transposed(inverse), inverse);
  return 2.0 * root.diagonal().array().log().sum();
}

}  // namespace

std::optional<double> invert(const Panel& u, const double* k, const double* psi, double* precision,
                             double* core, const Communicator& comm) {
  const Index rank = u.cols;
  const auto [range, logdet] = invert_diagonal(psi, u.rows, precision, comm);
  if (!(range.least > std::max(range.most / kMostSpread, kLeastNormal))) return {};

  Small gram(rank, rank);
  Sweep sweep{u.rows};
  sweep.inner(sweep.add({{{u}}}), sweep.add({{{u}, precision}}), {gram.data(), rank}, true);
  std::move(sweep).run(comm);
  const double total = comm.shared(logdet + invert_core(gram, k, core));
  if (std::isnan(total)) return {};
  comm.share(core, rank * rank);
  return total;
}

}  // namespace lrpd
