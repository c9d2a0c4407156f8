#include "lrpd/conditioning.hpp"

#include <Eigen/LU>
#include <cmath>
#include <limits>

#include "lrpd/entries.hpp"
#include "lrpd/small.hpp"

namespace lrpd {

double condition_core(const double* k, const double* j, Index n, double* core, double* shrink) {
  const Small prior = Eigen::Map<const Small>(k, n, n);
  const Small information = Eigen::Map<const Small>(j, n, n);
  const Eigen::PartialPivLU<Small> lu(Small::Identity(n, n) + product(prior, information));
  const Small inverse = lu.inverse(), rough = product(inverse, prior);
  const Small kept = inverse + product(rough, information);  // the identity, but for rounding
  const Small joseph = product(rough, kept.transpose());
  Eigen::Map<Small>(core, n, n) = 0.5 * (joseph + joseph.transpose());
  Eigen::Map<Small>(shrink, n, n) = inverse;

  const Eigen::ArrayXd pivots = lu.matrixLU().diagonal();
  const bool positive = pivots.sign().prod() * lu.permutationP().determinant() > 0.0;
  return positive ? pivots.abs().log().sum() : std::numeric_limits<double>::quiet_NaN();
}

double condition_diagonal(const Panel& diagonal, const Points& sensors, double* precision,
                          double* left, double* posterior) {
  const auto& [cells, gains, noise, count] = sensors;
  const double one = 1.0;
  copy_column({&one, diagonal.rows, 1, 0}, left);
  copy_column(diagonal, posterior);
  for (Index i = 0; i < count; ++i)
    precision[i] = gains[i] * gains[i] * posterior[cells[i]] + noise[i];
  const auto [range, logdet] = invert_diagonal(precision, count, precision);
  if (std::isnan(range.most)) return std::numeric_limits<double>::infinity();
  if (range.least < std::numeric_limits<double>::min())
    return std::numeric_limits<double>::quiet_NaN();
  for (Index i = 0; i < count; ++i) posterior[cells[i]] *= left[cells[i]] = noise[i] * precision[i];
  return logdet;
}

}  // namespace lrpd
