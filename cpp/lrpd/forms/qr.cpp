#include "lrpd/forms/qr.hpp"

#include <cmath>
#include <limits>

#include "lrpd/rows/entries.hpp"
#include "lrpd/rows/interrupt.hpp"
#include "lrpd/small/matrix.hpp"

namespace lrpd {
namespace {

constexpr int kMaxRounds = 4;  // two shifted ones bring any matrix within reach of two more
constexpr double kLeastSquare = 1e-280;   // of a column, below which its products underflow
constexpr double kShift = 1e-13;          // for each column: a few hundred roundings of a cosine
constexpr double kWellConditioned = 100;  // a round then leaves an error of about 1e-14

// Stores x in q unless that is null, and writes xᵀx to `gram` unless that is.
void pass(const Tall& x, Index rows, double* q, Small* gram, const Communicator& comm) {
  const Index cols = cols_of(x);
  Sweep sweep{rows};
  const int value = sweep.add(x);
  if (q) sweep.store(value, {q, cols});
  if (gram) sweep.inner(value, value, {gram->data(), cols}, true);
  std::move(sweep).run(comm);
}

// The condition number of a matrix, in the 1-norm, given L⁻¹ for its Cholesky factor.
double condition(const Small& matrix, const Small& inverse_root) {
  const auto norm = [](const Small& x) { return x.cwiseAbs().colwise().sum().maxCoeff(); };
  return norm(matrix) * norm(product(transposed(inverse_root), inverse_root));
}

// Householder's method, in place: stable for every input, and many times slower than Cholesky QR.
// Column j holds the v of the reflection I − τ v vᵀ from row j on, until it becomes that of Q.
class Reflections {
 public:
  Reflections(double* q, Index rows, Index cols, const Communicator& comm)
      : q_(q), rows_(rows), cols_(cols), first_(comm.first_row()), comm_(comm), taus_(cols) {}

  // Returns the triangle, for a matrix with the largest entry `scale`.
  Small factor(double scale) {
    for (Index n = 0; n < rows_ * cols_; ++n) q_[n] /= scale;
    Small triangle = Small::Zero(cols_, cols_);
    for (Index j = 0; j < cols_; ++j) clear(j, &triangle(j, 0));
    for (Index j = cols_ - 1; j >= 0; --j) {
      const double sign = triangle(j, j) < 0.0 ? -1.0 : 1.0;
      expand(j, sign);
      triangle.row(j) *= sign * scale;
    }
    return triangle;
  }

 private:
  // Row i of the whole matrix, or null if another process holds it.
  double* row(Index i) const {
    return i >= first_ && i < first_ + rows_ ? q_ + (i - first_) * cols_ : nullptr;
  }

  template <class Visit>
  void for_rows_below(Index j, Visit visit) const {
    stop_if_asked();
    for (Index i = std::max(j + 1, first_); i < first_ + rows_; ++i) visit(row(i));
  }

  // The products of column j with all columns, below row j, and then that row.
  std::vector<double> products(Index j) const {
    std::vector<double> sums(2 * cols_);
    for_rows_below(j, [&](const double* x) {
      for (Index k = j; k < cols_; ++k) sums[k] += x[j] * x[k];
    });
    if (const double* pivot = row(j)) std::copy_n(pivot, cols_, &sums[cols_]);
    comm_.add(sums.data(), 2 * cols_);
    return sums;
  }

  void clear(Index j, double* result) {
    std::vector<double> sums = products(j);
    const double *pivots = &sums[cols_], pivot = pivots[j];
    const bool is_clear = sums[j] <= std::numeric_limits<double>::min();
    const double diagonal =
        is_clear ? pivot : -std::copysign(std::sqrt(pivot * pivot + sums[j]), pivot);
    const double unit = is_clear ? 0.0 : 1.0 / (pivot - diagonal);
    taus_[j] = is_clear ? 0.0 : (diagonal - pivot) / diagonal;
    result[j] = diagonal;
    for (Index k = j + 1; k < cols_; ++k) {
      sums[k] = taus_[j] * (pivots[k] + unit * sums[k]);
      result[k] = pivots[k] - sums[k];
    }
    for_rows_below(j, [&](double* x) {
      const double v = x[j] *= unit;
      for (Index k = j + 1; k < cols_; ++k) x[k] -= v * sums[k];
    });
    if (double* own = row(j)) std::fill(own + j, own + cols_, 0.0);
  }

  void expand(Index j, double sign) {
    const std::vector<double> sums = products(j);
    const double tau = taus_[j];
    for_rows_below(j, [&](double* x) {
      const double v = tau * x[j];
      for (Index k = j + 1; k < cols_; ++k) x[k] -= v * sums[k];
      x[j] = -sign * v;
    });
    if (double* own = row(j)) {
      for (Index k = j + 1; k < cols_; ++k) own[k] = -tau * sums[k];
      own[j] = sign * (1.0 - tau);
    }
  }

  double* q_;
  Index rows_, cols_, first_;
  const Communicator& comm_;
  std::vector<double> taus_;
};

}  // namespace

// Cholesky QR loses orthogonality as the square of the condition number, so it is repeated until
// its input was well conditioned. A shift keeps the early factorisations from breaking down
// (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa's shifted Cholesky QR).
bool tall_qr(const Tall& x, double* q, double* t, const Communicator& comm) {
  const Index rows = x.front().source.rows(), cols = cols_of(x);
  const Panel stored = Panel::of(q, rows, cols);
  Small total = Small::Identity(cols, cols), gram(cols, cols), lower = total, inverse = total;

  // An array can be read a second time, where a formula is better stored.
  bool is_stored = !(is_bare(x) && x.front().source.is_array()), is_done = false;
  pass(x, rows, is_stored ? q : nullptr, &gram, comm);
  for (int round = 0; round < kMaxRounds && !is_done; ++round) {
    if (!gram.allFinite() || gram.diagonal().minCoeff() < kLeastSquare) break;
    const Eigen::ArrayXd lengths = gram.diagonal().array().sqrt();
    Small cosines = Small::NullaryExpr(
        cols, cols, [&](Index i, Index j) { return gram(i, j) / (lengths[i] * lengths[j]); });
    const double conditioning =
        comm.shared(split(cosines, lower, inverse) ? condition(cosines, inverse) : HUGE_VAL);
    if (!(conditioning * kShift < 1.0)) {
      cosines.diagonal().array() += kShift * cols;
      if (!comm.shared(split(cosines, lower, inverse))) break;
    }
    for (Index j = 0; j < cols; ++j) {
      lower.row(j) *= lengths[j];
      inverse.col(j) /= lengths[j];
    }
    comm.share(inverse.data(), inverse.size());
    total = product(transposed(lower), total);
    const Source source{is_stored ? stored : x.front().source.dense};
    is_done = conditioning < kWellConditioned;
    pass({{source, nullptr, transposed(inverse)}}, rows, q, is_done ? nullptr : &gram, comm);
    is_stored = true;
  }
  if (!is_done) {
    if (!is_stored) pass(x, rows, q, nullptr, comm);
    const double scale = max_abs(stored, comm);
    if (!std::isfinite(scale)) return false;
    total = product(Reflections(q, rows, cols, comm).factor(scale > 0.0 ? scale : 1.0), total);
  }
  std::copy_n(total.data(), cols * cols, t);
  comm.share(t, cols * cols);
  return true;
}

}  // namespace lrpd
