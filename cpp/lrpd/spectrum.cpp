#include "lrpd/spectrum.hpp"

#include <Eigen/Eigenvalues>

#include "lrpd/panel.hpp"

namespace lrpd {

bool symmetric_eigen(const double* matrix, Index n, double* values, double* vectors) {
  const Eigen::Map<const Small> input(matrix, n, n);
  if (!input.allFinite()) return false;
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(input);
  Eigen::Map<Eigen::VectorXd>(values, n) = solver.eigenvalues();
  Eigen::Map<Small>(vectors, n, n) = solver.eigenvectors();
  return solver.info() == Eigen::Success;
}

}  // namespace lrpd
