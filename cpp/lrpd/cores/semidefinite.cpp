#include "lrpd/cores/semidefinite.hpp"

#include <cmath>

#include "lrpd/cores/rounding.hpp"

namespace lrpd {
namespace {

Vector above_rounding(const Vector& ascending) {
  const Index n = ascending.size();
  const double least = kFewRoundings * std::sqrt(n) * ascending[n - 1];
  return ascending.unaryExpr([=](double value) { return value > least ? value : 0.0; });
}

}  // namespace

Small from_spectrum(const Vector& values, const Small& vectors) {
  const Small scaled = vectors * values.asDiagonal();
  return symmetric(product(scaled, transposed(vectors)));
}

Small negative_part(const Small& matrix) {
  const auto [values, vectors] = eigh(matrix);
  return from_spectrum((-values).cwiseMax(0.0), vectors);
}

std::optional<Small> definite_inverse(Small matrix, double shift) {
  for (double& entry : matrix.diagonal()) entry += shift * (entry > 0.0 ? entry : 1.0);
  const auto lower = cholesky(matrix);
  if (!lower) return {};
  const Small root = invert_lower(*lower), result = symmetric(product(transposed(root), root));
  if (!std::isfinite(result.trace())) return {};
  return result;
}

bool is_clearly_definite(const Small& matrix) {
  const auto lower = cholesky(matrix);
  if (!lower) return false;
  const double largest_of_inverse = invert_lower(*lower).colwise().squaredNorm().maxCoeff();
  return largest_of_inverse * largest(matrix) < 1.0 / kLooseRounding;
}

Small without_rounding(const Small& matrix) {
  if (largest(matrix) == 0.0 || is_clearly_definite(matrix)) return matrix;
  const auto [values, vectors] = eigh(matrix);
  return from_spectrum(above_rounding(values), vectors);
}

Small square_root(const Small& matrix) {
  // A smaller pivot may be the rounding error of a singular matrix.
  const auto lower = cholesky(matrix);
  const auto variances = matrix.diagonal().array();
  if (lower && (lower->diagonal().array().square() > kLooseRounding * variances).all()) {
    return *lower;
  }
  Vector units = variances.max(0.0).sqrt();
  const Vector weights = units.unaryExpr([](double x) { return x > 0.0 ? 1.0 / x : 0.0; });
  const Small mean = symmetric(matrix);
  Spectrum spectrum = eigh(weights.asDiagonal() * mean * weights.asDiagonal());
  if (spectrum.first[0] < -kHalfDigits) {  // some variances are themselves rounding error
    units.setOnes();
    spectrum = eigh(mean);
  }
  const Vector lengths = above_rounding(spectrum.first).cwiseSqrt();
  return units.asDiagonal() * spectrum.second * lengths.asDiagonal();
}

bool is_root_of(const Small& matrix, const Small& root) {
  const Vector units = matrix.diagonal().cwiseAbs().cwiseSqrt();
  const Small allowed = (kAmplifiedRounding * units).lazyProduct(units.transpose());
  return ((product(root, transposed(root)) - matrix).array().abs() <= allowed.array()).all();
}

}  // namespace lrpd
