// Matrices of about p × p, row-major, with their products and factorisations.
#pragma once

#include <Eigen/Core>
#include <optional>
#include <string>
#include <utility>

#include "lrpd/rows/panel.hpp"
#include "lrpd/small/errors.hpp"

namespace lrpd {

using Small = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Vector = Eigen::VectorXd;
using Spectrum = std::pair<Vector, Small>;  // ascending eigenvalues, and eigenvectors

// A matrix or its transpose, borrowed for one call.
struct View : Panel {
  View(const Panel& panel) : Panel(panel) {}
  View(const Small& matrix) : Panel(Panel::of(matrix.data(), matrix.rows(), matrix.cols())) {}
};

inline View transposed(View matrix) { return matrix.transposed(); }

// NumPy's threaded LAPACK, which takes over for the large matrices of a filter at full rank. Small
// ones stay away from it, since its threads would then spin on the cores that the sweeps need.
class Lapack {
 public:
  virtual Small product(View a, View b) const = 0;
  virtual std::optional<Small> cholesky(View matrix) const = 0;
  virtual Small solve(View a, View b) const = 0;
  virtual Spectrum eigh(View matrix) const = 0;

  static inline const Lapack* installed = nullptr;

 protected:
  ~Lapack() = default;
};

Small product(View a, View b);

// (matrix + matrixᵀ) / 2
Small symmetric(Small matrix);

// T K Tᵀ, for a symmetric K.
Small congruence(View t, View k);

Small plus_identity(Small matrix, double shift);

// The largest absolute entry, or NaN if any is not finite.
double largest(const Small& matrix);

// The lower L with L Lᵀ = matrix, unless that is not positive definite.
std::optional<Small> cholesky(const Small& matrix);

// a⁻¹ b. Throws `Singular` at a pivot of zero.
Small solve(const Small& a, const Small& b);
Small inverse(const Small& matrix);

// The same, and log det(a), which is NaN unless the determinant is positive.
std::pair<Small, double> inverse_and_logdet(const Small& matrix);

// L⁻¹ b, L⁻ᵀ b and L⁻¹, for a lower triangle L.
Small solve_lower(const Small& lower, View b);
Small solve_transposed(const Small& lower, View b);
Small invert_lower(const Small& lower);

// L and L⁻¹ for matrix = L Lᵀ, or false if the matrix is not positive definite.
bool split(const Small& matrix, Small& lower, Small& inverse);

// Throws `Overflow` unless the matrix is finite.
Spectrum eigh(const Small& matrix);
Vector eigenvalues(const Small& matrix);

std::string eigen_version();

}  // namespace lrpd
