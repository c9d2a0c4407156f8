#include "lrpd/inversion.hpp"

#include <Eigen/Cholesky>
#include <cmath>
#include <limits>

#include "lrpd/small.hpp"
#include "lrpd/sweep.hpp"

namespace lrpd {
namespace {

// Inverts a diagonal. Its log-determinant is right if the entries are positive, normal numbers.
struct Reciprocals {
  const double* values;
  double* out;
  double least = std::numeric_limits<double>::infinity();
  double most = 0.0;
  double log2 = 0.0;

  void run(Rows range) {
    constexpr Index kChunk = 1000;  // numbers in [1, 2) whose product cannot overflow
    for (Index begin = range.begin; begin < range.end; begin += kChunk) {
      const Index end = std::min(begin + kChunk, range.end), split = end - (end - begin) % kLanes;
      add<kLanes>({begin, split});
      add<1>({split, end});
    }
  }

  // A logarithm for each entry would take most of the time. Exponents add, and mantissas multiply.
  template <int Lanes>
  void add(Rows rows) {
    using Wide = Simd<Lanes>;
    using Numbers = typename Wide::Vec;
    using Bits = typename Wide::Mask;
    constexpr std::int64_t kWidth = 52, kBias = 1023, kMantissa = (std::int64_t{1} << kWidth) - 1;
    Numbers low = Numbers{} + least, high{}, mantissas = Numbers{} + 1.0;
    Bits exponents{};
    for (Index i = rows.begin; i < rows.end; i += Lanes) {
      const Numbers value = Wide::load(values + i);
      Wide::store(out + i, 1.0 / value);
      low = value < low ? value : low;
      high = value > high ? value : high;
      exponents += (Bits(value) >> kWidth) - kBias;
      mantissas *= Numbers((Bits(value) & kMantissa) | kBias << kWidth);
    }
    double product = 1.0, exponent = 0.0;
    for (int lane = 0; lane < Lanes; ++lane) {
      least = std::min<double>(least, low[lane]);
      most = std::max<double>(most, high[lane]);
      product *= mantissas[lane];
      exponent += exponents[lane];
    }
    log2 += exponent + std::log2(product);
  }

  void merge(const Reciprocals& other) {
    least = std::min(least, other.least);
    most = std::max(most, other.most);
    log2 += other.log2;
  }
};

// L and L⁻¹ for matrix = L Lᵀ, or false if the matrix is not positive definite.
bool split(const Small& matrix, Small& lower, Small& inverse) {
  const Eigen::LLT<Small> cholesky(matrix);
  if (cholesky.info() != Eigen::Success) return false;
  lower = cholesky.matrixL();
  inverse = cholesky.matrixL().solve(Small::Identity(matrix.rows(), matrix.cols()));
  return true;
}

}  // namespace

// With Uᵀ W U = L Lᵀ and C = I + Lᵀ K L, the core is L⁻ᵀ (C⁻¹ − I) L⁻¹. K is never inverted.
std::optional<double> invert(const Panel& u, const double* k, const double* psi, double* precision,
                             double* core) {
  const Index rank = u.cols;
  const auto diagonal = reduce_rows(u.rows, 32, [&] { return Reciprocals{psi, precision}; });
  if (!(diagonal.least > std::max(1e-4 * diagonal.most, 1e-290))) return {};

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
  return std::log(2.0) * diagonal.log2 + 2.0 * root.diagonal().array().log().sum();
}

}  // namespace lrpd
