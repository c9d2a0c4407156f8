#include "lrpd/cores/filtering.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "lrpd/cores/rounding.hpp"
#include "lrpd/cores/semidefinite.hpp"
#include "lrpd/rows/interrupt.hpp"

namespace lrpd {
namespace {

constexpr double kNearlyInfinite = 1e300;  // a product that a few sums would take past float64

// A square root whose long columns come first, by Cholesky's method with diagonal pivoting.
Small pivoted_root(const Small& matrix) {
  const Index n = matrix.rows();
  Small root = Small::Zero(n, n);
  Vector left = matrix.diagonal();  // of each variance
  for (Index col = 0, pivot = 0; col < n && left.maxCoeff(&pivot) > 0.0; ++col) {
    const double length = std::sqrt(std::exchange(left[pivot], -HUGE_VAL));
    root(pivot, col) = length;
    for (Index i = 0; i < n; ++i) {
      if (left[i] == -HUGE_VAL) continue;
      const double known = root.row(i).head(col).dot(root.row(pivot).head(col));
      root(i, col) = (matrix(i, pivot) - known) / length;
      left[i] -= root(i, col) * root(i, col);
    }
  }
  return root;
}

// Twice the divergence that an eigenvalue causes, by its series where that is tiny.
double divergence(double value) {
  if (std::abs(value) < kQuarterDigits) return 0.5 * value * value;
  return value - std::log1p(std::max(value, -1.0 + kFewRoundings));
}

}  // namespace

std::tuple<Small, Small, double> conditioned_core(const Small& k, const Small& j) {
  const auto [shrink, logdet] = inverse_and_logdet(plus_identity(product(k, j), 1.0));
  if (std::isnan(logdet) && !(largest(k) * largest(j) < kNearlyInfinite)) throw Overflow{};
  const Small rough = product(shrink, k);
  const Small kept = shrink + product(rough, j);  // the identity, but for rounding
  return {symmetric(product(rough, transposed(kept))), shrink, logdet};
}

Small shrunk_core(const Small& k, const Small& j) {
  const Small root = pivoted_root(k);  // in this order, the next factor is accurate
  if (largest(k) * largest(j) < kNearlyInfinite && is_root_of(k, root)) {
    if (const auto lower = cholesky(plus_identity(congruence(transposed(root), j), 1.0))) {
      const Small half = solve_lower(*lower, transposed(root));
      return symmetric(product(transposed(half), half));
    }
  }
  return std::get<0>(conditioned_core(k, j));
}

std::pair<Vector, Small> ranked_directions(const Small& gram, const Small& k) {
  const Index n = gram.rows();
  Small shifted = gram;  // so as never to be singular
  for (double& square : shifted.diagonal()) square += kSumRounding * n * (square > 0 ? square : 1);
  const auto lower = cholesky(shifted);
  if (!lower && std::isnan(largest(shifted))) throw Overflow{};
  if (!lower) throw Singular{"Matrix is not positive definite"};
  const auto [values, vectors] = eigh(congruence(transposed(*lower), k));
  const Vector costs = values.unaryExpr(&divergence);
  std::vector<Index> order(n);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](Index i, Index j) { return costs[i] > costs[j]; });
  const Small ordered = vectors(Eigen::all, order);
  return {values(order), solve_transposed(*lower, ordered)};
}

std::tuple<Small, Small, Small, double> solve_block_tridiagonal(Small blocks,
                                                                const Small& diagonals,
                                                                const Vector& off, Small eta) {
  const Index steps = eta.rows(), p = eta.cols();
  const auto block = [&](Index t) { return blocks.middleRows(t * p, p); };
  const auto coupling = off.asDiagonal();
  double logdet = 0.0;
  for (Index t = 0; t < steps; ++t) {
    stop_if_asked();
    block(t).diagonal() += diagonals.row(t);
    if (t > 0) {
      block(t) -= coupling * block(t - 1) * coupling;
      eta.row(t) -= eta.row(t - 1) * coupling;
    }
    const auto [inverted, log] = inverse_and_logdet(block(t));
    block(t) = inverted;
    eta.row(t) = eta.row(t) * inverted;
    logdet -= log;
  }
  Small beside = Small::Zero(p, p);
  for (Index t = steps - 2; t >= 0; --t) {
    stop_if_asked();
    const Small gain = block(t) * coupling, crossed = product(gain, Small(block(t + 1)));
    eta.row(t) -= eta.row(t + 1) * gain.transpose();
    block(t) += product(crossed, transposed(gain));
    beside -= crossed;
  }
  return {std::move(eta), std::move(blocks), beside, logdet};
}

}  // namespace lrpd
