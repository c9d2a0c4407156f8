#include "lrpd/qr.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Householder>
#include <cmath>
#include <limits>

#include "lrpd/entries.hpp"
#include "lrpd/small.hpp"

namespace lrpd {
namespace {

constexpr int kMaxRounds = 4;

// Returns xᵀx and, in the same pass, stores x in q unless that is null.
Small gram_of(const Tall& x, Index rows, double* q) {
  const Index cols = cols_of(x);
  Small gram(cols, cols);
  Sweep sweep(rows);
  const int value = sweep.add(x);
  if (q) sweep.store(value, {q, cols});
  sweep.inner(value, value, {gram.data(), cols}, true);
  sweep.run();
  return gram;
}

void store(const Tall& x, Index rows, double* q) {
  Sweep sweep(rows);
  sweep.store(sweep.add(x), {q, cols_of(x)});
  sweep.run();
}

// Stable for every input, and many times slower than Cholesky QR. Returns the triangle.
Small householder(Eigen::Map<Small> q) {
  const double scale = std::max(q.cwiseAbs().maxCoeff(), std::numeric_limits<double>::min());
  Eigen::MatrixXd work = q / scale;
  const Index rows = q.rows(), cols = q.cols();
  Eigen::VectorXd taus(cols);
  // Eigen's own QR is one long call. A few columns at a time leaves chances to stop.
  const auto reflect = [&](Index j, Eigen::MatrixXd& matrix, Index first) {
    constexpr Index kStrip = 8;
    double space[kStrip];
    for (; first < cols; first += kStrip) {
      stop_if_asked();
      matrix.block(j, first, rows - j, std::min(kStrip, cols - first))
          .applyHouseholderOnTheLeft(work.col(j).tail(rows - j - 1), taus[j], space);
    }
  };
  for (Index j = 0; j < cols; ++j) {
    double diagonal;
    work.col(j).tail(rows - j).makeHouseholderInPlace(taus[j], diagonal);
    work(j, j) = diagonal;
    reflect(j, work, j + 1);
  }
  Small triangle = work.topRows(cols).triangularView<Eigen::Upper>();
  Eigen::MatrixXd basis = Eigen::MatrixXd::Identity(rows, cols);
  for (Index j = 0; j < cols; ++j) {
    if (triangle(j, j) < 0.0) {
      triangle.row(j) *= -1.0;
      basis(j, j) = -1.0;
    }
  }
  for (Index j = cols - 1; j >= 0; --j) reflect(j, basis, j);
  q = basis;
  return scale * triangle;
}

}  // namespace

// Cholesky QR loses orthogonality as the square of the condition number, so it is repeated until
// its input was well conditioned. A shift keeps the early factorisations from breaking down
// (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa's shifted Cholesky QR).
bool tall_qr(const Tall& x, double* q, double* t) {
  const Index rows = x.front().source.rows(), cols = cols_of(x);
  const Panel stored = Panel::of(q, rows, cols);
  const Small identity = Small::Identity(cols, cols);
  Eigen::Map<Small> total(t, cols, cols);
  total = identity;

  // An array can be read a second time, where a formula is better stored.
  const bool is_array = is_bare(x) && x.front().source.is_array();
  Panel current = is_array ? x.front().source.dense : stored;
  Small gram = gram_of(x, rows, is_array ? nullptr : q);
  for (int round = 0; round < kMaxRounds; ++round) {
    if (!gram.allFinite() || gram.diagonal().minCoeff() < 1e-280) break;
    const Eigen::VectorXd lengths = gram.diagonal().cwiseSqrt();
    const Small cosines = gram.cwiseQuotient(lengths * lengths.transpose());
    Eigen::LLT<Small> cholesky(cosines);
    const double quality = cholesky.info() == Eigen::Success ? cholesky.rcond() : 0.0;
    if (quality < 1e-13) cholesky.compute(cosines + 1e-13 * cols * identity);
    if (cholesky.info() != Eigen::Success) break;

    const Small triangle = Small(cholesky.matrixU()) * lengths.asDiagonal();
    const Small inverse = triangle.triangularView<Eigen::Upper>().solve(identity);
    total = triangle * total;
    const Tall improved{{{current}, nullptr, panel_of(inverse)}};
    if (quality > 0.01) {
      store(improved, rows, q);
      return true;
    }
    gram = gram_of(improved, rows, q);
    current = stored;
  }
  if (!(current == stored)) store(x, rows, q);
  if (!std::isfinite(max_abs(stored))) return false;
  total = householder({q, rows, cols}) * total;
  return true;
}

}  // namespace lrpd
