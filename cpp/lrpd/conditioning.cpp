#include "lrpd/conditioning.hpp"

#include <Eigen/LU>
#include <limits>

#include "lrpd/small.hpp"
#include "lrpd/sweep.hpp"

namespace lrpd {
namespace {

// By the tiles, which beat Eigen's product at this size and can be interrupted.
Small product(const Small& a, const Small& b) {
  Small result(a.rows(), b.cols());
  Sweep sweep(a.rows());
  sweep.store(sweep.add({{{panel_of(a)}, nullptr, panel_of(b)}}), {result.data(), b.cols()});
  sweep.run();
  return result;
}

}  // namespace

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

}  // namespace lrpd
