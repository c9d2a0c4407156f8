#include "lrpd/small/matrix.hpp"

#include <Eigen/Cholesky>
#include <Eigen/LU>
#include <cmath>

#include "lrpd/small/product.hpp"
#include "lrpd/small/spectrum.hpp"
#include "lrpd/small/symmetry.hpp"

namespace lrpd {
namespace {

constexpr Index kLarge = 256;  // rows, up to which one core is about as fast as LAPACK's threads

bool is_large(Index size) { return size > kLarge && Lapack::installed; }

Small substituted(View triangle, Triangle kind, View b) {
  Small result(b.rows, b.cols);
  substitute(triangle, kind, b, result.data());
  return result;
}

Small solve_with(const Eigen::PartialPivLU<Small>& lu, const Small& b) {
  const Small exchanged = lu.permutationP() * b;
  const Small half = substituted(lu.matrixLU(), Triangle::kUnitLower, exchanged);
  return substituted(lu.matrixLU(), Triangle::kUpper, half);
}

}  // namespace

Small product(View a, View b) {
  // A Hamiltonian matrix has twice the rows of those that are factored.
  if (is_large(std::max({a.rows, a.cols, b.cols}) / 2)) return Lapack::installed->product(a, b);
  Small result(a.rows, b.cols);
  multiply_small(a, b, result.data());
  return result;
}

Small symmetric(Small matrix) {
  if (matrix.size() > 0) symmetrize(View(matrix), matrix.data());
  return matrix;
}

Small congruence(View t, View k) { return symmetric(product(product(t, k), transposed(t))); }

Small plus_identity(Small matrix, double shift) {
  matrix.diagonal().array() += shift;
  return matrix;
}

double largest(const Small& matrix) { return largest_entry(matrix.data(), matrix.size()); }

std::optional<Small> cholesky(const Small& matrix) {
  if (is_large(matrix.rows())) return Lapack::installed->cholesky(matrix);
  const Eigen::LLT<Small> factored(matrix);
  if (factored.info() != Eigen::Success || !factored.matrixLLT().diagonal().allFinite()) return {};
  return Small(factored.matrixL());
}

Small solve(const Small& a, const Small& b) {
  if (is_large(a.rows())) return Lapack::installed->solve(a, b);
  const Eigen::PartialPivLU<Small> lu(a);
  if ((lu.matrixLU().diagonal().array() == 0.0).any()) throw Singular{"Singular matrix"};
  return solve_with(lu, b);
}

Small inverse(const Small& matrix) {
  return solve(matrix, Small::Identity(matrix.rows(), matrix.rows()));
}

std::pair<Small, double> inverse_and_logdet(const Small& matrix) {
  const Eigen::PartialPivLU<Small> lu(matrix);
  const Eigen::ArrayXd pivots = lu.matrixLU().diagonal();
  const bool positive = pivots.sign().prod() * lu.permutationP().determinant() > 0.0;
  return {solve_with(lu, Small::Identity(matrix.rows(), matrix.rows())),
          positive ? pivots.abs().log().sum() : NAN};
}

Small solve_lower(const Small& lower, View b) {
  if (!is_large(lower.rows())) return substituted(lower, Triangle::kLower, b);
  return product(invert_lower(lower), b);
}

Small solve_transposed(const Small& lower, View b) {
  if (is_large(lower.rows())) return Lapack::installed->solve(transposed(lower), b);
  return substituted(transposed(lower), Triangle::kUpper, b);
}

Small invert_lower(const Small& lower) {
  const Small identity = Small::Identity(lower.rows(), lower.rows());
  // LAPACK would exchange the rows of a lower triangle, but leaves those of an upper one.
  if (is_large(lower.rows())) return solve_transposed(lower, identity).transpose();
  return substituted(lower, Triangle::kLower, identity);
}

bool split(const Small& matrix, Small& lower, Small& inverse) {
  std::optional<Small> factor = cholesky(matrix);
  if (factor) inverse = invert_lower(lower = std::move(*factor));
  return factor.has_value();
}

Spectrum eigh(const Small& matrix) {
  const Index n = matrix.rows();
  if (is_large(n) && matrix.allFinite()) return Lapack::installed->eigh(matrix);
  Spectrum result{Vector(n), Small(n, n)};
  if (n > 0 && !symmetric_eigen(matrix.data(), n, result.first.data(), result.second.data())) {
    throw Overflow{};
  }
  return result;
}

Vector eigenvalues(const Small& matrix) {
  const Index n = matrix.rows();
  if (n == 0 || is_large(n)) return eigh(matrix).first;
  Vector values(n);
  if (!symmetric_eigen(matrix.data(), n, values.data(), nullptr)) throw Overflow{};
  return values;
}

std::string eigen_version() {
  return std::to_string(EIGEN_WORLD_VERSION) + "." + std::to_string(EIGEN_MAJOR_VERSION) + "." +
         std::to_string(EIGEN_MINOR_VERSION);
}

}  // namespace lrpd
